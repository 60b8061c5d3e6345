"""NumPy's .npy and .npz files, without pickled objects."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from torch_mfn.files.limits import Refusal, check_size
from torch_mfn.files.selection import choose_variable


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _array(path: Path, file: IO[bytes], length: int) -> np.ndarray:
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise Refusal(f"{path} holds no plain array, but Python objects. Save it as floats.")
    size = math.prod(shape) * dtype.itemsize
    check_size(path, size)
    if size > length - file.tell():
        raise EOFError(f"it declares {size:,} bytes of numbers, and has fewer")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_numpy(path: Path, variable: str | None) -> np.ndarray:
    """Return the array of a .npy file, or the chosen one of an .npz file."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            file.seek(0)
            return _array(path, file, path.stat().st_size)
    with zipfile.ZipFile(path) as archive:
        shapes = {}
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                shapes[name.removesuffix(".npy")] = _header(member)[0]
        info = archive.getinfo(f"{choose_variable(path, shapes, variable)}.npy")
        with archive.open(info) as member:
            return _array(path, member, info.file_size)
