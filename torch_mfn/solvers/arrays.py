"""NumPy in, NumPy out: converting a user's arguments, their residual and their solution."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mfn.checks import from_array

from .black_box import RowByRow


def is_numpy(y: Any, x0: Any) -> bool:
    """Return whether the targets are a NumPy array, or else are a number and the starts are one."""
    return isinstance(x0 if isinstance(y, Real) else y, np.ndarray)


def as_tensors(y: Any, x0: Any, context: Any) -> tuple[Any, Any, Any]:
    """Return any arrays as tensors. A number y becomes a target like x0."""
    y, x0, context = from_array(y), from_array(x0), from_array(context)
    return (
        torch.full_like(x0, float(y)) if isinstance(y, Real) and isinstance(x0, Tensor) else y,
        x0,
        context,
    )


class OnArrays:
    """A residual that is given NumPy arrays.

    `fit` also takes arrays along with a residual that needs tensors. So if its very first call
    raises, the residual is tried on tensors, and if that works it gets those from then on.
    """

    def __init__(self, residual: Callable[..., Any], may_need_tensors: bool) -> None:
        self.residual, self.undecided, self.needs_tensors = residual, may_need_tensors, False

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
                value, self.needs_tensors = self.residual(*tensors), True
            except Exception:
                raise error from None
            return value
