"""NetCDF files: the classic ones by SciPy, and those of version 4 as HDF5."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torch_mfn.files.limits import Refusal, check_size
from torch_mfn.files.selection import choose_variable

from .hdf5_reader import chosen_dataset

# What NetCDF puts where nothing was written, unless the file names another value. By its
# conventions, every value of a single byte is data.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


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


def _numbers(attributes: Mapping[str, Any], name: str) -> np.ndarray:
    """Return the numbers of an attribute, which may be absent or written as text."""
    given = np.ravel(attributes.get(name, []))
    if given.dtype.kind in "iuf":
        return given
    try:
        return given.astype(np.float64)
    except (TypeError, ValueError):
        return np.zeros(0)


@np.errstate(over="ignore")
def _as_stored(numbers: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """Round an attribute's numbers as the variable's are, and give them the same kind of sign."""
    is_same_size = numbers.dtype.kind == "i" and numbers.itemsize == stored.itemsize
    return numbers.astype(stored.dtype) if stored.dtype.kind == "f" or is_same_size else numbers


def _unpacked(stored: np.ndarray, attributes: Mapping[str, Any], path: Path) -> np.ndarray:
    fills = _numbers(attributes, "_FillValue")
    if not len(fills) and (kind := stored.dtype.str[1:]) in _DEFAULT_FILLS:
        fills = np.array([_DEFAULT_FILLS[kind]], kind)
    if "true" in str(attributes.get("_Unsigned", "")).lower():
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    missing = np.isin(stored, _as_stored(fills, stored))
    missing |= np.isin(stored, _as_stored(_numbers(attributes, "missing_value"), stored))

    values = stored
    if "scale_factor" in attributes or "add_offset" in attributes:
        check_size(path, 8 * stored.size)
        scale = attributes.get("scale_factor", 1)
        offset = attributes.get("add_offset", 0)
        values = stored.astype(np.float64) * np.squeeze(scale) + np.squeeze(offset)

    both = _numbers(attributes, "valid_range")
    lows = both[:1] if len(both) == 2 else _numbers(attributes, "valid_min")
    highs = both[1:] if len(both) == 2 else _numbers(attributes, "valid_max")
    for limits, is_beyond in ((lows, np.less), (highs, np.greater)):
        # A limit in floats on packed integers is meant for the unpacked values.
        compared = values if limits.dtype.kind == "f" != stored.dtype.kind else stored
        for limit in _as_stored(limits, compared):
            missing |= is_beyond(compared, limit)
    if missing.any():
        warnings.warn(
            f"{path} marks {missing.sum():,} values as missing or invalid. They are NaN.",
            stacklevel=1,
        )
        values = np.where(missing, np.nan, values)
    return values
