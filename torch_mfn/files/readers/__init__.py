"""One reader for each format of data file. Each checks an array's size before it reads it."""

from .matlab_reader import read_matlab
from .numpy_reader import read_numpy
from .text_reader import read_table
from .torch_reader import read_torch

__all__ = ["read_matlab", "read_numpy", "read_table", "read_torch"]
