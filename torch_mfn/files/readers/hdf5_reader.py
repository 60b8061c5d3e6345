"""HDF5 files, which those of NetCDF 4 and of MATLAB 7.3 are too."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torch_mfn.files.limits import check_size, import_extra
from torch_mfn.files.selection import choose_variable


@contextmanager
def chosen_dataset(
    path: Path,
    variable: str | None,
    extra: str,
    wanted: Callable[[Any], bool] = lambda item: True,
    reverse: bool = False,
) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield the values of a dataset, or of a field of one, and its attributes.

    With `reverse`, the axes are stored in the opposite order.
    """
    h5py = import_extra("h5py", extra, path)
    found = dict[str, tuple[Any, str | None]]()

    def visit(name: str, item: Any) -> None:
        # This visits no soft or external link. Those, like external storage, could name any file.
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return
        if item.shape is None or not wanted(item):
            return
        fields = item.dtype.names
        for field in [None] if fields in (None, ("real", "imag")) else fields:
            dtype = item.dtype[field].base if field else item.dtype
            is_complex = fields and not field
            if dtype.kind in "biufc" or is_complex:
                found[f"{name}/{field}" if field else name] = item, field

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        order = -1 if reverse else 1
        shapes = {name: item.shape[::order] for name, (item, _) in found.items()}
        item, field = found[choose_variable(path, shapes, variable)]
        check_size(
            path, max(math.prod(item.shape), math.prod(item.chunks or ())) * item.dtype.itemsize
        )
        values = np.asarray(item[field or ()])
        values = values["real"] + 1j * values["imag"] if values.dtype.names else values
        yield values.T if reverse else values, item.attrs


def read_hdf5(path: Path, variable: str | None) -> np.ndarray:
    """Return the chosen dataset, whose name is its path within the file."""
    with chosen_dataset(path, variable, "hdf5") as (values, _):
        return values
