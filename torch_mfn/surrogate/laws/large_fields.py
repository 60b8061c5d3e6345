"""What `fit` does on a large grid or mesh: it fits a law, whose cost hardly grows with n."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_mfn.domain import Domain, Graph, Grid
from torch_mfn.layers import Chain
from torch_mfn.layers.learned.edges import Edges
from torch_mfn.modes import untracked
from torch_mfn.simulator.sampling import Evaluate
from torch_mfn.surrogate.dataset import Dataset, probe_length
from torch_mfn.surrogate.training.budget import Budget

from . import medium
from .evaluations import Evaluations
from .inference import MOST_SCALARS, POOR_FIT, Inference, suits

# From so many unknowns on, a step of BFGS through a whole field takes seconds.
LARGE = 2**13
# The samples that a law is fitted to, if they have probes.
_PROBED = 3
# The same if they have none, and so show less.
_MEASURED = 16
# The part of the time that is kept for the validation.
_RESERVE = 0.1


def takes_a_law(domain: Domain, context: Tensor) -> bool:
    """Return whether `fit` gives a law for this domain and context, in place of a chain."""
    is_field = isinstance(domain, Graph) or (isinstance(domain, Grid) and len(domain.sizes) > 1)
    return is_field and domain.n >= LARGE and context.shape[1] <= MOST_SCALARS and suits(domain)


def probe_medium(evaluate: Evaluate, data: Dataset, domain: Domain, seed: int) -> Dataset:
    """Return a sample at the uniform state in the midst of the data, with probes of the medium."""
    fields = domain._field(data.x).flatten(0, 1)
    x = domain._spread(fields.mean(0))[None]
    directions = medium.probes(Edges(domain), np.random.default_rng(seed % 2**63))
    length = probe_length(x.dtype)
    points = x + length * domain._spread(fields.std(0)) * torch.from_numpy(directions).to(x)
    context = data.context.mean(0, True)
    values = evaluate(torch.cat([x, points]), context.expand(1 + len(points), -1))
    dx = (points - x)[None] / length
    dy = (values[1:] - values[:1])[None] / length
    return Dataset(x, values[:1], dx, dy, torch.ones_like(x), context)


def fit_law(
    data: Dataset, probed: Dataset | None, domain: Domain, uniform: bool, budget: Budget
) -> Chain:
    """Return the better of a residual and a time stepper, with its report.

    Args:
        data: The samples, of which one is held out.
        probed: The sample that `probe_medium` gave, if there is a residual.
        domain: Their domain.
        uniform: Whether the law must be the same at every site.
        budget: The limits on both fits together.
    """
    data = data.take(torch.randperm(data.samples))
    count = min(_PROBED if data.probed else _MEASURED, max(data.samples - 1, 1))
    has_medium = probed is not None and bool(probed.dy.isfinite().all())
    parts = [probed] if probed and has_medium else []
    training = _as_evaluations([*parts, data.take(slice(count))])
    if not (uniform and isinstance(domain, Grid)):
        if parts:
            training = training._replace(probes=parts[0].dx.shape[1])
        elif not data.probed:
            training = training._replace(probes=training.pairs.shape[1])
    held = _as_evaluations([data.take(slice(-1 if data.probed else -2, None))])

    edges = Edges(domain)
    random = np.random.default_rng(int(torch.randint(2**62, ())))
    budget.seconds *= 1 - _RESERVE
    fits = []
    with untracked():
        # The residual comes first, as it is the quicker to fit by far.
        for is_flow in (False, True):
            inference = Inference(edges, training, is_flow, budget, random)
            fits.append((inference, inference.run()))
            if inference.misfit < np.inf:
                inference.validate(held.of_secants(slice(1)))
            if inference.misfit < POOR_FIT:
                break
    best, model = min(fits, key=lambda pair: pair[0].misfit)
    if best.misfit == np.inf:
        raise ValueError(
            f"No law could be fitted to {domain.n:,} unknowns within the limit. Give more "
            "seconds or steps, and at least three samples that differ."
        )
    chain = Chain(model).to(data.x)
    report = replace(
        best.report(), training_samples=count, validation_samples=int(data.samples > 1)
    )
    chain.report = report if data.probed else replace(report, contraction=None)
    return chain


def _as_evaluations(parts: list[Dataset]) -> Evaluations:
    """Return the samples with a secant along each probe, and one from the first to each other."""
    x: list[Tensor] = []
    y: list[Tensor] = []
    context: list[Tensor] = []
    pairs = []
    between = []
    for data in parts:
        length = probe_length(data.x.dtype)
        first = len(x)
        for sample in zip(*(field.to("cpu", torch.float64) for field in data), strict=True):
            point, value, dx, dy, _, parameters = sample
            start = len(x)
            x += [point, *(point + length * dx)]
            y += [value, *(value + length * dy)]
            context += [parameters] * (1 + len(dx))
            pairs += [(start, end) for end in range(start + 1, len(x))]
            if start > first and (not data.probed or parameters.equal(context[first])):
                between.append((first, start))
    # The last secant is the one that judges a law with no medium, so it is a probe if any is.
    pairs[-1:-1] = between
    if not pairs:
        raise ValueError("A law is fitted to differences, so give at least three samples.")
    return Evaluations(torch.stack(x), torch.stack(y), torch.stack(context), torch.tensor(pairs).mT)
