"""One array from a NumPy, torch or MATLAB file. Its size is checked before it is read."""

import math
import pickle
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from .limits import Refusal, check_size

_MATLAB_FLOATS = {"double": np.float64, "single": np.float32}
_NESTING = 4


def _choose(path: Path, shapes: dict[str, Any], variable: str | None) -> str:
    if variable is None and len(shapes) == 1:
        return next(iter(shapes))
    if variable in shapes:
        return variable
    if not shapes:
        raise Refusal(f"{path} holds no plain array of numbers. Save one in it.")
    listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in list(shapes.items())[:20])
    missing = f"has no variable {variable!r}. It " * (variable is not None)
    raise Refusal(f"{path} {missing}holds {listed}. Choose one, as {path}:NAME.")


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        file
    )
    return shape, dtype


def _array(path: Path, file: IO[bytes], length: int) -> np.ndarray:
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise Refusal(f"{path} holds no plain array, but Python objects. Save it as floats.")
    check_size(path, size := math.prod(shape) * dtype.itemsize)
    if size > length - file.tell():
        raise EOFError(f"it declares {size:,} bytes of numbers, and has fewer")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_numpy(path: Path, variable: str | None) -> np.ndarray:
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            file.seek(0)
            return _array(path, file, path.stat().st_size)
    with zipfile.ZipFile(path) as archive:
        shapes = {}
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                shapes[name.removesuffix(".npy")] = _header(member)[0]
        info = archive.getinfo(f"{_choose(path, shapes, variable)}.npy")
        with archive.open(info) as member:
            return _array(path, member, info.file_size)


def read_torch(path: Path, variable: str | None) -> np.ndarray:
    """Only the zip format is read. Torch's safe loader has had holes for the ones before it."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise Refusal(f"{path} is not from torch.save, or is in its old format. Save it again.")
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(info.file_size for info in archive.infolist()))
        scripted = any(name.endswith("/constants.pkl") for name in archive.namelist())
    try:
        content = None if scripted else torch.load(path, "cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise Refusal(
            f"{path} holds objects that only running code could restore, so it is not opened. "
            "Save a tensor, or a dict of tensors."
        ) from None
    tensors = dict(_tensors(content, "", set()))
    tensor = tensors[_choose(path, {name: t.shape for name, t in tensors.items()}, variable)]
    check_size(path, tensor.numel() * tensor.element_size())
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def _tensors(content: Any, name: str, seen: set[int]) -> Iterator[tuple[str, torch.Tensor]]:
    """Those inside dicts and lists are named as by `train/0`."""
    if isinstance(content, torch.Tensor):
        yield name or "tensor", content
    elif isinstance(content, dict | list | tuple) and id(content) not in seen:
        seen.add(id(content))
        pairs: Collection[Any] = (
            content.items() if isinstance(content, dict) else [*enumerate(content)]
        )
        for key, value in pairs if name.count("/") < _NESTING else ():
            yield from _tensors(value, f"{name}/{key}" if name else str(key), seen)


def read_matlab(path: Path, variable: str | None) -> np.ndarray:
    import scipy.io

    with open(path, "rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            return _read_hdf5(path, variable)
        found = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        arrays = {n: s for n, (s, kind) in found.items() if kind in _MATLAB_FLOATS or "int" in kind}
        shape, kind = found[name := _choose(path, arrays, variable)]
        check_size(path, 8 * math.prod(shape))
        array = scipy.io.loadmat(file, variable_names=[name])[name]
    # MATLAB stores floats that are whole numbers as integers.
    return (
        array.astype(_MATLAB_FLOATS.get(kind, array.dtype)) if array.dtype.kind in "iu" else array
    )


def _read_hdf5(path: Path, variable: str | None) -> np.ndarray:
    """MATLAB's version 7.3, whose axes are stored in reverse."""
    try:
        import h5py
    except ImportError:
        raise Refusal(
            f"{path} is of MATLAB's version 7.3. Install h5py, or save with -v7."
        ) from None
    with h5py.File(path, "r") as file:
        # Links and external storage could name any other file.
        own = {n: file[n] for n in file if isinstance(file.get(n, getlink=True), h5py.HardLink)}
        arrays = {
            name: item.shape[::-1]
            for name, item in own.items()
            if isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
        }
        item = own[_choose(path, arrays, variable)]
        check_size(path, item.nbytes)
        return item[()].T
