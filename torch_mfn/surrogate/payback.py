"""Whether training repays itself, beside Anderson acceleration under a frozen Jacobian.

What that rival would spend is measured, and at no cost in evaluations: it solves the validation
targets with the surrogate standing in for F. Its Jacobian is taken to cost it no more than it cost
`fit`, and is measured again by colouring wherever that pays.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from torch_mfn.layers import Chain
from torch_mfn.modes import untracked
from torch_mfn.solvers.iteration.criteria import Tolerances
from torch_mfn.solvers.problem import Problem
from torch_mfn.solvers.quasi_newton.array_model import ArrayModel
from torch_mfn.solvers.quasi_newton.frozen_jacobian import FrozenJacobian
from torch_mfn.solvers.quasi_newton.model_jacobian import ModelJacobian
from torch_mfn.solvers.quasi_newton.multisecant import Multisecant, run_together
from torch_mfn.solvers.quasi_newton.secants import Secants
from torch_mfn.solvers.quasi_newton.stopping import Target
from torch_mfn.solvers.vectors import to_device, to_host

from .assessment import expected_evaluations
from .dataset import Dataset
from .report import Report
from .structure.discovery import Frozen

# The targets that the rival solves, their numbers at most, and its evaluations for each.
_TARGETS, _NUMBERS, _LIMIT = 16, 2**14, 150
# The solves that a fit is taken to be for, and the evaluations of a good and of a poor one.
_HORIZON, _BEST, _WORST = 1000, 3, 30
_LEAST_SECONDS = 10.0


def overhead(n: int) -> float:
    """Return roughly the seconds that a surrogate adds to one solve on a CPU."""
    return 0.02 + 5e-5 * n


def seconds_repaid(floor_loss: float, call: float, dtype: torch.dtype) -> float:
    """Return the longest training that could repay itself, which is 0 if the floor will do.

    Args:
        floor_loss: The loss of the best model that needs no training.
        call: The seconds of one evaluation.
        dtype: That of the data, which sets the tolerance of a solve.
    """
    error = math.exp(min(floor_loss, 0))
    saved = min(expected_evaluations(error, error, dtype), _WORST) - _BEST
    return max(_HORIZON * saved * call, _LEAST_SECONDS) if saved > 0 else 0.0


def with_break_even(
    report: Report, model: Chain, held: Dataset, frozen: Frozen | None, call: float
) -> Report:
    """Add to a report the rival's cost, and the solves after which the fit has paid for itself."""
    if report.expected_evaluations is None:
        return report
    rival = _rival_evaluations(model, held, frozen)
    saved = rival - report.expected_evaluations
    spent = report.evaluations - report.structure_evaluations

    def solves(cost: float, saving: float) -> float:
        return math.ceil(cost / saving) if saving > 0 else math.inf

    in_time = solves(spent * call + report.seconds, saved * call - overhead(held.x.shape[1]))
    return replace(
        report, frozen_evaluations=rival, break_even=solves(spent, saved), time_break_even=in_time
    )


@untracked()
def _rival_evaluations(model: Chain, held: Dataset, frozen: Frozen | None) -> float:
    n, tolerances = held.x.shape[1], Tolerances.for_black_box(held.x.dtype, None)
    problem = Problem(model, held.y, held.known).take(slice(max(1, min(_TARGETS, _NUMBERS // n))))
    point = held.x.mean(0) if frozen is None else frozen.point
    start, jacobian = to_host(point), None
    if frozen is not None and n <= _NUMBERS:
        jacobian = FrozenJacobian.of(frozen.matrix, start)
    jacobian = jacobian or FrozenJacobian(
        None, start, ModelJacobian(ArrayModel(problem.take(slice(1))), start).solve
    )

    def residuals(owners: list[int], points: np.ndarray) -> np.ndarray:
        return to_host(problem.take(torch.tensor(owners)).residual(to_device(points, point)))

    # It is stopped by the norm alone, as the estimate for the surrogate is.
    sizes = tolerances.norm * np.linalg.norm(y := to_host(problem.y), axis=1)
    solves = [Multisecant(Target(row, tolerances, 0.0, _LIMIT)) for row in y]
    first = Secants(jacobian)
    run_together(
        [s.run([start], lambda _: first.for_a_solve(), lambda _: None) for s in solves], residuals
    )
    reached = [
        np.append(np.array(s.history) <= size, True) for s, size in zip(solves, sizes, strict=True)
    ]
    # The value at the start is the same for every target, and is not counted.
    return float(np.mean([flags.argmax() + (held.known is not None) for flags in reached]))
