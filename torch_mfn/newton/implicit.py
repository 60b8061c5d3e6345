"""Derivatives of a solution, by the implicit function theorem: dx = -J^-1 d(F(x) - y).

A Newton step from the solution goes nowhere, yet its first derivative is just that. So one such
step is recorded and the search is not, and whatever F depends on gets its gradient, even a tensor
in a closure. The step starts from a point that already has the right first derivative, which makes
the second and the third right as well.
"""

from typing import Any

import torch
from torch import Tensor

from ..kernels import is_plain
from .problem import Problem


def differentiable(problem: Problem, x: Tensor, solved: Tensor) -> Tensor:
    """`x` unchanged, but with the derivatives of the true solution.

    A sample that is not `solved`, or whose Jacobian is singular, has none and is a constant.
    """
    if not torch.is_grad_enabled() and is_plain(x):
        return x
    rows = solved.nonzero()[:, 0]
    if not len(rows):
        return x
    own, point = problem.take(rows), x[rows]
    residual = own.residual(point)
    if is_plain(residual) and not residual.requires_grad:
        return x
    with torch.no_grad():
        jacobian = own.linearize(point)[1]._factored()
    change = jacobian._solve(residual - residual.detach(), False)[0]
    if not (regular := change.isfinite().all(-1)).all():
        return differentiable(problem, x, solved.index_put((rows,), regular))
    point = _OnlyIfRepeated.apply(point - change) if is_plain(change) else point - change
    residual, jacobian = own.linearize(point)
    point = point - jacobian._solve(residual - residual.detach(), False)[0]
    return torch.index_copy(x, 0, rows, point)


class _OnlyIfRepeated(torch.autograd.Function):
    """The identity, whose gradient is zero in theory unless a gradient is itself differentiated.

    Dropping it until then leaves a plain backward pass with one transposed solve.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.repeated = False
        return x.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor | None:
        ctx.repeated |= torch.is_grad_enabled()
        return grads[0] if ctx.repeated else None
