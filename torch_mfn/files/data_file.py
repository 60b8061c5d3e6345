"""Arrays in files, by their suffix."""

import io
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_mfn.atomic import check_writable, write_atomically
from torch_mfn.files.readers import read_matlab, read_numpy, read_table, read_torch

from .limits import Refusal, check_size
from .selection import Selection

_TEXT = (".csv", ".tsv", ".txt", ".dat")
_READERS = {
    ".npy": read_numpy,
    ".npz": read_numpy,
    ".pt": read_torch,
    ".pth": read_torch,
    ".mat": read_matlab,
}
SUFFIXES = (*_READERS, *_TEXT)


def read_data(source: str | os.PathLike[str]) -> Tensor:
    r"""Return the floats in a .npy, .npz, .pt or .mat file, or in delimited text, as a tensor.

    No file can run code, and neither can the text that selects from it.

    Args:
        source: The path. `FILE:NAME` picks a variable. Indices, `.T` and `.transpose(...)` may
            follow, as in NumPy: `"run.mat:u[:, :-1].T"` has u's columns as rows, but the last.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "run.csv").write_text("time,u\n0,1.5\n1,2.5\n")
        ...     read_data(f"{folder}/run.csv[:, 1]")
        tensor([1.5000, 2.5000], dtype=torch.float64)
    """
    selection = Selection.parse(os.fspath(source), SUFFIXES)
    array = selection.apply(_read(selection.path, selection.variable))
    if array.dtype.kind != "f" or array.dtype.itemsize not in (4, 8):
        remedy = ", with the two parts as channels" * (array.dtype.kind == "c")
        raise TypeError(f"{source} has dtype {array.dtype}. Save it as float32 or float64{remedy}.")
    if not array.ndim or not array.size:
        raise ValueError(f"{source} has shape {array.shape}, so it holds no samples.")
    return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))


def _read(path: Path, variable: str | None) -> np.ndarray:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    suffix = _suffix(path)
    if variable and suffix in (".npy", *_TEXT):
        raise ValueError(f"{path} holds one array and no names. Pick columns as in {path}[:,1:3].")
    if suffix in _TEXT:
        check_size(path, path.stat().st_size)
        return read_table(path)
    try:
        return _READERS[suffix](path, variable)
    except (PermissionError, Refusal):
        raise
    except Exception as error:  # The parsers raise every kind of error on a damaged file.
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        raise ValueError(
            f"{path} is broken, cut short or no {suffix} file ({reason}). Copy or save it again."
        ) from None


def _suffix(path: Path) -> str:
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"{path} has no known suffix. Use one of {', '.join(SUFFIXES)}.")
    return path.suffix.lower()


def check_destination(path: Path) -> None:
    """Raise now, before any costly work, if `write_array` could not write to `path` later."""
    _suffix(path)
    check_writable(path)


def write_array(path: Path, array: np.ndarray, variable: str) -> None:
    """Write an array in the format of the suffix, under the name `variable` if it has names."""
    content, suffix = io.BytesIO(), _suffix(path)
    if suffix == ".npy":
        np.save(content, array)
    elif suffix == ".npz":
        np.savez(content, **{variable: array})  # type: ignore[arg-type, unused-ignore]
    elif suffix == ".mat":
        import scipy.io

        scipy.io.savemat(content, {variable: array})
    elif suffix in _TEXT:
        table = array.reshape(-1, array.shape[-1]) if array.ndim > 1 else array
        np.savetxt(content, table, "%.17g", "," if suffix == ".csv" else "\t")
    else:
        torch.save(torch.tensor(array), content)
    write_atomically(path, content.getvalue())
