"""Suspending those of torch's settings that would spoil a solve: autocast, TF32 and compiling."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")


class _ProcessSetting:
    """Holds a setting of the whole process changed while any thread is inside this context.

    The first thread in calls `change`, which leaves on its stack what the last one out must undo.
    """

    def __init__(self, change: Callable[[ExitStack], object]) -> None:
        self.change, self.lock, self.users, self.undo = change, threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.change(self.undo)
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.undo.close()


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


_matmul_precision = _ProcessSetting(_raise_matmul_precision)
_no_compiling = _ProcessSetting(
    lambda undo: undo.enter_context(torch.compiler.set_stance("force_eager"))
)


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


def outside_graph(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, such that `torch.compile` breaks its graph at it and does not look inside."""
    # The compiler takes a second to import, and nothing is compiled until someone has done so.
    if torch.compiler.is_compiling() or "torch._dynamo" in sys.modules:
        return torch.compiler.disable(function)
    return function


def call_uncompiled(function: Callable[[Tensor], Result], x: Tensor) -> Result:
    """Call a function in eager mode, even the parts of it that `torch.compile` has wrapped.

    The backward pass of compiled code may run only once, and has no derivatives of its own.
    """
    if torch.compiler.is_compiling() or "torch._dynamo" not in sys.modules:
        return function(x)

    def call() -> Result:
        with _no_compiling:
            return function(x)

    return outside_graph(call)()


def refuse_jit_trace(what: str) -> None:
    if torch.jit.is_tracing():
        raise RuntimeError(
            f"torch.jit.trace cannot record {what}. Call it outside the traced function, or use "
            "torch.compile."
        )
