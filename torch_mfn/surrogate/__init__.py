"""Training a chain to stand in for a residual."""

from .fit import fit
from .report import Report
from .simulator import Simulator

__all__ = ["Report", "Simulator", "fit"]
