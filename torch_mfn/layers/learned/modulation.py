"""How a sample's known parameters change a learned layer: by feature-wise linear modulation.

The modulation shifts the hidden units and rescales rows by positive numbers. Neither can spoil
diagonal dominance, so a learned layer is a bijection for every context too.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mfn.checks import check_alike, common_batch
from torch_mfn.kernels import NetworkShape

# The weight of the input, for a coupling of zero.
_SKIP = 0.25
# That of the network.
_GATE = 0.75
# The context can change each by e to this power, and no more, however far it lies from the data.
_RANGE = 12.0


class ContextEncoding(NamedTuple):
    """How a context is read: as `fields` numbers for each site, interleaved, and then `scalars`.

    Attributes:
        units: A triple (knee, centre, scale) for each field and each scalar, or none at all. A
            value p is read as `(compress(p, knee) - centre) / scale`.
    """

    scalars: int = 0
    fields: int = 0
    units: tuple[tuple[float, float, float], ...] = ()

    @property
    def features(self) -> int:
        """How many numbers a site sees: the fields at three sites, the scalars, and a 1."""
        return 3 * self.fields + self.scalars + 1

    def split(self, context: Tensor) -> tuple[Tensor, Tensor]:
        """Return the fields as `(..., sites, fields)` and the scalars as `(..., 1, scalars)`."""
        fields, scalars = context.split([context.shape[-1] - self.scalars, self.scalars], -1)
        sites = fields.shape[-1] // self.fields if self.fields else 1
        return fields.unflatten(-1, (sites, self.fields)), scalars[..., None, :]

    def normalised(self, context: Tensor) -> Tensor:
        """Return `(..., sites, fields + scalars)` numbers near 1, for one site if no fields."""
        fields, scalars = self.split(context)
        values = torch.cat([fields, scalars.expand(*fields.shape[:-1], -1)], -1)
        if not self.units:
            return values
        knee, centre, scale = values.new_tensor(self.units).unbind(1)
        return (compress(values, knee) - centre) / scale

    def encode(self, context: Tensor, periodic: bool) -> Tensor:
        """Return `(..., sites, features)`, with one site for all if there are no fields."""
        values = self.normalised(context)
        beside = _neighbours(values[..., : self.fields], periodic)
        return pad(torch.cat([*beside, values], -1), (0, 1), value=1)

    def checked(self, context: Tensor | None, x: Tensor, sites: int, name: str) -> Tensor:
        """Return the context with the batch shape and the dtype of `x`, or raise."""
        length = sites * self.fields + self.scalars
        if not isinstance(context, Tensor):
            raise TypeError(
                f"This {name} depends on known parameters, so pass context=, a tensor "
                f"(..., {length})."
            )
        if not context.ndim or context.shape[-1] != length:
            fields = f"{self.fields} for each of {sites} sites, then {self.scalars}"
            raise ValueError(
                f"context has shape {tuple(context.shape)}, but this {name} needs (..., {length})"
                f"{f': {fields}' if self.fields else ''}."
            )
        context = context if context.is_floating_point() else context.to(x.dtype)
        check_alike("context", context, "x", x)
        if common_batch(("x", x.shape[:-1]), ("context", context.shape[:-1])) != x.shape[:-1]:
            raise ValueError(
                f"context has shape {tuple(context.shape)}, which holds more samples than x, of "
                f"shape {tuple(x.shape)}. Expand x to match."
            )
        return context.expand(*x.shape[:-1], length)


def compress(values: Tensor, knee: Tensor) -> Tensor:
    """Return `asinh(values / knee)`, or where the knee is 0 the values as they are."""
    return torch.where(knee > 0, (values / knee.where(knee > 0, 1)).asinh(), values)


def _neighbours(values: Tensor, periodic: bool) -> tuple[Tensor, Tensor]:
    """Return the `(..., sites, k)` values one site earlier and one later."""
    first = values[..., :1, :]
    last = values[..., -1:, :]
    before, after = (last, first) if periodic else (first, last)
    return torch.cat([before, values[..., :-1, :]], -2), torch.cat([values[..., 1:, :], after], -2)


def modulations(shape: NetworkShape, couplings: Tensor, features: Tensor) -> Tensor:
    """Return `(..., layers, numbers)` modulations, from `(layers, features, width)` couplings."""
    raw = torch.einsum("...sf,lfw->...lsw", features, couplings)
    channels = shape.channels
    shift, logarithms, offset = raw.split(
        [raw.shape[-1] - 3 * channels, 2 * channels, channels], -1
    )
    if shift.shape[-1] < shape.hidden:
        # A flux layer sees the units of three sites, and each must have the shift of its own.
        before, after = _neighbours(shift, shape.periodic)
        shift = torch.cat([before, shift, after], -1)
    skip, gate = (_RANGE * (logarithms / _RANGE).tanh()).exp().split(channels, -1)
    return torch.cat([shift, _SKIP * skip, _GATE * gate, offset], -1).flatten(-2)
