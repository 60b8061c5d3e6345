"""MATLAB's .mat files of every version. An array inside a struct or a cell is named as `a.b.0`."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from torch_mfn.files.limits import check_size, most_bytes
from torch_mfn.files.selection import choose_variable

from .hdf5_reader import chosen_dataset

_FLOATS = {"double": np.float64, "single": np.float32}
# The type of an element that holds others.
_MATRIX = 14
# The type of one that holds another, compressed.
_COMPRESSED = 15
# How deep names are looked for.
_NESTING = 6


def read_matlab(path: Path, variable: str | None) -> np.ndarray:
    """Return the chosen array of numbers."""
    import scipy.io

    with open(path, "rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            with chosen_dataset(path, variable, "mat", _is_numeric, reverse=True) as (values, _):
                return values
        found = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        shapes = {n: s for n, (s, kind) in found.items() if kind in _FLOATS or "int" in kind}
        nested = [n for n, (_, kind) in found.items() if kind in ("struct", "cell")]
        inner = {}
        if nested and variable not in shapes:
            check_size(path, _declared_bytes(file))
            content = scipy.io.loadmat(file, variable_names=nested)
            inner = {name: a for top in nested for name, a in _arrays(content[top], top)}
        name = choose_variable(path, shapes | {k: a.shape for k, a in inner.items()}, variable)
        if name in inner:
            return inner[name]
        shape, kind = found[name]
        check_size(path, 8 * math.prod(shape))
        array = scipy.io.loadmat(file, variable_names=[name])[name]
    # MATLAB stores floats that are whole numbers as integers.
    return array.astype(_FLOATS.get(kind, array.dtype)) if array.dtype.kind in "iu" else array


def _is_numeric(item: Any) -> bool:
    is_text = "char" in str(item.attrs.get("MATLAB_class", ""))
    return not (is_text or "MATLAB_empty" in item.attrs or item.name.startswith("/#"))


def _arrays(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if type(value) is not np.ndarray or not value.size or name.count(".") > _NESTING:
        return
    if value.dtype.kind in "iufc":
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(value[field].item(), f"{name}.{field}")
    elif value.dtype.hasobject:
        flat = value.ravel("F")
        for i in range(len(flat)):
            yield from _arrays(flat[i : i + 1] if flat.dtype.names else flat[i], f"{name}.{i}")


def _declared_bytes(file: IO[bytes]) -> int:
    """Return the size that all arrays claim, however deep, since SciPy believes any claim."""
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    total = 0
    waiting = [memoryview(file.read())]
    while waiting and total <= most_bytes():
        rest = waiting.pop()
        while len(rest) >= 8 and total <= most_bytes():
            kind, length = struct.unpack_from(f"{order}2I", rest)
            # An element of up to four bytes shares eight with its tag.
            length = 0 if kind >> 16 else length
            body = rest[8 : 8 + length]
            rest = rest[8 + length + (kind != _COMPRESSED) * (-length % 8) :]
            if kind == _COMPRESSED:
                waiting.append(memoryview(zlib.decompressobj().decompress(body, most_bytes() + 1)))
                total += len(waiting[-1])
            elif kind == _MATRIX and length >= 32:
                # The flags come first, and then the sizes. A sparse matrix is of class 5.
                flags, _, _, size = struct.unpack_from(f"{order}4I", body, 8)
                sizes = struct.unpack_from(f"{order}{min(size // 4, 64)}I", body, 24)
                total += math.prod(sizes) * {1: 8, 2: 8, 3: 8, 5: 0, 17: 0}.get(flags & 255, 1)
                waiting.append(body)
    return total
