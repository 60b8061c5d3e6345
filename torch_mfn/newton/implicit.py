r"""Derivatives of a solution, by the implicit function theorem: dx = -J^-1 d(F(x) - y).

The iteration is not recorded. Steps of the chord method, :math:`x - J^{-1} (F(x) - y)` with J
frozen, are recorded in its place. From the solution they go nowhere, yet each makes one more
derivative right. So whatever F depends on gets its gradient, even a tensor in a closure, and a
derivative of x needs no higher derivative of F than its own order.
"""

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_mfn.layers import base, differentiation, verification
from torch_mfn.linalg import Jacobian
from torch_mfn.linalg.estimates import absolute_product
from torch_mfn.modes import call_uncompiled, is_plain, untracked

from .derivative_limit import known_to_order
from .problem import Problem

# The highest derivative. Each one more would cost another recorded step.
_ORDER = 3


def differentiable(problem: Problem, x: Tensor, solved: Tensor) -> Tensor:
    """Return `x` unchanged, but with the derivatives of the true solution.

    A sample that is not `solved` has none, and is a constant. So is one whose Jacobian is singular,
    which gives a warning unless its gradient is seen to be zero.
    """
    if (not torch.is_grad_enabled() and is_plain(x)) or not len(x):
        return x
    rows = solved.nonzero()[:, 0]
    if not len(rows):
        return _constant(problem, x)
    converged = problem.take(rows)
    point = x[rows]
    residual = call_uncompiled(converged.residual, point)
    if is_plain(residual) and not residual.requires_grad:
        return x
    with untracked():
        jacobian = converged.linearize(point)[1]._factored()
    change = jacobian._solve(residual - residual.detach(), False)[0]
    regular = change.isfinite().all(-1)
    if not regular.all():
        usable = solved.index_put((rows,), regular)
        x = differentiable(problem, x, usable)
        if not is_plain(x):
            _warn_of_no_derivative()
        elif x.requires_grad:
            x.register_hook(partial(_warn_if_used, solved & ~usable))
        return x

    with untracked():
        order, error = _order(converged, point, jacobian)
    point = point - change
    if error is None:
        return torch.index_copy(x, 0, rows, point)
    unknown = known_to_order(residual, order, error)
    if order < _ORDER:
        return torch.index_copy(x, 0, rows, point + unknown)

    def chord_step(point: Tensor) -> Tensor:
        residual = call_uncompiled(converged.residual, point)
        return -jacobian._solve(residual - residual.detach(), False)[0]

    point = point + chord_step(point) + unknown
    start, point = _OnlyIfNeeded.apply(point) if is_plain(point) else (point, point)
    return torch.index_copy(x, 0, rows, start + chord_step(point))


def _order(problem: Problem, x: Tensor, jacobian: Jacobian) -> tuple[int, Any]:
    """Return how many derivatives this Jacobian allows, and what makes the error for the next one.

    That is None for a recomputed model, which raises its own.
    """
    most = (_ORDER, _too_high) if problem.checkpoints is None else (1, None)
    layers = problem.model._flattened()
    is_hooked = any(map(base.has_hooks, (*layers, *problem.model.modules())))
    if not is_hooked and all(layer._has_exact_jacobian for layer in layers):
        return most
    detached = problem._replace(
        y=torch.zeros_like(x), context=differentiation.savable(problem.context)
    )
    try:
        pull_back = differentiation.differentiate(detached.residual, x)[1]
    except differentiation.DetachedError:
        return 1, _detached

    sizes = x.abs() + torch.finfo(x.dtype).eps ** (1 / 3) * x.abs().amax(-1, True)
    sizes = sizes.where(sizes > 0, 1)
    terms = absolute_product(lambda v: jacobian._multiply(v.to(x.dtype), False), sizes)
    v = differentiation.irregular(x) / terms.where(terms > 0, 1)
    claimed = jacobian._multiply(v.conj(), True).conj()
    size = absolute_product(lambda v: jacobian._multiply(v.to(x.dtype), True), v.abs())
    difference = pull_back(v) - claimed
    if not verification.changes_solves(jacobian, v, difference, size).any():
        return most
    # Either the Jacobian is wrong, or autograd sees only a part of F. A difference quotient along
    # the direction in which they disagree says which.
    step = torch.finfo(x.dtype).eps ** (1 / 3) * sizes * difference.sgn()
    ends = problem.project(x + step), problem.project(x - step)
    step = ends[0] - ends[1]
    change = problem.residual(ends[0]) - problem.residual(ends[1])
    missed = ((v.conj() * change).sum() - (claimed.conj() * step).sum()).abs()
    return (1, _detached) if missed < (difference.conj() * step).sum().abs() / 10 else (0, _wrong)


def _too_high() -> Exception:
    return NotImplementedError(
        f"A solution has derivatives up to order {_ORDER}, and this one is higher. Take more by "
        "differentiating model.linearize(x) and its solve, which have any number."
    )


def _detached() -> Exception:
    return NotImplementedError(
        "This solution has only first derivatives, because autograd cannot follow all of the model "
        "from x to its value. Write the model in torch operations, with no detach or NumPy."
    )


def _wrong() -> Exception:
    return ValueError(
        "The solution cannot be differentiated, because the model's Jacobian differs from "
        "autograd's. A band or a pattern is too narrow, or a Jacobian that you gave is not exact. "
        "torch_mfn.testing.check_layer shows where."
    )


def _warn_if_used(singular: Tensor, grad: Tensor | None) -> None:
    if grad is not None and (not is_plain(grad) or grad[singular].any()):
        _warn_of_no_derivative()


def _warn_of_no_derivative() -> None:
    warnings.warn(
        "The Jacobian is singular at a solution, or is not finite there, so that sample gets no "
        "derivative and is treated as a constant. Leave it out of the loss.",
        RuntimeWarning,
        stacklevel=1,
    )


def _constant(problem: Problem, x: Tensor) -> Tensor:
    """Return `x` with a zero gradient for all that it would depend on, had it been solved.

    That gradient must not pass through F, which may be NaN here.
    """
    if not is_plain(x):
        return x
    with untracked(), torch.enable_grad():
        first = problem.take(slice(1))
        sources: Iterable[Tensor | None] = differentiation.leaves(
            first.residual(first.project(x[:1]))
        )
    for source in (problem.y, problem.context, *sources):
        if source is not None and source.requires_grad:
            x = x + source.flatten()[:0].sum().real.to(x)
    return x


class _OnlyIfNeeded(torch.autograd.Function):
    """Two copies of the point of the last chord step: one to step from, and one to evaluate F at.

    Their gradients add up to the residual of the transposed solve. Dropping that leaves a backward
    pass with one solve. It is needed if a gradient is itself differentiated, or if pivoting has
    lost digits to the units of the equations. The earlier steps are then iterative refinement.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> tuple[Tensor, Tensor]:
        ctx.repeated = False
        ctx.sizes = x.abs()
        return x.clone(), x.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor | None:
        side, image = grads
        residual = side + image
        ctx.repeated |= torch.is_grad_enabled()
        if ctx.repeated or not is_plain(residual):
            return residual
        # An unknown at zero has no size, so the user's units are tried too.
        both = torch.stack([residual, side]).abs()
        missed, whole = torch.stack([both, both * ctx.sizes], 1).amax(-1, True)
        is_inexact = (missed > torch.finfo(side.dtype).eps ** 0.5 * whole).any(0)
        return residual.where(is_inexact, 0) if is_inexact.any() else None
