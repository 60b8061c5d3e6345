"""Norms that cannot overflow, and moving values between a device and NumPy on the host."""

import numpy as np
import torch
from torch import Tensor

from torch_mfn.modes import on_values


def norms(*vectors: Tensor) -> Tensor:
    """Return the 2-norms along the last axis, stacked. No square overflows or underflows."""
    stacked = torch.stack(vectors)
    stacked = stacked.abs() if stacked.is_complex() else stacked.abs_()
    limits = torch.finfo(stacked.dtype)
    largest = stacked.amax(-1, keepdim=True).clamp(limits.tiny, limits.max)
    return torch.linalg.vector_norm(stacked.div_(largest), dim=-1) * largest[..., 0]


def to_host(values: Tensor) -> np.ndarray:
    """Return the values in NumPy, as float64 unless they are flags. This waits for the device."""
    dtype = np.bool_ if values.dtype == torch.bool else np.float64
    return on_values(lambda bare: bare.numpy(force=True).astype(dtype), values)


def to_device(values: np.ndarray, like: Tensor) -> Tensor:
    """Return the array on the device of `like`, and in its precision if it holds floats."""
    dtype = like.real.dtype if values.dtype.kind == "f" else None
    return torch.from_numpy(np.ascontiguousarray(values)).to(like.device, dtype, non_blocking=True)


def as_real_array(values: Tensor) -> np.ndarray:
    """Return vectors on the host, with the two parts of each complex number side by side."""
    return to_host(
        torch.view_as_real(values.resolve_conj()).flatten(-2) if values.is_complex() else values
    )


def from_real_array(values: np.ndarray, like: Tensor) -> Tensor:
    """Undo `as_real_array`, for the dtype and the device of `like`."""
    real = to_device(values, like)
    return torch.view_as_complex(real.unflatten(-1, (-1, 2))) if like.is_complex() else real
