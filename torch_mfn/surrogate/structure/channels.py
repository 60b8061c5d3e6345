"""Finding from the values alone how many channels a flat vector interleaves."""

import torch
from torch import Tensor

from torch_mfn.precision import in_double

# The most interleaved fields that are looked for.
_MOST_CHANNELS = 8


def count_channels(x: Tensor, y: Tensor) -> int:
    """Return the least stride at which `(samples, n)` fields are far more alike than side by side.

    Likeness is judged by each position's mean, spread and correlation with the outputs beside it.
    """
    samples, n = x.shape
    if samples < 16:
        return 1
    x = in_double(x)
    y = in_double(y)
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
