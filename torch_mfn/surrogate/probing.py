"""Sampling a residual: its value at each input, and its response to three small probes.

Typical inputs are smooth, so their values say nothing about rough directions, which the
corrections of `root` must get right too. The probes are white, smoothed white, and a difference of
two inputs. A few are single spikes instead, which show how far a site reaches.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from .data import Data, probe_length
from .layout import count_channels
from .units import spread

_SPIKES = 12

Evaluate = Callable[[Tensor, Tensor], Tensor]


class Sampled(NamedTuple):
    data: Data
    structure: str
    channels: int
    evaluations: int


def sample(evaluate: Evaluate, inputs: Tensor, context: Tensor, channels: int) -> Sampled:
    """The data of the inputs where the residual is finite, and the structure that it shows."""
    y = evaluate(inputs, context)
    good = _require_some(y.isfinite().all(1))
    channels = count_channels(inputs[good], y[good]) if channels == 1 else channels
    dx, spikes = _directions(inputs, good, channels)
    x, y, dx, context, spikes = (field[good] for field in (inputs, y, dx, context, spikes))
    length = probe_length(x.dtype)
    points = x[:, None] + length * dx
    dy = torch.stack([evaluate(point, context) - y for point in points.unbind(1)], 1)
    data = Data(x, y, (points - x[:, None]) / length, dy / length, torch.ones_like(x), context)
    good = _require_some(dy.isfinite().flatten(1).all(1))
    data, spikes = data.take(good), spikes[good]
    if data.samples < len(inputs):
        warnings.warn(
            f"The residual failed, or gave NaN or infinity, at or beside "
            f"{len(inputs) - data.samples} of {len(inputs)} inputs, which are left out.",
            stacklevel=4,
        )
    structure = _structure(data.dy[:, 1].unflatten(1, (-1, channels)), spikes)
    return Sampled(data, structure, channels, len(inputs) + dy.shape[1] * len(x))


def _require_some(good: Tensor) -> Tensor:
    if not good.any():
        raise ValueError(
            "The residual gave NaN or infinity at or beside every input. "
            "Check that x lies inside its domain."
        )
    return good


def _directions(x: Tensor, good: Tensor, channels: int) -> tuple[Tensor, Tensor]:
    """The probes, and for each sample 0, 1 or 2 for a spike at the first, middle or last site.

    They are drawn for the inputs that failed too, and their scale is rounded. So if a resumed run
    meets one failure less, nearly all its probes are still those whose values it has kept.
    """
    samples, sites = len(x), x.shape[1] // channels
    white, smoothed = torch.randn(2, samples, channels, sites, dtype=x.dtype).to(x.device)
    for width in (5, 3):
        smoothed = avg_pool1d(torch.nn.functional.pad(smoothed, (width // 2,) * 2), width, 1)
    spikes = torch.full((samples,), -1, device=x.device)
    for i in range(min(_SPIKES, samples)):
        smoothed[i], spikes[i] = 0, i % 3
        smoothed[i, :, (0, sites // 2, -1)[i % 3]] = 1
    scale = spread(x[good], channels)[1].expand(sites, channels).flatten()
    scale = ((8 * scale.log2()).round() / 8).exp2()
    white, smoothed = (noise.mT.flatten(1) for noise in (white, smoothed))
    # The sliver of noise leaves a direction where two inputs are equal.
    difference = 1e-6 * white
    difference[good] += (x[good] - x[good].roll(1, 0)) / scale
    directions = torch.stack([white, smoothed, difference], 1)
    return scale * directions / directions.square().mean(-1, keepdim=True).sqrt(), spikes


def _structure(responses: Tensor, spikes: Tensor) -> str:
    """From `(samples, sites, channels)` responses."""
    sizes = (responses / responses.abs().amax((0, 1))).nan_to_num(0).abs().sum(-1)
    half = responses.shape[1] // 2
    if half < 4 or not all((spikes == i).any() for i in range(3)):
        return "auto"
    first, middle, last = (sizes[spikes == i].sum(0) for i in range(3))
    if middle[:half].sum() + last[:-1].sum() < 1e-4 * middle[half + 1 :].sum():
        return "causal"
    # On a line a response fades towards the far end, and on a ring it comes back there.
    for response in (first, last.flip(0)):
        _, between, far = (part.max() for part in response.tensor_split(3))
        if far > 2 * between + 1e-4 * response.max():
            return "periodic"
    return "banded"
