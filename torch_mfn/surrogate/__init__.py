"""Training a chain to stand in for a residual, and keeping it in a file."""

from .fit import fit
from .modelfile import load, save
from .report import Report

__all__ = ["Report", "fit", "load", "save"]
