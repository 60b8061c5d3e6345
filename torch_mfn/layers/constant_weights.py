"""Keeping what follows from a model's weights alone, for the length of one solve."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")
_kept: ContextVar[dict[Any, Any] | None] = ContextVar("kept", default=None)


@contextmanager
def constant_weights(constant: bool = True) -> Iterator[None]:
    """Promise that no layer changes inside this block, or withdraw that for a user's function."""
    outer = _kept.get()
    token = _kept.set(({} if outer is None else outer) if constant else None)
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
