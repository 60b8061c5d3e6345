"""Arrays in files. Nothing here unpickles, so no file can run code."""

import io
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError

import numpy as np

from .atomic import check_writable, write_atomically
from .textfile import read_table

TEXT = (".csv", ".tsv", ".txt", ".dat")
SUFFIXES = (".npy", ".npz", *TEXT)


def split_variable(name: str) -> tuple[Path, str | None]:
    """`data.npz:x` names the variable x of a file."""
    path, _, variable = name.rpartition(":")
    if Path(path).suffix.lower() in SUFFIXES and not Path(name).exists():
        return Path(path), variable
    return Path(name), None


def read_array(name: str) -> np.ndarray:
    """The floats in `FILE` or `FILE:VARIABLE`."""
    path, variable = split_variable(name)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    array = read_table(path) if _suffix(path) in TEXT else _read_numpy(path, variable)
    if array.dtype.kind != "f" or array.dtype.itemsize not in (4, 8):
        raise TypeError(f"{name} has dtype {array.dtype}. Save it as float32 or float64.")
    if not array.ndim or not array.size:
        raise ValueError(f"{name} has shape {array.shape}, so it holds no samples.")
    return np.array(array, array.dtype.newbyteorder("="), order="C")


def _suffix(path: Path) -> str:
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"{path} has no known suffix. Use one of {', '.join(SUFFIXES)}.")
    return path.suffix.lower()


def _read_numpy(path: Path, variable: str | None) -> np.ndarray:
    try:
        with open(path, "rb") as file:
            content = np.load(file, allow_pickle=False)
            if isinstance(content, np.ndarray):
                return content
            names = content.files
            if variable in names or (variable is None and len(names) == 1):
                return np.asarray(content[variable or names[0]])
    except (EOFError, MemoryError, TokenError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        reason = "it holds no plain array" if "pickle" in str(error) else error
        raise ValueError(
            f"{path} is broken or not a NumPy file ({reason}). Save it again."
        ) from None
    raise ValueError(f"{path} holds the variables {names}. Choose one, as {path}:NAME.")


def check_destination(path: Path) -> None:
    _suffix(path)
    check_writable(path)


def write_array(path: Path, array: np.ndarray, variable: str) -> None:
    """`variable` names the array in an .npz file."""
    content, suffix = io.BytesIO(), _suffix(path)
    if suffix == ".npy":
        np.save(content, array)
    elif suffix == ".npz":
        np.savez(content, **{variable: array})  # type: ignore[arg-type]
    else:
        table = array.reshape(-1, array.shape[-1]) if array.ndim > 1 else array
        np.savetxt(content, table, "%.17g", "," if suffix == ".csv" else "\t")
    write_atomically(path, content.getvalue())
