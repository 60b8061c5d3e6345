"""A batch of equations F(x; context) = y, checked and flattened to one batch axis."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks import check_alike, check_length, check_state, common_batch
from ..layers import Layer, base
from ..linalg import Jacobian


class Problem(NamedTuple):
    model: Layer
    y: Tensor
    context: Tensor | None

    def take(self, rows: Tensor | slice) -> "Problem":
        context = None if self.context is None else self.context[rows]
        return Problem(self.model, self.y[rows], context)

    def residual(self, x: Tensor) -> Tensor:
        return base.evaluate(self.model, x, self.context) - self.y

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        value, jacobian = base.linearize(self.model, x, self.context)
        return value - self.y, jacobian


def pose(
    model: Layer, y: Tensor, x: Tensor | None, context: Tensor | None, x_name: str = "x0"
) -> tuple[Problem, Tensor | None, tuple[int, ...]]:
    """The problem, `x` to match it, and the batch shape that the user's arguments broadcast to."""
    base.check_layer_type("The model", model)
    check_state("y", y)
    shapes = [("y", y.shape[:-1])]
    if x is not None:
        check_state(x_name, x)
        check_alike(x_name, x, "y", y)
        check_length(x_name, x, "y", y.shape[-1])
        shapes.append((x_name, x.shape[:-1]))
    if context is not None:
        if not isinstance(context, Tensor) or context.ndim == 0:
            raise TypeError("context must be a tensor (..., p): p numbers for each sample.")
        if context.is_floating_point():
            check_alike("context", context, "y", y)
        shapes.append(("context", context.shape[:-1]))
    batch = common_batch(*shapes)

    def flat(tensor: Tensor) -> Tensor:
        return tensor.expand(*batch, -1).reshape(math.prod(batch), tensor.shape[-1])

    problem = Problem(model, flat(y), None if context is None else flat(context))
    return problem, None if x is None else flat(x), batch


def norms(*vectors: Tensor) -> Tensor:
    """The 2-norms along the last axis, stacked, where no square overflows or underflows."""
    stacked = torch.stack(vectors).abs_()
    limits = torch.finfo(stacked.dtype)
    largest = stacked.amax(-1, keepdim=True).clamp(limits.tiny, limits.max)
    return torch.linalg.vector_norm(stacked.div_(largest), dim=-1) * largest[..., 0]


def check_tolerance(name: str, value: float | None) -> None:
    if value is not None and not 0 <= value < math.inf:
        raise ValueError(f"{name} is {value}, but must be finite and at least 0.")
