"""Training a chain to stand in for a map.

`fit.py` checks the arguments, `gathering.py` evaluates the map, and `pipeline.py` does the rest. A
large field gets one of the `laws/`. For any other map, `structure/` studies it,
`recipes.py` lists the chains to try, and `training/` trains them and chooses one. `baseline.py` has
the models that need no training, and `assessment.py` reports on the best of all.
"""

from .fit import fit
from .report import Report

__all__ = ["Report", "fit"]
