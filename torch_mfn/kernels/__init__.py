"""Band elimination and the networks of learned layers, once for each back end.

`interface.py` says what a back end provides, and `backends.py` lists and chooses them.
`reference.py` is plain torch for any device, `cpu/` is Numba, and `cuda/` is Triton.
"""

from .backends import backend_for, get_backend, kernels_for, use_backend
from .interface import Factors, Iterates, NetworkKernels, NewtonLoop
from .patterns import BandPattern, FillPattern, NetworkShape

__all__ = [
    "BandPattern",
    "Factors",
    "FillPattern",
    "Iterates",
    "NetworkKernels",
    "NetworkShape",
    "NewtonLoop",
    "backend_for",
    "get_backend",
    "kernels_for",
    "use_backend",
]
