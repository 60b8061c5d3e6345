"""Arrays in files, by their suffix."""

import io
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mfn.atomic import check_writable, write_atomically

from . import readers
from .limits import Refusal, check_size
from .readers import Table
from .selection import Selection

_TEXT = (".csv", ".tsv", ".txt", ".dat")
_ARRAYS = {
    **dict.fromkeys((".npy", ".npz"), readers.read_numpy),
    **dict.fromkeys((".pt", ".pth"), readers.read_torch),
    ".mat": readers.read_matlab,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), readers.read_hdf5),
    **dict.fromkeys((".nc", ".nc4", ".cdf"), readers.read_netcdf),
}
_TABLES = {
    **dict.fromkeys((".parquet", ".pq"), readers.read_parquet),
    **dict.fromkeys((".xlsx", ".xlsm"), readers.read_workbook),
}
SUFFIXES = (*_ARRAYS, *_TABLES, *_TEXT)
_WRITTEN = (".npy", ".npz", ".pt", ".pth", ".mat", *_TEXT)


def read_data(source: str | os.PathLike[str]) -> Tensor:
    r"""Return the numbers in a data file as a tensor. Integers become float64.

    It reads NumPy's, torch's and MATLAB's files, HDF5, NetCDF, Parquet and xlsx, and under any
    other suffix a table in text. No file can run code, and neither can the text that selects from
    it. A row or a column that may have been misread draws a warning.

    Args:
        source: The path. `FILE:NAME` picks a variable, or `FILE:a,b` columns. Indices, `.T` and
            `.transpose(...)` may follow, as in NumPy: `"run.mat:u[:, :-1].T"` has u's columns as
            rows, but the last.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "run.csv").write_text("day,u\n1 May,1.5\n2 May,2.5\n")
        ...     read_data(f"{folder}/run.csv:u")
        tensor([1.5000, 2.5000], dtype=torch.float64)
    """
    table = read_with_names(source)
    for doubt in table.doubts:
        warnings.warn(doubt, stacklevel=2)
    return torch.from_numpy(table.values)


def read_with_names(source: str | os.PathLike[str]) -> Table:
    """Return what `read_data` does, with the names of any columns and without warning."""
    table = _read(Selection.parse(os.fspath(source)))
    array = _as_floats(table.rest.apply(table.values), source)
    if not array.ndim or not array.size:
        raise ValueError(f"{source} has shape {array.shape}, so it holds no samples.")
    return table._replace(
        values=np.require(array, array.dtype.newbyteorder("="), ["C", "W", "A", "E"])
    )


def read_matrix(source: str) -> Any:
    """Return a matrix from Matrix Market's format, from SciPy's `save_npz`, or from a data file."""
    import scipy.io
    import scipy.sparse

    is_market = source.lower().endswith((".mtx", ".mtx.gz"))
    if is_market or (source.lower().endswith(".npz") and os.path.isfile(source)):
        try:
            return scipy.io.mmread(source) if is_market else scipy.sparse.load_npz(source)
        except Exception as error:  # The parsers raise every kind of error on a damaged file.
            if is_market:
                raise ValueError(f"Cannot read {source} as a matrix: {error}") from None
    return read_data(source)


def _as_floats(array: np.ndarray, source: object) -> np.ndarray:
    kind = array.dtype.kind
    size = array.dtype.itemsize
    if kind not in "biufc":
        raise TypeError(f"{source} has dtype {array.dtype}, but must hold numbers.")
    if kind in "iu" and array.size and max(int(array.max()), -int(array.min())) > 2**53:
        raise ValueError(f"{source} holds integers that float64 would round. Subtract an offset.")
    if kind == "c":
        return array if size <= 16 else array.astype(np.complex128)
    if kind == "f" and size <= 8:
        return array if size > 2 else array.astype(np.float32)
    check_size(source, 8 * array.size)
    return array.astype(np.float64)


def _read(selection: Selection) -> Table:
    path = selection.path
    variable = selection.variable
    suffix = selection.path.suffix.lower()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    if variable and suffix == ".npy":
        raise ValueError(f"{path} holds one array and no names. Pick columns as in {path}[:,1:3].")
    if suffix not in _ARRAYS and suffix not in _TABLES:
        return readers.read_text(selection)
    try:
        if suffix in _TABLES:
            return _TABLES[suffix](selection)
        return Table(_ARRAYS[suffix](path, variable), selection)
    except (MemoryError, PermissionError, Refusal, Warning):
        raise
    except Exception as error:  # The parsers raise every kind of error on a damaged file.
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        raise ValueError(
            f"{path} is broken, cut short or no {suffix} file ({reason}). Copy or save it again."
        ) from None


def _suffix(path: Path) -> str:
    if path.suffix.lower() not in _WRITTEN:
        raise ValueError(f"Cannot write {path}. Give it a suffix among {', '.join(_WRITTEN)}.")
    return path.suffix.lower()


def check_destination(path: Path) -> None:
    """Raise now, before any costly work, if `write_array` could not write to `path` later."""
    _suffix(path)
    check_writable(path)


def write_array(path: Path, array: np.ndarray, variable: str) -> None:
    """Write an array in the format of the suffix, under the name `variable` if it has names."""
    content = io.BytesIO()
    suffix = _suffix(path)
    if suffix == ".npy":
        np.save(content, array)
    elif suffix == ".npz":
        np.savez(content, **{variable: array})  # type: ignore[arg-type, unused-ignore]
    elif suffix == ".mat":
        import scipy.io

        scipy.io.savemat(content, {variable: array})
    elif suffix in _TEXT:
        table = array.reshape(-1, array.shape[-1]) if array.ndim > 1 else array
        delimiter = "," if suffix == ".csv" else "\t"
        count = table[:1].size
        cell = "%.17g%+.17gj" if np.iscomplexobj(table) else "%.17g"
        np.savetxt(content, table, delimiter.join([cell] * count))
    else:
        torch.save(torch.tensor(array), content)
    write_atomically(path, content.getvalue())
