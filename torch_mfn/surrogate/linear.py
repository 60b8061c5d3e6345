"""The best linear banded model: how far a site reaches, and whether all sites are alike.

Each site's row is a small least-squares problem on the window around it. The normal equations of
every window, of every reach, are read from one table of lagged products.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import torch
from torch.nn.functional import pad

from ..layers import Filter, Layer, base
from ..newton import Inverse
from .data import Data

# Limits on the numbers in all sites' normal equations, and on the sites that a window reaches.
_MOST_NUMBERS, _MOST_REACH = 2**20, 128
# A model with more weights must lower the error by this factor.
_WORTHWHILE = 0.95
_SLACK = 2.0
_RIDGES = (1e-10, 1e-5, 1e-2)


class Form(NamedTuple):
    """`inverse` says that it is the inverse map which is banded, as for a smoothing."""

    reach: int
    varying: bool
    inverse: bool
    ridge: float


def blank(form: Form, structure: str, channels: int, sites: int) -> Layer:
    """The identity, in a layer of this form."""
    before, after = _extent(form.reach, structure)
    periodic, sized = structure == "periodic", sites if form.varying else None
    layer = Filter(before, after, channels=channels, periodic=periodic, sites=sized)
    # Weights for every site would be too many for the optimiser, so least squares alone sets them.
    layer.weight.requires_grad_(not form.varying)
    return Inverse(layer) if form.inverse else layer


def _extent(reach: int, structure: str) -> tuple[int, int]:
    return reach, 0 if structure == "causal" else reach


class _Regression:
    """Of each site's output on the window of inputs around it, or with `inverse` the reverse."""

    def __init__(self, data: Data, structure: str, channels: int, most: int, inverse: bool) -> None:
        self.channels, self.structure, self.most = channels, structure, most
        sides = [(data.x, data.dx), (data.y, data.dy)][:: -1 if inverse else 1]
        self.means = [values.mean(0) for values, _ in sides]
        source, target = (
            torch.cat([(values - values.mean(0))[:, None], changes], 1).flatten(0, 1).double()
            for values, changes in sides
        )
        # What no linear model explains grows with the response, so a small one says more.
        sizes = target.norm(dim=1, keepdim=True)
        sizes = sizes.clamp(min=1e-3 * float(sizes.mean()) + 1e-300)
        source, target = source / sizes, (target / sizes).unflatten(1, (-1, channels))

        n, (before, after) = source.shape[1], _extent(most, structure)
        taps = (before + after + 1) * channels
        if structure == "periodic":
            places = torch.arange(-before * channels, n + 2 * taps, device=source.device)
            padded = source[:, places % n]
        else:
            padded = pad(source, (before * channels, 2 * taps))
        lagged = [(padded[:, : n + taps] * padded[:, d : d + n + taps]).sum(0) for d in range(taps)]
        crossed = [(padded[:, t : t + n : channels, None] * target).sum(0) for t in range(taps)]
        self.lagged, self.crossed = torch.stack(lagged), torch.stack(crossed, 1)

    def solve(self, form: Form) -> Layer:
        """The ridge pulls towards the identity, which decides where the data does not."""
        channels, sites, device = self.channels, len(self.crossed), self.crossed.device
        before, after = _extent(form.reach, self.structure)
        taps = torch.arange((before + after + 1) * channels, device=device)
        taps += (self.most - before) * channels
        # For each site, or for their mean: the products by their lag and their first tap.
        lagged = self.lagged.unfold(1, len(self.lagged), channels)[:, :sites].transpose(0, 1)
        crossed = self.crossed[:, taps]
        if not form.varying:
            lagged, crossed = lagged.mean(0, keepdim=True), crossed.mean(0, keepdim=True)
        gram = lagged[:, (taps[:, None] - taps).abs(), taps[:, None].minimum(taps)]
        pull = form.ridge * gram.diagonal(0, 1, 2).mean() * torch.eye(len(taps)).to(gram)
        own = pull[:, before * channels : (before + 1) * channels]
        blocks = torch.linalg.solve_ex(gram + pull, crossed + own).result.mT

        result: Any = blank(form, self.structure, channels, sites).to(self.means[0])
        layer = result.layer if form.inverse else result
        layer.weight[:, :-channels] = blocks.flatten(1)
        offset = (self.means[1] - layer(self.means[0])).view(sites, channels)
        layer.weight[:, -channels:] = offset if form.varying else offset.mean(0)
        return result


@torch.no_grad()
def fit_form(data: Data, form: Form, structure: str, channels: int) -> Layer:
    return _Regression(data, structure, channels, form.reach, form.inverse).solve(form)


@torch.no_grad()
def best_form(
    training: Data, validation: Data, structure: str, channels: int, may_vary: bool
) -> tuple[Form | None, float]:
    """The simplest form whose inverse does about as well as any, if any has one, and that error."""
    sites = training.x.shape[1] // channels
    most = int((_MOST_NUMBERS / sites) ** 0.5) // (channels * (1 if structure == "causal" else 2))
    most = min(max(most, 8), _MOST_REACH, sites // 2 if structure == "periodic" else sites - 1)
    reaches = sorted({0, most, *(2**k for k in range(most.bit_length()))})
    variations = (False, True) if may_vary and sites > 1 else (False,)
    ridges = _RIDGES[:1] if training.probed else _RIDGES
    errors: dict[Form, float] = {}
    for inverse in (False, True):
        regression = _Regression(training, structure, channels, most, inverse)
        best, least = None, math.inf
        for varying, reach in product(variations, reaches):
            for ridge in ridges:
                form = Form(reach, varying, inverse, ridge)
                if (error := _error(regression.solve(form), validation)) < _WORTHWHILE * least:
                    best, least = form, error
        errors |= {best: least} if best else {}
    # Regressing x on y makes this very error least, so a fair test gives the other way some slack.
    least = min(errors.values(), default=math.inf)
    good = [form for form, error in errors.items() if error <= _SLACK * least]
    return min(good, key=lambda form: (form.reach, form.inverse), default=None), least


def _error(layer: Layer, data: Data) -> float:
    """The error of the inverse, on the values and the probes alike."""
    value, jacobian = base.linearize(layer, data.x, None)
    sides = torch.cat([(data.y - value)[:, None], data.dy], 1)
    missed = jacobian._solve(sides, False)[0] - pad(data.dx, (0, 0, 1, 0))
    return float((missed * data.counted[:, None]).square().mean().sqrt().nan_to_num(torch.inf))
