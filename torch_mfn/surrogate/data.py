"""Training data: checking it, cutting it up and setting some aside."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..checks import check_state, name_samples
from .layout import split_context

# A few long records are cut into windows of this many sites, whose margins the loss leaves out.
_WINDOW, _MARGIN = 256, 32
_FEW_RECORDS, _COPIES = 32, 8
_VALIDATION_SHARE = 0.125


class Data(NamedTuple):
    """Samples along the first axis.

    `dx` is `(samples, probes, n)`, and `dy` is the change in y that it causes, to first order.
    Measured pairs have no probes. `counted` is 1 where the loss looks, and 0 in a window's margins.
    `context` is `(samples, p)`, where p may be 0.
    """

    x: Tensor
    y: Tensor
    dx: Tensor
    dy: Tensor
    counted: Tensor
    context: Tensor

    @staticmethod
    def of_pairs(x: Tensor, y: Tensor, context: Tensor) -> "Data":
        none = x.new_empty(len(x), 0, x.shape[1])
        return Data(x, y, none, none, torch.ones_like(x), context)

    @property
    def samples(self) -> int:
        return len(self.x)

    @property
    def probed(self) -> bool:
        return self.dx.shape[1] > 0

    @property
    def known(self) -> Tensor | None:
        """The context as layers take it."""
        return self.context if self.context.shape[1] else None

    def mirrored(self) -> "Data":
        """The same samples, as those of the inverse map."""
        return self._replace(x=self.y, y=self.x, dx=self.dy, dy=self.dx)

    def take(self, rows: Tensor | slice) -> "Data":
        return Data(*(field[rows] for field in self))

    def draw(self, numbers: int) -> "Data":
        """A random part with about this many numbers in `x`, and at least 16 samples."""
        count = max(16, numbers // self.x.shape[1])
        return self if count >= self.samples else self.take(torch.randperm(self.samples)[:count])

    def split(self) -> tuple["Data", "Data"]:
        """Training and validation samples. With fewer than four, the same ones serve as both."""
        if self.samples < 4:
            return self, self
        order, held = torch.randperm(self.samples), max(1, int(_VALIDATION_SHARE * self.samples))
        return self.take(order[held:]), self.take(order[:held])

    def is_long(self, channels: int) -> bool:
        sites = self.x.shape[1] // channels
        return self.samples < _FEW_RECORDS and sites >= 2 * _WINDOW

    def lengthened(self, channels: int) -> "Data":
        """A few samples, each laid end to end with itself. Only far from the joints is y true."""
        few = self.take(slice(max(8, self.samples // (4 * _COPIES))))
        sites = self.x.shape[1] // channels
        place = torch.arange(self.x.shape[1], device=self.x.device) // channels
        counted = few.counted * (place >= sites // 4) * (place < sites - sites // 4)
        fields, scalars = split_context(few.context, sites)
        x, y, counted, fields = (part.repeat(1, _COPIES) for part in (*few[:2], counted, fields))
        return Data.of_pairs(x, y, torch.cat([fields, scalars], 1))._replace(counted=counted)

    def windows(self, channels: int, causal: bool) -> "Data":
        """Overlapping pieces of the records, enough to fill the kernels' lanes and to validate."""
        n, length, before = self.x.shape[1], _WINDOW * channels, _MARGIN * channels
        after = 0 if causal else before
        starts = torch.tensor([*range(0, n - length, length - before - after), n - length])
        within = torch.arange(length)
        counted = (within >= before) | (starts[:, None] == 0)
        counted &= (within < length - after) | (starts[:, None] == n - length)
        index = (starts[:, None] + within).to(self.x.device)
        x, y, dx, dy = (field[..., index].movedim(-2, 1).flatten(0, 1) for field in self[:4])
        fields, scalars = split_context(self.context, n // channels)
        fields = fields.view(self.samples, n // channels, fields.shape[1] * channels // n)
        fields = fields[:, index[:, ::channels] // channels].flatten(2)
        context = torch.cat([fields, scalars[:, None].expand(-1, len(starts), -1)], 2)
        return Data(x, y, dx, dy, counted.repeat(self.samples, 1).to(x), context.flatten(0, 1))


def probe_length(dtype: torch.dtype) -> float:
    """Far enough to clear rounding and a simulator's own noise, near enough to be linear."""
    return 1e-3 if dtype == torch.float64 else 1e-2


def as_samples(name: str, values: Any) -> Tensor:
    """A tensor or an array `(..., n)` of finite floats, as `(samples, n)`."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biufc":
        values = torch.from_numpy(np.array(values, values.dtype.newbyteorder("=")))
    check_state(name, values)
    samples = values.detach().reshape(-1, values.shape[-1]).clone()
    if not len(samples):
        raise ValueError(f"{name} has shape {tuple(values.shape)}, so there is nothing to fit.")
    if (bad := ~samples.isfinite().all(1)).any():
        raise ValueError(
            f"{name} holds NaN or infinity in {name_samples(bad)[0]}. Remove or repair them."
        )
    return samples
