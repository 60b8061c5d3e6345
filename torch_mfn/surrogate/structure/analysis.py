"""Gathering what the data shows of a map, once for each structure that it may have."""

from typing import Any, NamedTuple

from torch import Tensor

from torch_mfn.domain import Line
from torch_mfn.layers.learned.modulation import ContextEncoding
from torch_mfn.surrogate.dataset import Dataset

from .discovery import Frozen
from .linear_model import FilterShape, best_filter_shape, fit_filter
from .normalisation import Normalisation, read_context

# The numbers of x that the linear models are fitted to, at most.
_LINEAR_NUMBERS = 2**16
# A structure is not tried if its linear model is this many times worse than another's.
_RULED_OUT = 3.0


class Analysis(NamedTuple):
    """What is known of a map, supposing that it has one structure.

    Attributes:
        domain: The domain. If it is a line, it has that structure.
        windowed: Whether the samples are windows of a few long records.
        encoding: How the context is read, if there is one.
        linear: The shape of the best linear model, if any has an inverse.
        neighbour_weights: The weights of the best one in which a site sees only its neighbours.
        frozen: The Jacobian that learned layers start from, if there is one.
    """

    domain: Any
    normalisation: Normalisation
    windowed: bool
    encoding: ContextEncoding | None
    linear: FilterShape | None
    neighbour_weights: Tensor | None
    frozen: Frozen | None = None


def analyse(
    training: Dataset, validation: Dataset, units: Normalisation, structure: str, windowed: bool
) -> list[Analysis]:
    """Return an analysis for the structure, or for "auto" one for each that the data allows."""
    context = training.layer_context
    encoding = None if context is None else read_context(context, units.domain.sites)
    if not isinstance(units.domain, Line):
        return [Analysis(units.domain, units, False, encoding, None, None)]
    plausible = ("causal", "banded") if windowed else ("banded", "causal", "periodic")
    domains = map(units.domain.with_structure, plausible if structure == "auto" else [structure])
    fitted = units.inside(training.draw(_LINEAR_NUMBERS))
    held = units.inside(validation.draw(_LINEAR_NUMBERS // 16))
    found = {domain: best_filter_shape(fitted, held, domain, units.by_site) for domain in domains}
    least = min(error for _, error in found.values())
    analyses = []
    for domain, (shape, error) in found.items():
        if error <= _RULED_OUT * least:
            near = shape and fit_filter(fitted, shape._replace(reach=1, inverse=False), domain)
            weights = None if near is None else next(near.parameters()).detach()
            analyses.append(Analysis(domain, units, windowed, encoding, shape, weights))
    return analyses
