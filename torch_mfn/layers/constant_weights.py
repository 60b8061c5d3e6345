"""Keeping what follows from a model's weights alone, for one solve or while they stay the same."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch

from torch_mfn.kernels import get_backend
from torch_mfn.modes import is_plain

from .base import has_hooks

Result = TypeVar("Result")
_ORDINARY = (torch.Tensor, torch.nn.Parameter)
# Beside a model with a larger tensor than this, the fixed cost of a solve does not count.
_MOST_BYTES = 2**22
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
def constant_weights_of(model: torch.nn.Module, like: torch.Tensor) -> Iterator[None]:
    """Do the same for a solve, and on the CPU keep the results for the model's next one.

    They are dropped if any of its modules, hooks or numbers has changed. Comparing those costs far
    less than a solve for one target would spend on the weights.
    """
    lasting: dict[Any, Any] = {}
    state = [get_backend(like)]
    parts: set[int] = set()
    if like.is_cpu and is_plain(like) and _describe(model, state, parts):
        before, earlier = _lasting.get(model, ([], lasting))
        lasting = earlier if state == before else lasting
        _lasting[model] = state, lasting
    kept = lasting.copy()
    count = len(kept)
    token = _kept.set(kept)
    try:
        yield
    finally:
        _kept.reset(token)
    # A user's function may call layers that the model does not list, and no key may keep it alive.
    parts.discard(id(model))
    for key in list(kept)[count:]:
        if all(id(item) in parts for item in key if isinstance(item, torch.nn.Module)):
            lasting[key] = kept[key]


def _describe(module: Any, state: list[Any], seen: set[int]) -> bool:
    """Append all that may change in a module, and return False if that cannot be told cheaply."""
    state.append(id(module))
    if module is None or id(module) in seen:
        return True
    seen.add(id(module))
    own = module.__dict__
    state += has_hooks(module), len(own["_modules"])
    # A learned layer's weight may have been replaced by a plain tensor, as a hypernetwork does.
    attributes = own.values() if "_arguments" in own else ()
    # A traced program also reads the tensors that its function closed over.
    for tensor in (
        *own["_parameters"].values(),
        *own["_buffers"].values(),
        *[value for value in attributes if type(value) is torch.Tensor],
        *own.get("_leaves", ()),
    ):
        if tensor is None:
            continue
        is_readable = type(tensor) in _ORDINARY and tensor.is_cpu and tensor.layout == torch.strided
        if not is_readable or tensor.nbytes > _MOST_BYTES:
            return False
        dense = tensor.contiguous()
        state += dense.dtype, dense.shape, ctypes.string_at(dense.data_ptr(), dense.nbytes)
    parts = own["_modules"].values()
    return not parts or all(_describe(part, state, seen) for part in parts)


def remembered(key: tuple[Any, ...], compute: Callable[[], Result]) -> Result:
    """Return `compute()`, which inside that block is called once for each key.

    The key must hold each module whose weights go into the result.
    """
    if torch.compiler.is_compiling() or torch.is_grad_enabled() or (kept := _kept.get()) is None:
        return compute()
    if key not in kept:
        kept[key] = compute()
    return kept[key]
