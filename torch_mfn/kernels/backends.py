"""Which back end runs, and how a user chooses."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from torch import Tensor

from . import reference
from .interface import Backend, Run
from .shapes import Stencil

NAMES = ("numba", "torch")
_VARIABLE = "TORCH_MFN_BACKEND"
_chosen = threading.local()


def get_backend(device: Tensor | torch.device | str = "cpu") -> str:
    """Name the back end that runs for a device, or for a tensor's device.

    It is "numba" on the CPU and "torch" elsewhere, unless `use_backend` or the environment
    variable `TORCH_MFN_BACKEND` says otherwise.

    Example:
        >>> get_backend("cuda")
        'torch'
    """
    on_cpu = device.is_cpu if isinstance(device, Tensor) else torch.device(device).type == "cpu"
    name = getattr(_chosen, "name", None) or os.environ.get(_VARIABLE)
    if not name:
        return "numba" if on_cpu else "torch"
    if name not in NAMES:
        raise ValueError(f"{_VARIABLE} is {name!r}. Set it to one of {NAMES}, or unset it.")
    if name == "numba" and not on_cpu:
        raise ValueError(
            "The numba back end was chosen, but it runs only on the CPU. "
            "Move the tensors there, or choose 'torch'."
        )
    return name


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Run a block of the current thread on the back end "numba" or "torch".

    Example:
        >>> with use_backend("torch"):
        ...     get_backend()
        'torch'
    """
    if name not in NAMES:
        raise ValueError(f"There is no back end {name!r}. Choose one of {NAMES}.")
    previous = getattr(_chosen, "name", None)
    _chosen.name = name
    try:
        yield
    finally:
        _chosen.name = previous


def backend_for(tensor: Tensor) -> Backend:
    return _compiled() if get_backend(tensor) == "numba" else reference


@cache
def _compiled() -> Backend:
    from .cpu import bands  # Importing Numba is slow, so it waits for the first solve.

    return bands


def fused_run(stencils: tuple[Stencil, ...], offsets: tuple[int, ...], x: Tensor) -> Run | None:
    """Compiled code for a run of stencil networks on `x`, if its back end has any."""
    if get_backend(x) != "numba" or not x.numel():
        return None
    from .cpu import chains

    return chains.Run(stencils, offsets, x)


def is_plain(*tensors: Tensor) -> bool:
    """Whether compiled code may read these tensors by address.

    It may not while torch traces or transforms the program: the tensors are then stand-ins, or
    carry tangents or batch axes that such code would drop.
    """
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    if torch.autograd.forward_ad._current_level >= 0 or torch._C._len_torch_dispatch_stack():
        return False
    for tensor in tensors:
        if type(tensor) not in (Tensor, torch.nn.Parameter) or not torch._C._has_storage(tensor):
            return False
    return True
