"""Extra evaluations of F, which tell the convergence test what a residual and a Jacobian cannot.

Each function takes some candidates and a function that evaluates their residuals, and counts that.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_mfn.layers.differentiation import irregular
from torch_mfn.newton.problem import Problem

from .criteria import Candidates, Tolerances

CountedResidual = Callable[[Tensor], Tensor]
# The length of the long step that looks for rounding inside F, in corrections.
_LONG = 2.0**10


def hidden_terms(
    evaluate: CountedResidual,
    problem: Problem,
    candidates: Candidates,
    unsettled: Tensor,
    largest: Tensor,
    tolerances: Tolerances,
) -> Tensor:
    """Return the terms that would explain each residual that is rounding error, and else 0.

    An equation that F rounds coarsely follows its Jacobian over a long step, but not over a very
    short one. Curvature does the opposite. Both steps go against the correction, away from any jump
    that the iteration has run into. The Jacobian must be the exact one at the candidates.
    """
    x = candidates.x
    residual = candidates.residual
    jacobian = candidates.jacobian
    back = jacobian.solve(residual).where(unsettled, 0)

    def mismatch(step: Tensor) -> tuple[Tensor, Tensor]:
        point = problem.project(x + step.nan_to_num(0, 0, 0))
        return (evaluate(point) - residual - jacobian.multiply(point - x)).abs(), point - x

    error, step = mismatch(tolerances.eps ** (1 / 3) * back)
    rounding = tolerances.rounding * (jacobian.terms(x) + problem.y.abs())
    noisy = error > jacobian.multiply(step).abs() / 16 + rounding
    # Where the Jacobian is all but singular, even that step is long, and shows only curvature.
    noisy &= ((step.abs() <= largest) | (largest == 0)).all(-1, True)
    length = (tolerances.eps**0.5 * largest).maximum(_LONG * back.abs().amax(-1, True))
    error, step = mismatch(length * back.sgn() * irregular(x.real[0]))
    noisy &= error <= jacobian.terms(step) / 128
    return (16 * residual.abs() / tolerances.rounding).where(noisy, 0).nan_to_num(0, 0)


def on_plateau(
    evaluate: CountedResidual, candidates: Candidates, back: Tensor, jumped: Tensor, zero: Tensor
) -> Tensor:
    """Return whether each sample has jumped to where an equation underflows to zero.

    A true root that a long step lands on exactly has a residual just short of that point.

    Args:
        back: The way to the point before.
        jumped: The unknowns for which that is long.
        zero: The equations in which both y and the residual are zero.
    """
    residual = evaluate(candidates.x + back / 64)
    limits = torch.finfo(back.dtype)
    flat = zero & (residual.abs() < limits.tiny / limits.eps)
    response = candidates.jacobian.solve(residual.masked_fill(flat, 0))
    return flat.any(-1) & (jumped & ~(response.abs() > 0)).any(-1)
