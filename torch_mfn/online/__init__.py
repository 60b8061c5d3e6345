"""Solving one target after another, and learning from each.

`solver.py` chooses how each target is solved. `starts.py` interpolates the earlier solutions,
`jacobians.py` decides when to measure a Jacobian, and `learner.py` when to train a surrogate. All
call F through `evaluator.py`, which with `journal.py` lets a killed run go on.
"""

from .root import root
from .solver import Solver

__all__ = ["Solver", "root"]
