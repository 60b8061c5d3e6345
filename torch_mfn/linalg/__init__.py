"""Batches of structured matrices that can multiply and solve. Nothing here knows an `nn.Module`.

`jacobian.py` has the interface that all of them offer, and `linear_solver.py` the one rule by which
autograd differentiates their solves.
"""

from .bands.band import LU, Band
from .bands.solve_banded import solve_banded
from .jacobian import Jacobian, SingularError
from .product import Product

__all__ = ["LU", "Band", "Jacobian", "Product", "SingularError", "solve_banded"]
