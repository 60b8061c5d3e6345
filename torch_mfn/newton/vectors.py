"""Norms that cannot overflow, and moving values between a device and NumPy on the host."""

import numpy as np
import torch
from torch import Tensor

from torch_mfn.kernels import get_backend
from torch_mfn.modes import on_values

# From so many numbers on, the passes over a tensor cost more than the calls.
_LARGE = 2**13


def _never_waits(values: Tensor) -> bool:
    """Return whether these are the CPU's own to work on, so that a look at a result is free."""
    return values.is_cpu and get_backend(values) == "numba"


def norms(*vectors: Tensor) -> Tensor:
    """Return the 2-norms along the last axis, stacked. No square overflows or underflows."""
    if vectors[0].numel() >= _LARGE and _never_waits(vectors[0]):
        # Copies cost more than a look at the result here, and the plain norm is nearly always safe.
        plain = torch.stack([torch.linalg.vector_norm(vector, dim=-1) for vector in vectors])
        is_safe = (plain > torch.finfo(plain.dtype).tiny ** 0.4) & plain.isfinite()
        safe = is_safe.view(len(plain), -1).all(1)
        if all(sure or not v.count_nonzero() for sure, v in zip(safe, vectors, strict=True)):
            return plain
    stacked = torch.stack(vectors)
    stacked = stacked.abs() if stacked.is_complex() else stacked.abs_()
    limits = torch.finfo(stacked.dtype)
    largest = stacked.amax(-1, keepdim=True).clamp(limits.tiny, limits.max)
    return torch.linalg.vector_norm(stacked.div_(largest), dim=-1) * largest[..., 0]


def all_finite(vectors: Tensor) -> Tensor:
    """Return whether each vector is finite. On the CPU, a finite sum shows that in one pass."""
    if _never_waits(vectors) and (finite := vectors.sum(-1).isfinite()).all():
        return finite
    return vectors.isfinite().all(-1)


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
