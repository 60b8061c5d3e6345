"""Model files and data files. None of them can run code."""

from .datafile import read_data
from .modelfile import load, save

__all__ = ["load", "read_data", "save"]
