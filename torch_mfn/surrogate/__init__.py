"""Training a chain to stand in for a map.

`fit.py` runs the whole of it. `structure/` studies the map, `recipes.py` lists the chains to try,
`training/` trains them and chooses one, and `assessment.py` reports on that.
"""

from .fit import fit
from .report import Report

__all__ = ["Report", "fit"]
