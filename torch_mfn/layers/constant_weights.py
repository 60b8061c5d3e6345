"""Keeping what follows from a model's weights alone, for one solve or while they stay the same."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch

from torch_mfn.kernels import get_backend

Result = TypeVar("Result")
_kept: ContextVar[dict[Any, Any] | None] = ContextVar("kept", default=None)
_lasting = WeakKeyDictionary[torch.nn.Module, tuple[list[Any], dict[Any, Any]]]()


@contextmanager
def constant_weights(constant: bool = True) -> Iterator[None]:
    """Promise that no layer changes inside this block, or withdraw that for a user's function."""
    outer = _kept.get()
    token = _kept.set(({} if outer is None else outer) if constant else None)
    try:
        yield
    finally:
        _kept.reset(token)


@contextmanager
def constant_weights_of(model: torch.nn.Module) -> Iterator[None]:
    """Do the same for a model on the CPU, and keep the results for its next such block.

    They are dropped if any of its modules, hooks or numbers has changed. Comparing those costs far
    less than a solve for one target would spend on the weights. No key may hold the model itself.
    """
    state: list[Any] = [get_backend()]
    for module in model.modules():
        state += id(module), len(module._forward_hooks), len(module._forward_pre_hooks)
        for tensor in (*module._parameters.values(), *module._buffers.values()):
            if tensor is not None:
                is_readable = tensor.layout == torch.strided and tensor.dtype != torch.bfloat16
                state += (
                    tensor.dtype,
                    tensor.numpy(force=True).tobytes() if is_readable else object(),
                )
    before, kept = _lasting.get(model, ([], {}))
    _lasting[model] = state, (kept := kept if state == before else {})
    token = _kept.set(kept)
    try:
        yield
    finally:
        _kept.reset(token)


def remembered(key: Any, compute: Callable[[], Result]) -> Result:
    """Return `compute()`, which inside that block is called once for each key."""
    if torch.compiler.is_compiling() or torch.is_grad_enabled() or (kept := _kept.get()) is None:
        return compute()
    if key not in kept:
        kept[key] = compute()
    return kept[key]
