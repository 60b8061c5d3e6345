"""Training data: checking it, cutting it up and setting some aside."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mfn.checks import check_state, from_array, name_samples
from torch_mfn.domain import Line

# A few long records are cut into windows of this many sites.
_WINDOW = 256
# The sites at a window's edge that the loss leaves out, as their neighbours are missing.
_MARGIN = 32
# With so many records or more, there are enough samples without cutting.
_FEW_RECORDS = 32
# How often a sample is laid end to end, to make a longer one.
_COPIES = 8
# The part of the samples that is held out.
_VALIDATION_FRACTION = 0.125
# On a shorter field, a context of as many numbers is more likely scalars.
_LEAST_SITES = 8


class Dataset(NamedTuple):
    """Evaluations of a map, with one sample in each row of every tensor.

    Attributes:
        x: The inputs, `(samples, n)`.
        y: Their outputs.
        dx: The directions of the probes, `(samples, probes, n)`. Measured pairs have none.
        dy: The change in y that each causes, to first order.
        mask: 1 where the loss looks, and 0 in the margins of a window.
        context: The known parameters, `(samples, p)`, where p may be 0.
    """

    x: Tensor
    y: Tensor
    dx: Tensor
    dy: Tensor
    mask: Tensor
    context: Tensor

    @staticmethod
    def of_pairs(x: Tensor, y: Tensor, context: Tensor) -> "Dataset":
        """Return the dataset of inputs and outputs with no probes."""
        none = x.new_empty(len(x), 0, x.shape[1])
        return Dataset(x, y, none, none, torch.ones_like(x), context)

    @property
    def samples(self) -> int:
        return len(self.x)

    @property
    def probed(self) -> bool:
        return self.dx.shape[1] > 0

    @property
    def layer_context(self) -> Tensor | None:
        """The context as layers take it, which is None if there is none."""
        return self.context if self.context.shape[1] else None

    def swapped(self) -> "Dataset":
        """Return the same samples as those of the inverse map."""
        return self._replace(x=self.y, y=self.x, dx=self.dy, dy=self.dx)

    def mapped(self, reorder: Callable[[Tensor], Tensor]) -> "Dataset":
        """Return the same samples, with the unknowns and the equations in another order."""
        return Dataset._make([*map(reorder, self[:5]), self.context])

    def take(self, rows: Tensor | slice) -> "Dataset":
        return Dataset(*(field[rows] for field in self))

    def draw(self, numbers: int, least: int = 16) -> "Dataset":
        """Return a random part with about this many numbers in `x`, and `least` samples or more."""
        count = max(least, numbers // self.x.shape[1])
        return self if count >= self.samples else self.take(torch.randperm(self.samples)[:count])

    def split(self) -> tuple["Dataset", "Dataset"]:
        """Return the training and the validation samples. Fewer than four serve as both."""
        if self.samples < 4:
            return self, self
        order = torch.randperm(self.samples)
        held = max(1, int(_VALIDATION_FRACTION * self.samples))
        return self.take(order[held:]), self.take(order[:held])

    def is_few_long_records(self, domain: Line) -> bool:
        """Return whether these are so few and so long that they should be cut into windows."""
        return self.samples < _FEW_RECORDS and domain.sites >= 2 * _WINDOW

    def lengthened(self, domain: Line) -> "Dataset":
        """Return a few samples, each laid end to end with itself, and masked near the joints."""
        few = self.take(slice(max(8, self.samples // (4 * _COPIES))))
        sites = domain.sites
        place = domain._spread(torch.arange(sites, device=self.x.device)[:, None])
        mask = few.mask * (place >= sites // 4) * (place < sites - sites // 4)
        fields, scalars = split_context(few.context, sites)
        x, y, mask, fields = (part.repeat(1, _COPIES) for part in (*few[:2], mask, fields))
        return Dataset.of_pairs(x, y, torch.cat([fields, scalars], 1))._replace(mask=mask)

    def windows(self, domain: Line) -> tuple["Dataset", Line]:
        """Return overlapping pieces of the records as samples, and the domain of one piece."""
        n = domain.n
        channels = domain.channels
        length = _WINDOW * channels
        before, after = domain.extent(_MARGIN * channels)
        starts = torch.tensor([*range(0, n - length, length - before - after), n - length])
        within = torch.arange(length)
        mask = (within >= before) | (starts[:, None] == 0)
        mask &= (within < length - after) | (starts[:, None] == n - length)
        index = (starts[:, None] + within).to(self.x.device)
        x, y, dx, dy = (field[..., index].movedim(-2, 1).flatten(0, 1) for field in self[:4])
        fields, scalars = split_context(self.context, domain.sites)
        fields = fields.view(self.samples, domain.sites, fields.shape[1] // domain.sites)
        fields = fields[:, index[:, ::channels] // channels].flatten(2)
        context = torch.cat([fields, scalars[:, None].expand(-1, len(starts), -1)], 2)
        data = Dataset(x, y, dx, dy, mask.repeat(self.samples, 1).to(x), context.flatten(0, 1))
        return data, replace(domain, sites=_WINDOW)


def split_context(context: Tensor, sites: int) -> tuple[Tensor, Tensor]:
    """Return the columns of as many whole fields as fit, and the rest, which are scalars."""
    length = context.shape[1] // sites * sites if sites >= _LEAST_SITES else 0
    return context[:, :length], context[:, length:]


def probe_length(dtype: torch.dtype, noise: float = 0.0) -> float:
    """Return a step long enough to clear rounding and noise, and short enough to be linear."""
    return max(1e-3 if dtype == torch.float64 else 1e-2, min(2 * noise**0.5, 0.05))


def as_samples(name: str, values: Any, rank: int = 1) -> Tensor:
    """Return finite floats whose last `rank` axes are one sample, as `(samples, n)`."""
    values = from_array(values)
    check_state(name, values)
    samples = values.detach().reshape(-1, math.prod(values.shape[-rank:])).clone()
    if not len(samples):
        raise ValueError(f"{name} has shape {tuple(values.shape)}, so there is nothing to fit.")
    bad = ~samples.isfinite().all(1)
    if bad.any():
        raise ValueError(
            f"{name} holds NaN or infinity in {name_samples(bad)[0]}. Remove or repair them."
        )
    return samples
