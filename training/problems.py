"""Stand-ins for an expensive simulator. The library sees each only as a function to call.

The field is zero past both ends. The spacing is the same for every n, so a larger n, which must be
a multiple of 64, is a longer domain.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

SPACING = 1 / 65


def random_field(count: int, n: int, generator: torch.Generator) -> Tensor:
    """Sums of sines with normal weights, six for every 64 sites, that fall with the frequency."""
    ratio = n // 64
    modes = torch.arange(1, 6 * ratio + 1, dtype=torch.float64)
    sines = torch.sin(math.pi * modes[:, None] * torch.arange(1, n + 1) / (n + 1))
    weights = torch.randn(count, len(modes), dtype=torch.float64, generator=generator)
    return weights / (math.sqrt(ratio) * (modes / ratio).ceil()) @ sines


def burgers(start: Tensor) -> Tensor:
    """Viscous Burgers after time 0.1, by 200 explicit midpoint steps, in NumPy."""
    u = start.numpy(force=True)
    padded = np.zeros((*u.shape[:-1], u.shape[-1] + 2), u.dtype)
    left, inner, right = padded[..., :-2], padded[..., 1:-1], padded[..., 2:]

    def rate(u: np.ndarray) -> np.ndarray:
        inner[...] = u
        sides = left + right
        return 0.002 / SPACING**2 * (sides - 2 * u) - (sides + u) * (right - left) / (6 * SPACING)

    step = 0.1 / 200
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(200):
            u = u + step * rate(u + step / 2 * rate(u))
    return torch.from_numpy(u).to(start.device)


def radiation(u: Tensor) -> Tensor:
    """The source that holds a temperature against conduction and non-local radiative exchange."""
    padded = pad(u, (1, 1))
    conductivity = 0.2 + (1 + (padded[..., 1:] + padded[..., :-1]) / 2) ** 2
    flux = conductivity * padded.diff() / SPACING
    emission = (1 + u) ** 4 - 1
    sites = torch.arange(u.shape[-1], dtype=u.dtype, device=u.device)
    exchange = 5 * SPACING * torch.exp(-10 * SPACING * (sites[:, None] - sites).abs())
    return (-0.02 * flux.diff() / SPACING + emission - 0.9 * emission @ exchange) / 4


class Problem(NamedTuple):
    """A residual, and the map from a random field to one of its typical inputs."""

    residual: Callable[[Tensor], Tensor]
    shape: Callable[[Tensor], Tensor]

    def inputs(self, count: int, seed: int, n: int = 64) -> Tensor:
        return self.shape(random_field(count, n, torch.Generator().manual_seed(seed)))


PROBLEMS = {
    "burgers": Problem(burgers, lambda g: 0.35 * g),
    "radiation": Problem(
        radiation, lambda g: 1.6 * torch.sigmoid(2 * g - 0.4) - 1.6 / (1 + math.exp(0.4))
    ),
}
