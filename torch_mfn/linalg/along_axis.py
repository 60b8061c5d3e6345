"""A matrix on a grid that acts on each line along one axis on its own."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mfn.kernels import BandPattern

from .jacobian import Jacobian


class Lines(NamedTuple):
    """Rearranges flat fields into the lines along one axis of a grid.

    Attributes:
        before: The product of the sizes of the earlier axes.
        size: The size of the axis.
        after: The product of the sizes of the later axes.
    """

    before: int
    size: int
    after: int

    def split(self, v: Tensor) -> Tensor:
        """Return `(..., n)` fields as `(..., lines, numbers in a line)`."""
        each = v.shape[-1] // math.prod(self)
        lines = v.unflatten(-1, (*self, each)).transpose(-3, -2)
        return lines.reshape(*v.shape[:-1], self.before * self.after, self.size * each)

    def join(self, lines: Tensor) -> Tensor:
        """Undo `split`."""
        v = lines.unflatten(-2, (self.before, self.after)).unflatten(-1, (self.size, -1))
        return v.transpose(-3, -2).flatten(-4)


class AlongAxis(Jacobian):
    """The block diagonal matrix with the blocks `base`, whose last batch axis counts the lines."""

    def __init__(self, base: Jacobian, lines: Lines) -> None:
        self._base = base
        self._lines = lines
        self._like = base._like
        self._count = lines.before * lines.after
        self.n = base.n * self._count
        self.batch_shape = base.batch_shape[:-1]

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        return self._lines.join(self._base._multiply(self._lines.split(v), transposed))

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        x, finite = self._base._solve(self._lines.split(b), transposed)
        return self._lines.join(x), finite

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        sign, logarithm = (v.expand(*self.batch_shape, self._count) for v in self._base._slogdet())
        return sign.prod(-1), logarithm.sum(-1)

    def _factored(self) -> Jacobian:
        return AlongAxis(self._base._factored(), self._lines)

    def _zero_pivots(self) -> Tensor:
        info = self._base._zero_pivots()
        info = info if self._base.batch_shape else info[:, None]
        info = info.expand(-1, *self.batch_shape, self._count)
        line = (info > 0).int().argmax(-1, keepdim=True)
        info = info.gather(-1, line)
        rows = self._lines.split(torch.arange(self.n, device=info.device))
        return ((rows[line, info - 1] + 1) * (info > 0))[..., 0]

    def _bands(self) -> list[BandPattern]:
        return self._base._bands()
