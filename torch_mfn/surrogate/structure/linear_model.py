"""The best linear banded model: how far a site reaches, and whether all sites are alike.

Each site's row is a small least-squares problem on the window around it. The normal equations of
every window, of every reach, are read from one table of lagged products.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import torch
from torch.nn.functional import pad

from torch_mfn.domain import Line
from torch_mfn.kernels.patterns import padded
from torch_mfn.layers import Filter, Layer, base
from torch_mfn.newton import Inverse
from torch_mfn.precision import in_double
from torch_mfn.surrogate.dataset import Dataset

# The limit on the numbers in all sites' normal equations.
_MOST_NUMBERS = 2**20
# The limit on the sites that a window reaches.
_MOST_REACH = 128
# A model with more weights must lower the error by this factor.
_WORTHWHILE = 0.95
# A model is as good as the best if its error is within this factor.
_SLACK = 2.0
# The ridges that validation chooses among. Probes have no noise, and get the first.
_RIDGES = (1e-10, 1e-5, 1e-2)


class FilterShape(NamedTuple):
    """The form of a linear model.

    Attributes:
        reach: How many neighbours a site sees in each direction.
        varying: Whether each site has weights of its own.
        inverse: Whether it is the inverse map that is banded, as it is for a smoothing.
        ridge: How hard least squares is pulled towards the identity.
    """

    reach: int
    varying: bool
    inverse: bool
    ridge: float


def identity_filter(shape: FilterShape, domain: Line) -> Layer:
    """Return the identity, as a layer of this shape."""
    options: dict[str, Any] = {"channels": domain.channels, "periodic": domain.periodic}
    layer = Filter(
        *domain.extent(shape.reach), sites=domain.sites if shape.varying else None, **options
    )
    # Weights for every site would be too many for the optimiser, so least squares alone sets them.
    layer.weight.requires_grad_(not shape.varying)
    return Inverse(layer) if shape.inverse else layer


class _Regression:
    """The regression of each site's output on the inputs around it, or the reverse."""

    def __init__(self, data: Dataset, domain: Line, most: int, inverse: bool) -> None:
        self.domain = domain
        self.most = most
        channels = domain.channels
        sides = [(data.x, data.dx), (data.y, data.dy)][:: -1 if inverse else 1]
        self.means = [values.mean(0) for values, _ in sides]
        source, target = (
            in_double(torch.cat([(values - values.mean(0))[:, None], changes], 1).flatten(0, 1))
            for values, changes in sides
        )
        # What no linear model explains grows with the response, so a small one says more.
        sizes = target.norm(dim=1, keepdim=True)
        sizes = sizes.clamp(min=1e-3 * float(sizes.mean()) + 1e-300)
        source = source / sizes
        target = domain._field(target / sizes)

        n = domain.n
        before, after = domain.extent(most)
        taps = (before + after + 1) * channels
        line = padded(source, before * channels, 2 * taps, domain.periodic)
        lagged = [(line[:, : n + taps] * line[:, d : d + n + taps]).sum(0) for d in range(taps)]
        crossed = [(line[:, t : t + n : channels, None] * target).sum(0) for t in range(taps)]
        self.lagged = torch.stack(lagged)
        self.crossed = torch.stack(crossed, 1)

    def solve(self, shape: FilterShape) -> Layer:
        """Return the model. Where the data does not decide, the ridge makes it the identity."""
        channels = self.domain.channels
        sites = self.domain.sites
        device = self.crossed.device
        before, after = self.domain.extent(shape.reach)
        taps = torch.arange((before + after + 1) * channels, device=device)
        taps += (self.most - before) * channels
        # For each site, or for their mean: the products by their lag and their first tap.
        lagged = self.lagged.unfold(1, len(self.lagged), channels)[:, :sites].transpose(0, 1)
        crossed = self.crossed[:, taps]
        if not shape.varying:
            lagged = lagged.mean(0, keepdim=True)
            crossed = crossed.mean(0, keepdim=True)
        gram = lagged[:, (taps[:, None] - taps).abs(), taps[:, None].minimum(taps)]
        pull = shape.ridge * gram.diagonal(0, 1, 2).mean() * torch.eye(len(taps)).to(gram)
        centre = pull[:, before * channels : (before + 1) * channels]
        blocks = torch.linalg.solve_ex(gram + pull, crossed + centre).result.mT

        result: Any = identity_filter(shape, self.domain).to(self.means[0])
        layer = result.layer if shape.inverse else result
        layer.weight[:, :-channels] = blocks.flatten(1).to(layer.weight)
        offset = (self.means[1] - layer(self.means[0])).view(sites, channels)
        layer.weight[:, -channels:] = offset if shape.varying else offset.mean(0)
        return result


@torch.no_grad()
def fit_filter(data: Dataset, shape: FilterShape, domain: Line) -> Layer:
    """Return the linear model of this shape that fits the values and the probes best."""
    return _Regression(data, domain, shape.reach, shape.inverse).solve(shape)


@torch.no_grad()
def best_filter_shape(
    training: Dataset, validation: Dataset, domain: Line, may_vary: bool
) -> tuple[FilterShape | None, float]:
    """Return the simplest shape whose inverse does about as well as any, and that least error.

    The shape is None if no linear model has an inverse.
    """
    sites = domain.sites
    most = int((_MOST_NUMBERS / sites) ** 0.5) // (domain.channels * sum(domain.extent(1)))
    most = min(max(most, 8), _MOST_REACH, sites // 2 if domain.periodic else sites - 1)
    reaches = sorted({0, most, *(2**k for k in range(most.bit_length()))})
    variations = (False, True) if may_vary and sites > 1 else (False,)
    ridges = _RIDGES[:1] if training.probed else _RIDGES
    errors: dict[FilterShape, float] = {}
    for inverse in (False, True):
        regression = _Regression(training, domain, most, inverse)
        best = None
        least = math.inf
        for varying, reach in product(variations, reaches):
            for ridge in ridges:
                shape = FilterShape(reach, varying, inverse, ridge)
                error = _error(regression.solve(shape), validation)
                if error < _WORTHWHILE * least:
                    best = shape
                    least = error
        errors |= {best: least} if best else {}
    # Regressing x on y makes this very error least, so a fair test gives the other way some slack.
    least = min(errors.values(), default=math.inf)
    good = [shape for shape, error in errors.items() if error <= _SLACK * least]
    return min(good, key=lambda shape: (shape.reach, shape.inverse), default=None), least


def _error(layer: Layer, data: Dataset) -> float:
    """Return the error of the layer's inverse, on the values and the probes alike."""
    value, jacobian = base.linearize(layer, data.x, None)
    sides = torch.cat([(data.y - value)[:, None], data.dy], 1)
    missed = jacobian._solve(sides, False)[0] - pad(data.dx, (0, 0, 1, 0))
    return float((missed * data.mask[:, None]).square().mean().sqrt().nan_to_num(torch.inf))
