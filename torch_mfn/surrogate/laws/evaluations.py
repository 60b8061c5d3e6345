"""The data that a law is fitted to: evaluations of F, joined in pairs as secants."""

from typing import NamedTuple

import torch
from torch import Tensor


class Evaluations(NamedTuple):
    """Points and the values of F there, in float64 on the host.

    Attributes:
        x: The points, `(count, n)`, with their values `y` and their `context`, `(count, p)`.
        pairs: The two points of each secant, `(2, secants)`. They have the same context.
        probes: How many of the first secants start from one point, and measure the medium there.
    """

    x: Tensor
    y: Tensor
    context: Tensor
    pairs: Tensor
    probes: int = 0

    @property
    def anchors(self) -> Tensor:
        """The points from which secants start."""
        return self.pairs[0].unique()

    def across(self, values: Tensor) -> Tensor:
        """Return the change along each secant, of values that have a row for each point."""
        return values[self.pairs[1]] - values[self.pairs[0]]

    def of_secants(self, chosen: slice) -> "Evaluations":
        """Return some of the secants, with no point that they do not need."""
        points, pairs = torch.unique(self.pairs[:, chosen], return_inverse=True)
        return Evaluations(self.x[points], self.y[points], self.context[points], pairs)

    def at_sites(self, is_kept: Tensor) -> "Evaluations":
        """Return the same secants on some of the sites."""
        x, y = (part.unflatten(1, (len(is_kept), -1))[:, is_kept].flatten(1) for part in self[:2])
        return self._replace(x=x, y=y)
