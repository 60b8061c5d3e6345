"""Keeping autocast and TF32 out of a computation that needs every digit of its dtype."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor


class _MatmulPrecision:
    """Holds torch's float32 products at full precision while any thread is inside.

    The setting belongs to the process, so the first thread in changes it and the last one out
    restores it.
    """

    def __init__(self) -> None:
        self.lock, self.users, self.restore = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self._raise_precision()
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.restore.close()

    def _raise_precision(self) -> None:
        # Torch has an older setting, and since 2.9 one for each operation. It refuses to read the
        # older one if the two disagree, so both are changed, and the older one first.
        switches = [(switch, switch.fp32_precision) for switch in _switches()]
        lowered = [(switch, value) for switch, value in switches if value in ("tf32", "bf16")]
        try:
            older = torch.get_float32_matmul_precision()
        except RuntimeError:
            older = "highest"
        for switch, value in lowered if older == "highest" else switches:
            self.restore.callback(setattr, switch, "fp32_precision", value)
        if older != "highest":
            self.restore.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
        if torch.cuda.is_initialized() and _cudnn_allows_tf32():
            self.restore.callback(setattr, torch.backends.cudnn, "allow_tf32", True)
            torch.backends.cudnn.allow_tf32 = False
        for switch, _ in lowered:
            switch.fp32_precision = "ieee"


def _switches() -> list[Any]:
    """The objects with an `fp32_precision`, on the devices in use. Before torch 2.9 none has."""
    backends: Any = torch.backends
    if not hasattr(backends.mkldnn, "matmul"):
        return []
    switches = [backends.mkldnn.matmul, backends.mkldnn.conv, backends.cuda.matmul]
    return switches + [backends.cudnn.conv, backends.cudnn.rnn] * torch.cuda.is_initialized()


def _cudnn_allows_tf32() -> bool:
    try:
        return bool(torch.backends.cudnn.allow_tf32)
    except RuntimeError:
        return False


_matmul_precision = _MatmulPrecision()


@contextmanager
def full_precision(like: Tensor) -> Iterator[None]:
    """Inside this block, arithmetic on tensors such as `like` is done in their own dtype."""
    device = like.device.type
    if torch.compiler.is_compiling():
        # A graph can record autocast, but not a change of the process's settings.
        with torch.autocast(device, enabled=False):
            yield
        return
    with ExitStack() as stack:
        if torch._C._is_any_autocast_enabled() and torch.amp.is_autocast_available(device):
            stack.enter_context(torch.autocast(device, enabled=False))
        if like.dtype in (torch.float32, torch.complex64):
            stack.enter_context(_matmul_precision)
        yield
