"""The "numba" back end, in which each lane of a vector register works on a system of its own.

`elimination.py` and `network_kernels.py` hold the algorithms, for one group of systems that fills
the lanes. `band_lu.py`, `direct_solve.py` and `fused_kernels.py` run them over a batch, and
`newton_loop.py` iterates with a step of theirs. A system
that is alone goes to `twisted.py`, `partitioning.py` or `lapack_bands.py` instead, and a large
batch to `narrow_bands.py`. `sparse_lu.py` has both for sparse matrices, and `edge_kernels.py` for
the edges of a graph. `generated/` compiles and runs the loops of traced programs.
"""

from .band_lu import factor
from .direct_solve import solve
from .edge_kernels import HiddenLayer as hidden_layer
from .fused_kernels import NetworkKernels as network_kernels
from .fused_kernels import grid_kernels
from .generated.driver import GeneratedKernels as generated_kernels
from .runtime.launch import VECTOR_BYTES as vector_bytes
from .sparse_lu import SparseFactors as factor_sparse

__all__ = [
    "factor",
    "factor_sparse",
    "generated_kernels",
    "grid_kernels",
    "hidden_layer",
    "network_kernels",
    "solve",
    "vector_bytes",
]
