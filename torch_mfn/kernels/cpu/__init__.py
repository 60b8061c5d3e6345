"""The "numba" back end: each lane of a vector register works on a system of its own."""

from .bands import factor
from .direct import solve

__all__ = ["factor", "solve"]
