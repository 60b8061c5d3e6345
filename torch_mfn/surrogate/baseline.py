"""The models that need no training: the frozen Jacobian, and what least squares adds to it.

They are always compared with the chain that training chose, on the same validation samples. So a
fitted model is never worse than the frozen Jacobian.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array

from torch_mfn.layers import Chain, GraphLayer
from torch_mfn.surrogate.structure import polynomial
from torch_mfn.surrogate.structure.discovery import Frozen
from torch_mfn.surrogate.structure.normalisation import Normalisation
from torch_mfn.surrogate.structure.polynomial import Terms
from torch_mfn.surrogate.training.budget import Budget
from torch_mfn.surrogate.training.candidate import Candidate
from torch_mfn.surrogate.training.loss import measure

from .dataset import Dataset
from .parts import frozen_layer

# The Jacobian at a uniform state holds nothing but geometry and materials, which suits the learned
# layers. So they start from it, unless many rows differ by this factor from the mean input's, as
# they do where a conductivity vanishes with the gradient.
_DEGENERATE = 4.0
# A polynomial is less safe away from the data, so it must lower the loss by this much.
_WORTHWHILE = 0.1
# From this contraction on, solves are long.
_SLOW = 0.3
# A trained chain must then leave at most this part of the frozen Jacobian's. With equal
# contractions, the errors of least squares are the easier ones to mix away.
_CLEARLY = 0.85


def choose_frozen(
    models: list[Frozen], held: Dataset, units: Normalisation, budget: Budget
) -> tuple[Frozen, Candidate]:
    """Return the linear model for learned layers to start from, and the best of them as it is."""
    models = models if units.by_site else models[-1:]
    chains = (Chain(frozen_layer(model, units)) for model in models)
    each = [Candidate("frozen Jacobian", chain, units, None, held, budget) for chain in chains]
    mean, uniform = (abs(models[i].matrix).sum(1) for i in (0, -1))
    alike = np.mean((uniform < _DEGENERATE * mean) & (mean < _DEGENERATE * uniform)) > 0.9
    return models[-1 if alike else 0], min(each, key=lambda candidate: candidate.score)


@torch.no_grad()
def is_better(baseline: Candidate, trained: Candidate) -> bool:
    """Return whether the model with no training has the lower loss, or solves as fast.

    The loss averages over the probes, so a chain can win it on the smooth ones alone. But the rate
    of a long solve is that of its slowest direction.
    """

    def slowest(candidate: Candidate) -> float:
        data = candidate.validation
        kinds = zip(data.dx.split(1, 1), data.dy.split(1, 1), strict=True)
        parts = (data._replace(dx=dx, dy=dy) for dx, dy in kinds)
        return max(float(measure(candidate.model, p, candidate.units)[2].sqrt()) for p in parts)

    if baseline.score < trained.score or not baseline.validation.probed:
        return baseline.score < trained.score
    plain = slowest(baseline)
    learned = slowest(trained)
    is_no_faster = plain < 1 and learned > max(_SLOW, _CLEARLY * plain)
    return baseline.budget.group.broadcast(float(is_no_faster)) > 0


def regress_frozen(
    training: Dataset, held: Dataset, units: Normalisation, budget: Budget
) -> Frozen:
    """Return the linear model in which a site sees its neighbours, for data that has no probes."""
    domain = units.domain
    x = training.x
    rows, columns = domain._within(1).nonzero()
    gain = domain._spread(units.y_scale / units.x_scale * units.rotation.diagonal().sgn())
    values = (rows == columns) * gain.where(gain != 0, 1).cpu().double().numpy(force=True)[rows]
    matrix = csr_array((values, (rows, columns)), (domain.n, domain.n))
    start = Frozen(matrix, x.mean(0), training.y.mean(0), training.context.mean(0))
    first = Candidate("", Chain(frozen_layer(start, units)), units, None, held, budget)
    layer: Any = corrected(first, training, [polynomial.linear]).model[0]
    slopes, *places = (
        t.numpy(force=True) for t in (layer.slopes.cpu().double(), layer.rows, layer.columns)
    )
    return start._replace(matrix=csr_array((slopes, places), matrix.shape), value=layer.value)


def corrected(candidate: Candidate, data: Dataset, kinds: Sequence[Terms] = ()) -> Candidate:
    """Return the candidate with the best correction by least squares, if it is one `GraphLayer`."""
    layer = candidate.model[0]
    best = candidate
    least = candidate.score
    if len(candidate.model) > 1 or not isinstance(layer, GraphLayer):
        return candidate
    every = (
        polynomial.linear,
        polynomial.quadratic_pairs,
        polynomial.cubic_pairs,
        polynomial.quadratic,
    )
    for terms in kinds or every:
        is_linear = terms is polynomial.linear
        word = "averaged" if is_linear else "polynomial"
        handicap = 0.0 if is_linear else _WORTHWHILE
        for other in polynomial.corrections(layer, data, terms):
            successor = candidate.continue_with(Chain(other), f"{candidate.name}, {word}")
            if successor.score + handicap < least:
                best = successor
                least = successor.score + handicap
    return best
