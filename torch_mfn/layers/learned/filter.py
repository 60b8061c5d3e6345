"""A linear layer with any band, whose weights `fit` takes from least squares."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_mfn.checks import as_count, check_state, optional_count
from torch_mfn.linalg import Band, Jacobian
from torch_mfn.linalg.dense import Dense

from .network import LearnedLayer

# Up to this n, one matrix for all samples is faster full.
_SMALL = 128
# So it is up to this many times the band's width.
_WIDE = 4


class Filter(LearnedLayer):
    """The affine map `A @ x + offset`, in which a site sees `lower` earlier and `upper` later ones.

    Unlike the other learned layers it need not be diagonally dominant, so it can shift,
    differentiate or mix the field at will. Each row of `weight` holds a site's `(channels, taps)`
    block of A, and then its offsets.
    """

    _is_affine = True

    def __init__(
        self,
        lower: int,
        upper: int,
        *,
        channels: int = 1,
        periodic: bool = False,
        sites: int | None = None,
    ) -> None:
        super().__init__()
        self.lower = as_count("lower", lower)
        self.upper = as_count("upper", upper)
        self.channels = as_count("channels", channels, 1)
        self.periodic = bool(periodic)
        self.sites = optional_count("sites", sites)
        around = self.lower * self.channels, self.upper * self.channels
        identity = pad(pad(torch.eye(self.channels), around).flatten(), (0, self.channels))
        self.weight = nn.Parameter(identity.repeat(self.sites or 1, 1))

    @property
    def _arguments(self) -> dict[str, Any]:  # type: ignore[override]
        names = ("lower", "upper", "channels", "periodic", "sites")
        return {name: getattr(self, name) for name in names}

    def _parts(self, x: Tensor) -> tuple[Jacobian, Tensor]:
        """Return the matrix, which all samples share, and the offset."""
        check_state("x", x)
        self._check_input(x)
        n = x.shape[-1]
        channels = self.channels
        blocks, offset = self.weight.expand(n // channels, -1).tensor_split([-channels], 1)
        lines = blocks.unflatten(1, (channels, -1)).unbind(1)
        rows = [pad(line, (channels - 1 - c, c)) for c, line in enumerate(lines)]
        lower, upper = ((reach + 1) * channels - 1 for reach in (self.lower, self.upper))
        band = Band(torch.stack(rows, 1).flatten(0, 1).mT, lower, upper, periodic=self.periodic)
        full = n <= max(_SMALL, _WIDE * (lower + upper + 1))
        return Dense(band.to_dense()) if full else band, offset.flatten()

    def forward(self, x: Tensor) -> Tensor:
        return self.linearize(x)[0]

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        matrix, offset = self._parts(x)
        return matrix._multiply(x, False) + offset, matrix

    def exact_inverse(self, y: Tensor, context: Tensor | None) -> Tensor:
        matrix, offset = self._parts(y)
        return matrix._solve(y - offset, False)[0]
