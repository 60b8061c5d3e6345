"""Which back end runs, and how a user chooses."""

import importlib.util
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .embedding import Embedded
from .interface import Backend, Run
from .shapes import Stencil

# Each is imported at its first use, because Numba and Triton are slow to import.
_MODULES = {"numba": ".cpu", "triton": ".cuda", "torch": ".reference"}
NAMES = tuple(_MODULES)
_VARIABLE = "TORCH_MFN_BACKEND"


class _Choice(threading.local):
    name = os.environ.get(_VARIABLE)


_chosen = _Choice()


def get_backend(device: Tensor | torch.device | str = "cpu") -> str:
    """Name the back end that runs for a device, or for a tensor's device.

    It is "numba" on the CPU, "triton" on CUDA if Triton is installed, and "torch" elsewhere, unless
    `use_backend` or, at import, the environment variable `TORCH_MFN_BACKEND` says otherwise.

    Example:
        >>> get_backend("cpu")
        'numba'
    """
    if isinstance(device, Tensor):
        kind = "cpu" if device.is_cpu else device.device.type
    else:
        kind = torch.device(device).type
    name = _chosen.name
    if not name:
        return (
            "numba" if kind == "cpu" else "triton" if kind == "cuda" and _has_triton() else "torch"
        )
    if name not in NAMES:
        raise ValueError(f"{_VARIABLE} is {name!r}. Set it to one of {NAMES}, or unset it.")
    native = {"numba": "cpu", "triton": "cuda"}.get(name, kind)
    if kind != native and not (name == "triton" and os.environ.get("TRITON_INTERPRET") == "1"):
        raise ValueError(
            f"The {name} back end was chosen, but it runs on {native} and the tensors are on "
            f"{kind}. Move them, or choose 'torch'."
        )
    return name


@cache
def _has_triton() -> bool:
    if found := importlib.util.find_spec("triton"):
        return bool(found)
    warnings.warn(
        "Triton is not installed, so CUDA solves use plain torch, with several launches for each "
        "row. Install torch-mfn[cuda], or accept this with use_backend('torch').",
        stacklevel=2,
    )
    return False


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Run a block of the current thread on the back end "numba", "triton" or "torch".

    Example:
        >>> with use_backend("torch"):
        ...     get_backend()
        'torch'
    """
    if name not in NAMES:
        raise ValueError(f"There is no back end {name!r}. Choose one of {NAMES}.")
    previous, _chosen.name = _chosen.name, name
    try:
        yield
    finally:
        _chosen.name = previous


@cache
def _module(name: str) -> Any:
    return importlib.import_module(name, __package__)


def backend_for(tensor: Tensor) -> Backend:
    backend = _module(_MODULES[get_backend(tensor)])
    return Embedded(backend) if tensor.is_complex() else backend


def fused_run(stencils: tuple[Stencil, ...], offsets: tuple[int, ...], x: Tensor) -> Run | None:
    """Compiled code for a run of stencil networks on `x`, if its back end has any."""
    if get_backend(x) != "numba" or not x.numel():
        return None
    return _module(".cpu.chains").Run(stencils, offsets, x)
