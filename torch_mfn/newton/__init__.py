"""Newton's method on chains, and on black boxes with a chain to guide it."""

from .diagnosis import Condition, condition
from .inverse import Inverse
from .invert import invert
from .krylov import as_preconditioner
from .root import root
from .solution import ConvergenceError, Solution, Status
from .step import newton_step
from .transform import as_transform

__all__ = [
    "Condition",
    "ConvergenceError",
    "Inverse",
    "Solution",
    "Status",
    "as_preconditioner",
    "as_transform",
    "condition",
    "invert",
    "newton_step",
    "root",
]
