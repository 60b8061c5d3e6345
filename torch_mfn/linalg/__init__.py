"""Bands, their factors and their products. Nothing here knows an `nn.Module`."""

from .band import LU, Band
from .jacobian import Jacobian, SingularError
from .product import Product
from .scipy_style import solve_banded

__all__ = ["LU", "Band", "Jacobian", "Product", "SingularError", "solve_banded"]
