"""A recording in progress, which the rules for special operations can pause or add a call to."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from torch_mfn.modes import inverting_by

from .builder import Builder, Makers


class Recording:
    """The builder of a tape, and the thread whose operations go onto that."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self.shadows = builder.shadows
        self.thread: int | None = threading.get_ident()

    def is_recording(self) -> bool:
        return self.thread == threading.get_ident()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Record nothing inside this block."""
        thread = self.thread
        self.thread = None
        try:
            with _disable_current_modes(), torch._C.DisableTorchFunction(), inverting_by(None):
                yield
        finally:
            self.thread = thread

    def opaque(self, function: Any, *arguments: Any) -> Tensor:
        """Record and return a call, all of whose results may depend on all of its arguments."""
        with self.paused():
            result = function(*arguments).contiguous()
            self.shadows.write(
                result, self.builder.call(function, arguments, {}, result.numel(), None)
            )
        return result

    def on_batches(self, function: Any, *tensors: Tensor, makers: Makers = None) -> Tensor:
        """Record a call of an `OnBatches`, and return its flat result."""
        with self.paused():
            result = function(*(tensor.detach().reshape(1, -1) for tensor in tensors))[0].clone()
            self.shadows.write(
                result, self.builder.call(function, tensors, {}, len(result), makers)
            )
        return result
