"""Working under torch's modes: autograd, `torch.func`, `torch.compile` and `torch.jit.trace`.

Compiled kernels read tensors by address, and solvers branch on values. Neither is possible while
torch traces or transforms a program, so the library asks here which mode it is in, and leaves a
mode where it must. This module leans on private parts of torch, so look here first if a new release
breaks something.
"""

import functools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._C import (
    _are_functorch_transforms_active,
    _functorch,
    _has_storage,
    _is_tracing,
    _len_torch_dispatch_stack,
)
from torch.autograd import forward_ad

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_ORDINARY = (Tensor, torch.nn.Parameter)


def is_plain(*tensors: Tensor) -> bool:
    """Return whether compiled code may read these tensors by address.

    It may not while torch traces or transforms the program: the tensors are then stand-ins, or
    carry tangents or batch axes that such code would drop.
    """
    if torch.compiler.is_compiling() or _are_functorch_transforms_active():
        return False
    if forward_ad._current_level >= 0 and torch._C._is_fwd_grad_enabled():
        return False
    if _len_torch_dispatch_stack() or _is_tracing():
        return False
    for tensor in tensors:
        if type(tensor) not in _ORDINARY or not _has_storage(tensor):
            return False
    return True


def is_tracked(*tensors: Tensor) -> bool:
    """Return whether autograd, or one of torch's transforms, must see what is done with these."""
    for tensor in tensors:
        if tensor.requires_grad and torch.is_grad_enabled():
            return True
    return not is_plain(*tensors)


def on_values(function: Callable[[Tensor], Result], tensor: Tensor) -> Result:
    """Call a function on a tensor's bare values, even inside `torch.func.grad` or `jvp`."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            raise RuntimeError(
                "vmap cannot map a solver whose course depends on the values. "
                "Pass the whole batch instead: leading axes are solved together."
            )
        tensor = _functorch.get_unwrapped(tensor)
    with torch._C._DisableFuncTorch():
        return function(tensor.detach())


@contextmanager
def untracked() -> Iterator[None]:
    """Record nothing for autograd, in either mode, as the iterations of a solver need."""
    # Tangents that come in are of no use to the iteration, but a layer may make its own.
    with torch.no_grad(), forward_ad._set_fwd_grad_enabled(forward_ad._current_level < 0):
        yield


_users_device: ContextVar[torch.device | None] = ContextVar("users_device", default=None)


@contextmanager
def host_by_default() -> Iterator[None]:
    """Make the CPU torch's default device, whatever the user has set.

    Training draws its random numbers and keeps its indices there, so that it goes the same way on
    any device. What belongs beside the data is moved there by name.
    """
    # In torch 2.6, `get_default_device` does not see a block under `with torch.device(...)`.
    device = torch.empty(0).device
    if device.type == "cpu":
        yield
        return
    token = _users_device.set(device)
    try:
        with torch.device("cpu"):
            yield
    finally:
        _users_device.reset(token)


def users_default_device() -> AbstractContextManager[Any]:
    """Undo `host_by_default` for the length of a call to the user's own function."""
    return _users_device.get() or nullcontext()


class ProcessSetting:
    """Holds a setting of the whole process changed while any thread is inside this context.

    The first thread in calls `change`, which leaves on its stack what the last one out must undo.
    """

    def __init__(self, change: Callable[[ExitStack], object]) -> None:
        self.change = change
        self.lock = threading.Lock()
        self.users = 0
        self.undo = ExitStack()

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


_no_compiling = ProcessSetting(
    lambda undo: undo.enter_context(torch.compiler.set_stance("force_eager"))
)


def _outside_graph(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return the function, such that `torch.compile` breaks its graph and does not enter it."""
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

    return _outside_graph(call)()


def refuse_jit_trace(what: str) -> None:
    """Raise if `torch.jit.trace` is recording, since it would freeze `what` as a constant."""
    if torch.jit.is_tracing():
        raise RuntimeError(
            f"torch.jit.trace cannot record {what}. Call it outside the traced function, or use "
            "torch.compile."
        )


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make `torch.compile` break its graph at this function, and `torch.jit.trace` refuse it."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        refuse_jit_trace("a nonlinear solve, whose steps depend on the values")
        return _outside_graph(function)(*arguments, **keywords)

    return call


_inverter: ContextVar[Callable[..., Any] | None] = ContextVar("inverter", default=None)


@contextmanager
def inverting_by(function: Callable[..., Any] | None) -> Iterator[None]:
    """Have `invert` hand its calls to a function inside this block, as our own tracer needs."""
    token = _inverter.set(function)
    try:
        yield
    finally:
        _inverter.reset(token)


def inverter() -> Callable[..., Any] | None:
    """Return the function that stands in for `invert`, if there is one."""
    return _inverter.get()
