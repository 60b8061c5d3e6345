"""Calling a user's residual."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torch_mfn.checks import fill_masked, from_array
from torch_mfn.layers.constant_weights import constant_weights
from torch_mfn.modes import users_default_device

LEAST_SQUARES = (
    " With more or fewer equations than unknowns this is a problem of least squares, for which "
    "use scipy.optimize.least_squares."
)


class RowByRow(ABC):
    """The base of residuals that take one sample at a time, and so cannot mix the rows."""

    @abstractmethod
    def _batch(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        """Return the values of the samples along the first axis, whatever their shape."""


def check_residual(residual: object) -> None:
    """Require that a residual can be called."""
    if not callable(residual):
        raise TypeError(f"residual is a {type(residual).__name__}, but must be a function.")


def call_residual(
    function: Callable[..., Any], shape: tuple[int, ...], x: Tensor, context: Tensor | None
) -> Tensor:
    """Return a residual's value at `(k, n)` points, checked, in the dtype and on the device of `x`.

    The function gets them as `(k, *shape)`. They are copies, which it may change, and it may reuse
    the array that it returns.
    """
    x = x if len(shape) == 1 else x.unflatten(1, shape)
    arguments = [tensor.detach().clone() for tensor in (x, context) if tensor is not None]
    with constant_weights(False), users_default_device():
        value = (function._batch if isinstance(function, RowByRow) else function)(*arguments)
    return checked_value(value, x)


def checked_value(value: Any, x: Tensor) -> Tensor:
    """Return what a residual gave at `x` as flat rows like those of `x`, or say what is wrong."""
    is_tensor = isinstance(value, Tensor)
    if not is_tensor:
        array = np.asarray(fill_masked(value))
        if array.dtype.kind not in "fiuc":
            raise TypeError(
                f"The residual returned a {type(value).__name__}, but must return a tensor or an "
                "array of numbers."
            )
        value = from_array(array)
    if value.shape != x.shape:
        is_uneven = value.shape[:1] == x.shape[:1] and value.numel() != x.numel()
        raise ValueError(
            f"The residual mapped shape {tuple(x.shape)} to {tuple(value.shape)}. "
            "It must give one value for each unknown, in the same shape."
            + (LEAST_SQUARES if is_uneven else "")
        )
    if not (value.is_complex() if x.is_complex() else value.is_floating_point()):
        kind = "complex numbers, as x is complex" if x.is_complex() else "real floats"
        raise TypeError(f"The residual returned dtype {value.dtype}, but must return {kind}.")
    return value.detach().to(x, copy=is_tensor).flatten(1)


class OnArrays:
    """A residual that is given NumPy arrays.

    `fit` also takes arrays along with a residual that needs tensors. So if its very first call
    raises, the residual is tried on tensors, and if that works it gets those from then on.
    """

    def __init__(self, residual: Callable[..., Any], may_need_tensors: bool) -> None:
        self.residual = residual
        self.undecided = may_need_tensors
        self.needs_tensors = False

    @staticmethod
    def wrap(residual: Callable[..., Any], may_need_tensors: bool = False) -> Callable[..., Any]:
        """Return the residual as a function of tensors, which a `Simulator` is already."""
        return residual if isinstance(residual, RowByRow) else OnArrays(residual, may_need_tensors)

    def __call__(self, *tensors: Tensor) -> Any:
        if self.needs_tensors:
            return self.residual(*tensors)
        if not self.undecided:
            return self.residual(*[tensor.numpy() for tensor in tensors])
        self.undecided = False
        try:
            return self.residual(*[tensor.numpy().copy() for tensor in tensors])
        except Exception as error:
            try:
                value = self.residual(*tensors)
                self.needs_tensors = True
            except Exception:
                raise error from None
            return value
