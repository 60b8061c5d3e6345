"""One reader for each format of data file. Each checks an array's size before it reads it."""

from .hdf5_reader import read_hdf5
from .matlab_reader import read_matlab
from .netcdf_reader import read_netcdf
from .numpy_reader import read_numpy
from .parquet_reader import read_parquet
from .table import Table
from .text.text_reader import read_text
from .torch_reader import read_torch
from .workbook_reader import read_workbook

__all__ = [
    "Table",
    "read_hdf5",
    "read_matlab",
    "read_netcdf",
    "read_numpy",
    "read_parquet",
    "read_text",
    "read_torch",
    "read_workbook",
]
