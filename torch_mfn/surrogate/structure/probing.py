"""Sampling a residual: its value at each input, and its response to three small probes.

Typical inputs are smooth, so their values say nothing about rough directions, which the
corrections of `root` must get right too. The probes are white, smoothed white, and a difference of
two inputs. A few are single spikes instead, which show how far a site reaches.
"""

import warnings

import torch
from torch import Tensor

from torch_mfn.domain import Domain, Line
from torch_mfn.simulator.sampling import Evaluate
from torch_mfn.surrogate.dataset import Dataset, probe_length

from .normalisation import centre_and_scale

# The probes that change a single site, and so show how far it reaches.
_SPIKES = 12


class NoSamplesError(ValueError):
    """The residual was finite at none of the inputs."""


def sample(
    evaluate: Evaluate,
    inputs: Tensor,
    y: Tensor,
    context: Tensor,
    domain: Domain,
    length: float | None = None,
) -> tuple[Dataset, str]:
    """Evaluate the probes of the inputs whose values `y` are finite.

    Returns:
        The data, and for a line the structure that the spikes show, or else "auto".
    """
    good = require_some(y.isfinite().all(1))
    dx, spikes = _directions(inputs, good, domain)
    x, y, dx, context, spikes = (field[good] for field in (inputs, y, dx, context, spikes))
    length = length or probe_length(x.dtype)
    points = x[:, None] + length * dx
    dy = torch.stack([evaluate(point, context) - y for point in points.unbind(1)], 1)
    data = Dataset(x, y, (points - x[:, None]) / length, dy / length, torch.ones_like(x), context)
    good = require_some(dy.isfinite().flatten(1).all(1))
    data = data.take(good)
    spikes = spikes[good]
    if data.samples < len(inputs):
        warnings.warn(
            f"The residual failed, or gave NaN or infinity, at or beside "
            f"{len(inputs) - data.samples} of {len(inputs)} inputs, which are left out.",
            stacklevel=4,
        )
    structure = _structure(domain._field(data.dy[:, 1]), spikes)
    return data, structure


def require_some(good: Tensor) -> Tensor:
    """Return which inputs are good, and raise if none is."""
    if not good.any():
        raise NoSamplesError(
            "The residual gave NaN or infinity at or beside every input. "
            "Check that x lies inside its domain."
        )
    return good


def _directions(x: Tensor, good: Tensor, domain: Domain) -> tuple[Tensor, Tensor]:
    """Return the probes, and 0, 1 or 2 where one is a spike at the first, middle or last site.

    They are drawn for the inputs that failed too, and their scale is rounded. So if a resumed run
    meets one failure less, nearly all its probes are still those whose values it has kept.
    """
    noise = torch.randn(2, len(x), domain.channels, domain.sites, dtype=x.dtype).to(x.device).mT
    white = noise[0]
    smoothed = domain._smoothed(noise[1])
    spikes = torch.full((len(x),), -1, device=x.device)
    for i in range(min(_SPIKES, len(x)) if isinstance(domain, Line) else 0):
        smoothed[i] = 0
        spikes[i] = i % 3
        smoothed[i, (0, domain.sites // 2, -1)[i % 3]] = 1
    scale = domain._spread(centre_and_scale(x[good], domain)[1])
    scale = ((8 * scale.log2()).round() / 8).exp2()
    white = white.flatten(1)
    smoothed = smoothed.flatten(1)
    # The sliver of noise leaves a direction where two inputs are equal.
    difference = 1e-6 * white
    difference[good] += (x[good] - x[good].roll(1, 0)) / scale
    directions = torch.stack([white, smoothed, difference], 1)
    return scale * directions / directions.square().mean(-1, keepdim=True).sqrt(), spikes


def _structure(responses: Tensor, spikes: Tensor) -> str:
    """Name the structure that the `(samples, sites, channels)` responses to the spikes show."""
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
