"""Suspending autocast and TF32, which would lower the precision of a solve unnoticed."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from .modes import ProcessSetting


def _raise_matmul_precision(undo: ExitStack) -> None:
    # Torch has an older setting, and since 2.9 one for each operation. It refuses to read the
    # older one if the two disagree, so both are changed, and the older one first.
    switches = [(switch, switch.fp32_precision) for switch in _switches()]
    lowered = [(switch, value) for switch, value in switches if value in ("tf32", "bf16")]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:
        older = "highest"
    for switch, value in lowered if older == "highest" else switches:
        undo.callback(setattr, switch, "fp32_precision", value)
    if older != "highest":
        undo.callback(torch.set_float32_matmul_precision, older)
        torch.set_float32_matmul_precision("highest")
    if torch.cuda.is_initialized() and _cudnn_allows_tf32():
        undo.callback(setattr, torch.backends.cudnn, "allow_tf32", True)
        torch.backends.cudnn.allow_tf32 = False
    for switch, _ in lowered:
        switch.fp32_precision = "ieee"


def _switches() -> list[Any]:
    """Return what has an `fp32_precision` on the devices in use. Before torch 2.9 nothing has."""
    backends: Any = torch.backends
    if not hasattr(backends.mkldnn, "matmul"):
        return []
    switches = [backends.mkldnn.matmul, backends.mkldnn.conv, backends.cuda.matmul]
    if torch.cuda.is_initialized():
        switches += [backends.cudnn.conv, backends.cudnn.rnn]
    return switches


def _cudnn_allows_tf32() -> bool:
    try:
        return bool(torch.backends.cudnn.allow_tf32)
    except RuntimeError:
        return False


_matmul_precision = ProcessSetting(_raise_matmul_precision)


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """Inside this block, arithmetic on tensors such as `like` is done in their own dtype."""
    if torch.compiler.is_compiling():
        # A graph can record autocast, but not a change of the process's settings.
        return torch.autocast(like.device.type, enabled=False)
    return _full_precision(like)


@contextmanager
def _full_precision(like: Tensor) -> Iterator[None]:
    device = like.device.type
    with ExitStack() as stack:
        if torch._C._is_any_autocast_enabled() and torch.amp.is_autocast_available(device):
            stack.enter_context(torch.autocast(device, enabled=False))
        if like.dtype in (torch.float32, torch.complex64):
            stack.enter_context(_matmul_precision)
        yield


def in_double(values: Tensor) -> Tensor:
    """Return the values in float64, and on the host if their device has no such numbers."""
    return (values.cpu() if values.device.type == "mps" else values).double()
