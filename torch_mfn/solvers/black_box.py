"""Calling a user's residual."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor


class RowByRow:
    """The base of residuals that take one row at a time, and so cannot mix the rows."""


def call_residual(function: Callable[..., Any], x: Tensor, context: Tensor | None) -> Tensor:
    """Return a residual's value at `(k, n)` points, checked, in the dtype and on the device of `x`.

    The function gets copies, which it may change, and may reuse the array that it returns.
    """
    arguments = [tensor.detach().clone() for tensor in (x, context) if tensor is not None]
    value = function(*arguments)
    if not isinstance(value, Tensor):
        array = np.array(value)
        if array.dtype.kind not in "fiuc":
            raise TypeError(
                f"The residual returned a {type(value).__name__}, but must return a tensor or an "
                "array of numbers."
            )
        value = torch.from_numpy(array)
    if value.shape != x.shape:
        raise ValueError(
            f"The residual mapped shape {tuple(x.shape)} to {tuple(value.shape)}. "
            "It must give n values for each row of n unknowns."
        )
    if not (value.is_complex() if x.is_complex() else value.is_floating_point()):
        kind = "complex numbers, as x is complex" if x.is_complex() else "real floats"
        raise TypeError(f"The residual returned dtype {value.dtype}, but must return {kind}.")
    return value.detach().to(x, copy=True)
