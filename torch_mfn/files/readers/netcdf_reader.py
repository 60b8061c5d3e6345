"""NetCDF files: the classic ones by SciPy, and those of version 4 as HDF5."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torch_mfn.files.limits import Refusal, check_size
from torch_mfn.files.selection import choose_variable

from .hdf5_reader import chosen_dataset

# What NetCDF puts where no float was written, unless the file names another value.
_UNWRITTEN = 9.969209968386869e36


def read_netcdf(path: Path, variable: str | None) -> np.ndarray:
    """Return the chosen variable, with its scale and offset applied, and NaN for any gap."""
    with open(path, "rb") as file:
        mark = file.read(4)
    if mark == b"CDF\x05":
        raise Refusal(f"{path} is in the format CDF-5. Convert it, as by nccopy -k nc4.")
    if not mark.startswith(b"CDF"):
        with chosen_dataset(path, variable, "netcdf", _is_variable) as (values, attributes):
            return _unpacked(values, attributes, path)
    from scipy.io import netcdf_file

    # Nothing in this format is compressed.
    check_size(path, path.stat().st_size)
    with open(path, "rb") as file, netcdf_file(file, mmap=False) as content:
        shapes = {
            name: v.shape for name, v in content.variables.items() if v.data.dtype.kind in "iuf"
        }
        chosen = content.variables[choose_variable(path, shapes, variable)]
        return _unpacked(np.array(chosen.data), vars(chosen), path)


def _is_variable(item: Any) -> bool:
    return "not a netCDF variable" not in str(item.attrs.get("NAME", ""))


def _unpacked(stored: np.ndarray, attributes: Mapping[str, Any], path: Path) -> np.ndarray:
    marks = [
        np.ravel(attributes[name]) for name in ("_FillValue", "missing_value") if name in attributes
    ]
    missing = np.isin(stored, np.concatenate([[_UNWRITTEN], *marks]))
    if "true" in str(attributes.get("_Unsigned", "")):
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    values = stored
    if "scale_factor" in attributes or "add_offset" in attributes:
        check_size(path, 8 * stored.size)
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        values = stored.astype(np.float64) * np.squeeze(scale) + np.squeeze(offset)
    if missing.any():
        warnings.warn(
            f"{path} marks {missing.sum():,} values as missing. They are NaN.", stacklevel=1
        )
        values = np.where(missing, np.nan, values)
    return values
