"""The "triton" back end, in which a block of threads, or a part of one, works on each system.

`band_solves.py` chooses among `cyclic_reduction.py` for tridiagonal bands, `register_lu.py` for
narrow ones and `blocked_lu.py` for the rest. `network_runs.py` launches the kernels of learned
layers, `grid_runs.py` those along the axes of a grid, and `traced_runs.py` those that
`triton_printer.py` makes of a traced program. No kernel waits for the host. `self_checks.py` tries
each kind of kernel before its first use on a device.
"""

from .band_solves import BandFactors as factor
from .band_solves import solve
from .grid_runs import grid_kernels
from .network_runs import NetworkKernels as network_kernels
from .sparse_rows import SparseFactors as factor_sparse
from .step_measures import iterate
from .traced_runs import GeneratedKernels as generated_kernels

takes_free_weights = True

__all__ = [
    "factor",
    "factor_sparse",
    "generated_kernels",
    "grid_kernels",
    "iterate",
    "network_kernels",
    "solve",
    "takes_free_weights",
]
