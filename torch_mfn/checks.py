"""Checks on what users pass, and the wording that their errors share."""

import cmath
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

REAL = (torch.float32, torch.float64)
REAL_OR_COMPLEX = (*REAL, torch.complex64, torch.complex128)


def fill_masked(values: Any) -> Any:
    """Put NaN for the masked entries of NumPy arrays, as the numbers under a mask mean nothing."""
    if isinstance(values, list | tuple):
        return [fill_masked(part) for part in values]
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        return np.where(values.mask, np.nan, values.data)
    return values


def from_array(values: Any) -> Any:
    """Return a copy of a NumPy array of numbers as a tensor, and anything else as it is."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biufc":
        values = fill_masked(values)
        return torch.from_numpy(np.array(values, values.dtype.newbyteorder("=")))
    return values


def check_state(name: str, value: object, dtypes: tuple[torch.dtype, ...] = REAL) -> None:
    """Require a floating-point tensor of shape `(..., n)`."""
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} is a {type(value).__name__}, not a tensor. Convert it with torch.as_tensor."
        )
    if value.dtype not in dtypes and value.dtype in REAL_OR_COMPLEX:
        raise TypeError(
            f"{name} has dtype {value.dtype}, but must be float32 or float64 here. Only bands, and "
            "layers made from your own holomorphic functions, take complex numbers."
        )
    if value.dtype not in dtypes:
        raise TypeError(
            f"{name} has dtype {value.dtype}, but must be float32 or float64. "
            "Convert it with .double() or .float()."
        )
    if value.ndim == 0 or value.shape[-1] == 0:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but must be (..., n) with n at least 1."
        )


def check_alike(name: str, value: Tensor, other_name: str, other: Tensor) -> None:
    """Require one dtype and one device, as a silent conversion would hide a loss of accuracy."""
    if value.dtype != other.dtype:
        raise TypeError(
            f"{name} has dtype {value.dtype}, but {other_name} has {other.dtype}. "
            "Convert one of them with .to(dtype)."
        )
    if value.device != other.device:
        raise ValueError(
            f"{name} is on {value.device}, but {other_name} is on {other.device}. "
            "Move one of them with .to(device)."
        )


def check_length(name: str, value: Tensor, other_name: str, n: int) -> None:
    """Require that the last axis of `value` has the length `n` of the thing called `other_name`."""
    if value.shape[-1] != n:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but {other_name} has n = {n}. "
            "The last axis must hold the n unknowns, and any others the batch."
        )


def sums_to_finite(values: Tensor) -> bool:
    """Return True only if all values are finite, at the cost of one launch and one wait."""
    return cmath.isfinite(values.detach().sum().item())


def as_count(name: str, value: int, least: int = 0) -> int:
    """Return `value` as a Python integer, and require that it is at least `least`."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} is {value!r}, but must be an integer.") from None
    if count < least:
        raise ValueError(f"{name} is {count}, but must be at least {least}.")
    return count


def check_allowance(seconds: float | None, steps: int | None) -> None:
    """Require that any limits on training are positive and finite."""
    if seconds is not None and not 0 < seconds < math.inf:
        raise ValueError(f"seconds is {seconds}, but must be positive and finite.")
    optional_count("steps", steps)


def optional_count(name: str, value: int | None) -> int | None:
    """Return None, or `value` as a positive integer."""
    return None if value is None else as_count(name, value, 1)


def common_batch(*named: tuple[str, Sequence[int]]) -> tuple[int, ...]:
    """Broadcast batch shapes. Torch's own function costs more than a small solve."""
    batch = tuple(named[0][1])
    for _, shape in named[1:]:
        if shape == batch:
            continue
        rank = max(len(batch), len(shape))
        pairs = list(zip(*((1,) * (rank - len(s)) + tuple(s) for s in (batch, shape)), strict=True))
        if any(a != b and a != 1 and b != 1 for a, b in pairs):
            shapes = " and ".join(f"{tuple(shape)} for {name}" for name, shape in named)
            raise ValueError(
                f"The batch shapes do not broadcast: {shapes}. Make them equal, or 1 where shared."
            )
        batch = tuple(b if a == 1 else a for a, b in pairs)
    return batch


def name_samples(chosen: Tensor) -> tuple[str, tuple[int, ...]]:
    """Describe the chosen samples, as in "2 of 512 samples (indices 17, 340)".

    The index of the first of them is returned too.
    """
    indices = [tuple(index) for index in chosen.nonzero()[:6].tolist()]
    if chosen.ndim == 0:
        return "the only sample", ()
    names = [str(index[0] if chosen.ndim == 1 else index) for index in indices[:5]]
    listed = ", ".join([*names, "..."] if len(indices) > 5 else names)
    word = "index" if len(indices) == 1 else "indices"
    return f"{int(chosen.sum())} of {chosen.numel()} samples ({word} {listed})", indices[0]
