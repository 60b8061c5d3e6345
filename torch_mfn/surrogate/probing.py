"""Sampling a residual: its value at each input, and its response to three small probes.

Typical inputs are smooth, so their values say nothing about rough directions, which the
corrections of `root` must get right too. The probes are white, smoothed white, and a difference of
two inputs. A few are single spikes instead, which show how far a site reaches.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..newton.blackbox import call_residual
from .data import Data
from .units import spread

_SPIKES = 6


class Sampled(NamedTuple):
    data: Data
    structure: str
    evaluations: int


def sample(residual: Callable[..., Any], inputs: Tensor, channels: int) -> Sampled:
    """The data of the inputs where the residual is finite, and the structure that it shows."""
    y = call_residual(residual, inputs, None)
    good = _require_some(y.isfinite().all(1))
    x, y = inputs[good], y[good]
    dx, spikes = _directions(x, channels)
    # Far enough to clear rounding and a simulator's own noise, near enough to be linear.
    length = 1e-3 if x.dtype == torch.float64 else 1e-2
    points = x[:, None] + length * dx
    dy = torch.stack([call_residual(residual, point, None) - y for point in points.unbind(1)], 1)
    data = Data(x, y, (points - x[:, None]) / length, dy / length, torch.ones_like(x))
    data = data.take(_require_some(dy.isfinite().flatten(1).all(1)))
    if data.samples < len(inputs):
        warnings.warn(
            f"The residual gave NaN or infinity at or beside {len(inputs) - data.samples} of "
            f"{len(inputs)} inputs, which are left out.",
            stacklevel=3,
        )
    structure = _structure(dy[:spikes, 1].unflatten(1, (-1, channels)))
    return Sampled(data, structure, len(inputs) + dy.shape[1] * len(x))


def _require_some(good: Tensor) -> Tensor:
    if not good.any():
        raise ValueError(
            "The residual gave NaN or infinity at or beside every input. "
            "Check that x lies inside its domain."
        )
    return good


def _directions(x: Tensor, channels: int) -> tuple[Tensor, int]:
    samples, sites = len(x), x.shape[1] // channels
    white, smoothed = torch.randn(2, samples, channels, sites, dtype=x.dtype).to(x.device)
    for width in (5, 3):
        smoothed = avg_pool1d(torch.nn.functional.pad(smoothed, (width // 2,) * 2), width, 1)
    spikes = min(_SPIKES, samples) // 3 * 3
    smoothed[:spikes] = 0
    for i in range(spikes):
        smoothed[i, :, (0, sites // 2, -1)[i % 3]] = 1
    scale = spread(x, channels)[1].expand(sites, channels).flatten()
    white, smoothed = (noise.mT.flatten(1) for noise in (white, smoothed))
    # The sliver of noise leaves a direction where two inputs are equal.
    difference = (x - x.roll(1, 0)) / scale + 1e-6 * white
    directions = torch.stack([white, smoothed, difference], 1)
    return scale * directions / directions.square().mean(-1, keepdim=True).sqrt(), spikes


def _structure(responses: Tensor) -> str:
    """From `(spikes, sites, channels)` responses to the first, middle and last site by turns."""
    sizes, half = responses.nan_to_num(0, 0, 0).abs().sum(-1), responses.shape[1] // 2
    if not len(sizes) or half < 4:
        return "auto"
    first, middle, last = (sizes[i::3].sum(0) for i in range(3))
    for response in (first, last.flip(0)):
        if response[-2:].sum() > 10 * response[half : half + 2].sum() + 1e-4 * response.max():
            return "periodic"
    return "causal" if middle[:half].sum() < 1e-4 * middle[half + 1 :].sum() else "banded"
