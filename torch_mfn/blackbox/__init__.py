"""Solving with a function that can only be called, for one target after another.

`method.py` has the one method, and `verdict.py` its test. `sources.py` says which Jacobian guides
it, and when to buy a better one. `strategy.py` runs the targets of a batch side by side, with
starts from `starts.py`, and has `learner.py` train a surrogate. All call F through `calls.py`.
"""

from .root import root
from .solver import Solver

__all__ = ["Solver", "root"]
