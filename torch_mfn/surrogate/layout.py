"""What the values alone show: how many channels are interleaved, and how to read a context."""

import torch
from torch import Tensor

from ..layers.context import Encoding, compress

_MOST_CHANNELS = 8
# On a shorter field, a context of as many numbers is more likely scalars.
_LEAST_SITES = 8
# Positive parameters that span this ratio are read on a logarithmic scale.
_DECADE = 8.0


def count_channels(x: Tensor, y: Tensor) -> int:
    """The least stride at which `(samples, n)` fields are far more alike than side by side."""
    samples, n = x.shape
    if samples < 16:
        return 1
    x, y = x.double(), y.double()
    u, v = ((values - values.mean(0)) / values.std(0).clamp(min=1e-300) for values in (x, y))
    couplings = [(u * v.roll(shift, 1)).mean(0) for shift in (-1, 0, 1)]
    sizes = [values.std(0).clamp(min=1e-300).log() for values in (x, y)]
    centres = [values.mean(0) / values.std(0).mean().clamp(min=1e-300) for values in (x, y)]
    profiles = torch.stack(couplings + sizes + centres)

    def change(stride: int) -> Tensor:
        return (profiles[:, stride:] - profiles[:, :-stride]).abs().quantile(0.7, 1)

    def likeness(stride: int) -> float:
        return float((u[:, stride:] * u[:, :-stride]).mean().abs())

    for stride in range(2, min(_MOST_CHANNELS, n // 8) + 1):
        alternates = (change(1) > 4 * change(stride) + 2 / samples**0.5).any()
        if n % stride == 0 and (alternates or likeness(stride) > 0.5 + likeness(1)):
            return stride
    return 1


def split_context(context: Tensor, sites: int) -> tuple[Tensor, Tensor]:
    """The columns of as many whole fields as fit, and the rest, which are scalars."""
    length = context.shape[1] // sites * sites if sites >= _LEAST_SITES else 0
    return context[:, :length], context[:, length:]


def read_context(context: Tensor, sites: int) -> Encoding:
    """With units that bring each field and each scalar to numbers near 1."""
    fields, scalars = split_context(context, sites)
    encoding, units = Encoding(scalars.shape[1], fields.shape[1] // sites), []
    for part in encoding.split(context.double()):
        for values in part.unbind(-1):
            low, high = values.min(), values.max()
            knee = low * ((low > 0) & (high > _DECADE * low))
            values = compress(values, knee)
            scale = float(values.std(correction=0)) if high > low else 1.0
            units.append((float(knee), float(values.mean()), scale))
    return encoding._replace(units=tuple(units))
