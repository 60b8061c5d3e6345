"""Whether training repays itself, beside Anderson acceleration under a frozen Jacobian.

What that rival would spend is measured, and at no cost in evaluations: it solves the validation
targets with the surrogate standing in for F. Its Jacobian is taken to cost it no more than it cost
`fit`, and is measured again by colouring wherever that pays.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_mfn.layers import Chain
from torch_mfn.linalg import Jacobian
from torch_mfn.linalg.secants import Secants
from torch_mfn.modes import untracked
from torch_mfn.newton.problem import Problem
from torch_mfn.newton.vectors import to_device, to_host

from .assessment import expected_evaluations, is_poor
from .dataset import Dataset
from .report import Report
from .structure.discovery import Frozen

# The targets that the rival solves.
_TARGETS = 16
# It solves fewer if they would have more numbers than these.
_NUMBERS = 2**14
# Its evaluations for each.
_LIMIT = 150
# The solves that a fit is taken to be for.
_HORIZON = 1000
# The evaluations of a solve under a good surrogate.
_BEST = 3
# Those under a poor one.
_WORST = 30
# The least time for training, if it can save anything.
_LEAST_SECONDS = 10.0


def overhead(n: int) -> float:
    """Return roughly the seconds that a surrogate adds to one solve on a CPU."""
    return 0.02 + 5e-5 * n


def seconds_repaid(baseline_loss: float, call: float, dtype: torch.dtype) -> float:
    """Return the longest training that could repay itself, which is 0 if the baseline will do.

    Args:
        baseline_loss: The loss of the best model that needs no training.
        call: The seconds of one evaluation.
        dtype: That of the data, which sets the tolerance of a solve.
    """
    error = math.exp(min(baseline_loss, 0))
    saved = min(expected_evaluations(error, error, dtype), _WORST) - _BEST
    return max(_HORIZON * saved * call, _LEAST_SECONDS) if saved > 0 else 0.0


def with_break_even(
    report: Report, model: Chain, held: Dataset, frozen: Frozen | None, call: float
) -> Report:
    """Add to a report the rival's cost, and the solves after which the fit has paid for itself."""
    if report.expected_evaluations is None:
        return report
    rival = _rival_evaluations(model, held, frozen)
    # The rival was measured on the model, which says nothing of F if the model is poor.
    saved = 0.0 if is_poor(report) else rival - report.expected_evaluations
    spent = report.evaluations - report.structure_evaluations

    def solves(cost: float, saving: float) -> float:
        return math.ceil(cost / saving) if saving > 0 else math.inf

    in_time = solves(spent * call + report.seconds, saved * call - overhead(held.x.shape[1]))
    return replace(
        report, frozen_evaluations=rival, break_even=solves(spent, saved), time_break_even=in_time
    )


@untracked()
def _rival_evaluations(model: Chain, held: Dataset, frozen: Frozen | None) -> float:
    n = held.x.shape[1]
    problem = Problem(model, held.y, held.layer_context)
    point = held.x.mean(0) if frozen is None else frozen.point
    price = n if frozen is None else int(np.diff(frozen.matrix.indptr).max())
    rows = range(min(max(1, min(_TARGETS, _NUMBERS // n)), held.samples))
    first = problem.take(slice(1)).linearize(point[None])[1]._factored()
    costs = [_rival_cost(problem.take(slice(i, i + 1)), point, first, price) for i in rows]
    # The value at the start is the same for every target, and is not counted.
    return float(np.mean(costs)) + (held.layer_context is not None)


@np.errstate(all="ignore")
def _rival_cost(problem: Problem, start: Tensor, jacobian: Jacobian, price: int) -> int:
    """Return the evaluations for one target. It is stopped by the norm, as the surrogate's are."""

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = problem.residual(to_device(x[None], start))
        return float(residual.norm()), to_host(jacobian._solve(residual, False)[0])[0]

    goal = (1e-8 if start.dtype == torch.float64 else 1e-5) * float(problem.y.norm())
    x = to_host(start)
    size, error = evaluate(x)
    secants = Secants(np.ones(len(x)))
    cost = slow = 0
    fraction = 1.0
    while size > goal and cost < _LIMIT:
        if slow > max(4, price // 4):
            jacobian = problem.linearize(to_device(x[None], start))[1]._factored()
            size, error = evaluate(x)
            secants = Secants(secants.weights)
            cost += price
            slow = 0
        step = fraction * secants.step(x, error)[0]
        new_size, new_error = evaluate(x + step)
        cost += 1
        slow = 0 if new_size < 0.7 * size else slow + 1
        fraction = 1.0 if new_size < 2 * size else fraction / 2
        if fraction == 1:
            secants.add(x, step, new_error - error)
            x = x + step
            size = new_size
            error = new_error
    return min(cost, _LIMIT)
