"""What the unknowns are, and which of them are neighbours.

A domain has sites, and each site holds the same number of unknowns, its channels. Solvers and
layers see a flat vector of n numbers, in which the channels of a site are adjacent. Whatever else
depends on the geometry asks the domain.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Line:
    """Sites in a row, where each neighbours the one before and the one after.

    Attributes:
        sites: How many there are.
        channels: The unknowns at each.
        periodic: Whether the last site neighbours the first. If not, a field is zero past the ends.
        causal: Whether a site feels only itself and the earlier ones, as in a time series.
    """

    sites: int
    channels: int = 1
    periodic: bool = False
    causal: bool = False

    @property
    def n(self) -> int:
        """The number of unknowns."""
        return self.sites * self.channels

    @property
    def structure(self) -> str:
        """The name that `fit` has for this kind of line."""
        return "causal" if self.causal else "periodic" if self.periodic else "banded"

    def with_structure(self, structure: str) -> "Line":
        """Return the same sites as a line of the kind that has this name."""
        return replace(self, periodic=structure == "periodic", causal=structure == "causal")

    def extent(self, reach: int) -> tuple[int, int]:
        """Return how many earlier and how many later sites lie within `reach` of a site."""
        return reach, 0 if self.causal else reach

    def field(self, values: Tensor) -> Tensor:
        """View `(..., n)` vectors as `(..., sites, channels)`. A longer line's will do too."""
        return values.unflatten(-1, (-1, self.channels))

    def spread(self, values: Tensor) -> Tensor:
        """Return the vector `(n,)` of values for each site, or of one set that all sites share."""
        return values.expand(self.sites, self.channels).flatten()

    def smoothed(self, field: Tensor) -> Tensor:
        """Return a moving average of a `(samples, sites, channels)` field, over seven sites."""
        for width in (5, 3):
            field = torch.nn.functional.avg_pool1d(pad(field.mT, (width // 2,) * 2), width, 1).mT
        return field

    def roughness(self, field: Tensor) -> float:
        """Return the root mean square of a field's second differences, or 1 if it has none."""
        return float(field.diff(2, -2).square().mean().sqrt()) + 1e-9 if self.sites > 2 else 1.0


def padded(x: Tensor, before: int, after: int, periodic: bool) -> Tensor:
    """Extend the last axis past both ends: by wrapping around, or else with zeros."""
    if not periodic:
        return pad(x, (before, after))
    n = x.shape[-1]
    return x[..., torch.arange(-before, n + after, device=x.device) % n]
