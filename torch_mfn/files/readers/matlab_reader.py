"""MATLAB's .mat files of every version."""

import math
from pathlib import Path

import numpy as np

from torch_mfn.files.limits import Refusal, check_size
from torch_mfn.files.selection import choose_variable

_MATLAB_FLOATS = {"double": np.float64, "single": np.float32}


def read_matlab(path: Path, variable: str | None) -> np.ndarray:
    """Return the chosen array of numbers."""
    import scipy.io

    with open(path, "rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            return _read_hdf5(path, variable)
        found = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        arrays = {n: s for n, (s, kind) in found.items() if kind in _MATLAB_FLOATS or "int" in kind}
        shape, kind = found[name := choose_variable(path, arrays, variable)]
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
        linked = {n: file[n] for n in file if isinstance(file.get(n, getlink=True), h5py.HardLink)}
        arrays = {
            name: item.shape[::-1]
            for name, item in linked.items()
            if isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
        }
        item = linked[choose_variable(path, arrays, variable)]
        check_size(path, item.nbytes)
        return item[()].T
