"""Judging a trained chain: its report, and the warnings that a user should not miss."""

import math
import warnings

import torch

from ..layers import Chain
from ..newton import invert
from ..newton.modes import activity
from .data import Data, probe_length
from .loss import mean_square, measure
from .report import Report
from .trainee import Trainee
from .units import Units

# The largest n whose responses are checked for rank.
_RANK_LIMIT = 512


@torch.no_grad()
def report(
    model: Chain, trainee: Trainee, units: Units, training: Data, reach: int | None
) -> Report:
    """All but what sampling cost."""
    held, budget = trainee.validation, trainee.budget
    with activity.solve():
        sizes = measure(model, held, units).sqrt().tolist()
    missed = invert(model, held.y, context=held.known, check=False).x - held.x
    inverse = float(mean_square(units.normalise_x(missed), held.counted).sqrt())
    contraction = sizes[2] if held.probed else None
    expected = None if contraction is None else _expected(inverse, contraction, held.x.dtype)
    return Report(
        architecture=trainee.name,
        forward_error=sizes[0],
        inverse_error=inverse,
        contraction=contraction,
        evaluations=0,
        training_samples=training.samples,
        validation_samples=0 if held is training else held.samples,
        failed_samples=0,
        weights=sum(parameter.numel() for parameter in model.parameters()),
        steps=budget.steps,
        seconds=budget.ranks.agree(budget.elapsed),
        history=tuple(trainee.history),
        channels=units.channels,
        reach=reach,
        stiffness=units.stiffness,
        expected_evaluations=expected,
    )


def _expected(start: float, contraction: float, dtype: torch.dtype) -> float:
    """One evaluation to start, and one for each correction down to the default tolerance."""
    tolerance = 1e-8 if dtype == torch.float64 else 1e-5
    if not (contraction < 1 and start < math.inf):
        return math.inf
    return 1 + math.log(tolerance / max(start, tolerance)) / math.log(max(contraction, tolerance))


def break_even(report: Report, spent: int, n: int) -> float | None:
    """Beside a solver that spends n evaluations on one Jacobian, and then takes ten steps."""
    if report.expected_evaluations is None:
        return None
    saved = n + 10 - report.expected_evaluations
    return math.ceil(spent / saved) if saved > 0 else math.inf


def warn_if_singular(data: Data, units: Units) -> None:
    """If the responses to white probes all miss some direction, then so does every Jacobian."""
    n = data.x.shape[1]
    if not data.probed or n > min(_RANK_LIMIT, data.samples // 2):
        return
    sizes = torch.linalg.svdvals(units.normalise_y(data.dy[: 4 * n, 0]).double())
    rounding = 10 * torch.finfo(data.x.dtype).eps / probe_length(data.x.dtype)
    if lost := int((sizes <= rounding * sizes[0]).sum()):
        warnings.warn(
            f"This map cannot be inverted: to rounding, its outputs never move in {lost} of their "
            f"{n} directions. So some inputs cannot be told apart. Add equations that fix them.",
            stacklevel=4,
        )


def warn_if_poor(report: Report) -> None:
    slow = (report.contraction or 0) >= 0.6 or report.break_even == math.inf
    if slow or not report.inverse_error < 0.5:
        warnings.warn(
            f"This surrogate will be of little help.\n{report}\nThe map may not be invertible on "
            "these inputs, or not local along the last axis. Otherwise give more time or data.",
            stacklevel=3,
        )
