"""Judging a trained chain: its report, and the warnings that a user should not miss."""

import math
import warnings

import torch

from torch_mfn.layers import Chain
from torch_mfn.modes import untracked
from torch_mfn.newton import invert
from torch_mfn.precision import in_double
from torch_mfn.surrogate.structure.normalisation import Normalisation
from torch_mfn.surrogate.training.candidate import Candidate
from torch_mfn.surrogate.training.loss import mean_square, measure

from .dataset import Dataset, probe_length
from .report import Report

# The largest n whose responses are checked for rank.
_RANK_LIMIT = 512


@untracked()
def report_on(
    model: Chain, candidate: Candidate, units: Normalisation, training: Dataset
) -> Report:
    """Return the report of the model that `candidate` has become, less the probes' findings."""
    held = candidate.validation
    budget = candidate.budget
    sizes = measure(model, held, units).sqrt().tolist()
    missed = invert(model, held.y, context=held.layer_context, check=False).x - held.x
    inverse = float(mean_square(units.normalise_x(missed), held.mask).sqrt())
    contraction = sizes[2] if held.probed else None
    expected = None
    if contraction is not None:
        expected = expected_evaluations(inverse, contraction, held.x.dtype)
    return Report(
        architecture=candidate.name,
        forward_error=sizes[0],
        inverse_error=inverse,
        contraction=contraction,
        evaluations=0,
        training_samples=training.samples,
        validation_samples=0 if held is training else held.samples,
        failed_samples=0,
        weights=sum(parameter.numel() for parameter in model.parameters()),
        steps=budget.steps,
        seconds=budget.group.broadcast(budget.elapsed),
        history=tuple(candidate.history),
        channels=units.domain.channels,
        stiffness=units.stiffness,
        expected_evaluations=expected,
    )


def expected_evaluations(start: float, contraction: float, dtype: torch.dtype) -> float:
    """Return the evaluations of a solve: one to start, and one for each correction it needs."""
    tolerance = 1e-8 if dtype == torch.float64 else 1e-5
    if not (contraction < 1 and start < math.inf):
        return math.inf
    return 1 + math.log(tolerance / max(start, tolerance)) / math.log(max(contraction, tolerance))


def warn_if_singular(data: Dataset, units: Normalisation) -> None:
    """Warn if the responses to white probes all miss a direction, as every Jacobian then does."""
    n = data.x.shape[1]
    if not data.probed or n > min(_RANK_LIMIT, data.samples // 2):
        return
    sizes = torch.linalg.svdvals(in_double(units.normalise_y(data.dy[: 4 * n, 0])))
    rounding = 10 * torch.finfo(data.x.dtype).eps / probe_length(data.x.dtype)
    if lost := int((sizes <= rounding * sizes[0]).sum()):
        warnings.warn(
            f"This map cannot be inverted: to rounding, its outputs never move in {lost} of their "
            f"{n} directions. So some inputs cannot be told apart. Add equations that fix them.",
            stacklevel=4,
        )


def is_poor(report: Report) -> bool:
    """Return whether the report shows that the surrogate will save little or nothing."""
    return (report.contraction or 0) >= 0.6 or not report.inverse_error < 0.5


def warn_if_poor(report: Report) -> None:
    if is_poor(report):
        warnings.warn(
            f"This surrogate will be of little help.\n{report}\nThe map may not be invertible on "
            "these inputs, or not local on its domain. Otherwise give more time or data.",
            stacklevel=3,
        )
