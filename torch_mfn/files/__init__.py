"""Model files and data files. None of them can run code."""

from .data_file import read_data
from .model_file import load, save

__all__ = ["load", "read_data", "save"]
