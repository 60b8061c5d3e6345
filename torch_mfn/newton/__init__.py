"""Newton's method on chains, and on black boxes with a chain to guide it."""

from .inverse import Inverse
from .invert import invert
from .root import root
from .solution import ConvergenceError, Solution, Status
from .step import newton_step

__all__ = ["ConvergenceError", "Inverse", "Solution", "Status", "invert", "newton_step", "root"]
