"""Newton's method on a chain.

The public solvers check their arguments into a `Problem`, run the one loop of `iteration/` with a
method from `steps/`, and return a `Solution`, whose derivatives come from `implicit.py`.
"""

from .diagnosis import Condition, condition
from .inverse import Inverse
from .invert import invert
from .newton_step import newton_step
from .solution import Branch, ConvergenceError, Solution, Status

__all__ = [
    "Branch",
    "Condition", "ConvergenceError", "Inverse", "Solution", "Status",
    "condition", "invert", "newton_step",
]  # fmt: skip
