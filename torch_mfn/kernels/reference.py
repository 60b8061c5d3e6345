"""The "torch" back end: band LU in plain torch, one row at a time across the whole batch.

It runs on any device, never waits for the device inside a loop, and is the others' reference.
"""

import torch
from torch import Tensor

from .patterns import BandPattern


class TorchFactors:
    """The LU factors of a product of bands, as `interface.Factors` describes them.

    Row j of `work` holds the columns from `j - lower` on: the multipliers, the pivot, and then U.
    Pivoting is partial, as in LAPACK's `gbtrf`.
    """

    def __init__(self, data: Tensor, pattern: BandPattern) -> None:
        self.layers, self.batch, _, n = data.shape
        self.n = n
        self.pattern = pattern
        self.lower, upper = pattern.folded(n)
        self.pivoting = pattern.pivot and self.lower > 0
        # Pivoting widens U by `lower` diagonals.
        self.upper = upper + self.lower * self.pivoting
        self._eliminate(data.detach())

    def _arrange(self, data: Tensor) -> None:
        n = self.n
        pattern = self.pattern
        self.place, columns = pattern.folded_places(n, data.device)
        # Rows of zeros past the end give every step a window of the same size.
        systems = self.layers * self.batch
        width = self.lower + self.upper + 1
        work = data.new_zeros(systems, (n + self.lower) * width)
        slots = self.place * (width - 1) + self.lower + columns
        work.index_add_(1, slots.flatten(), pattern.cleared(data).reshape(systems, -1))
        self.work = work.unflatten(1, (-1, width))
        self.swaps = self.place.new_zeros(systems, n)

    def _windows(self) -> Tensor:
        """Return a view whose `[s, j, i, k]` is system s at row `j + i` and column `j + k`."""
        systems, _, width = self.work.shape
        shape = (systems, self.n, self.lower + 1, self.upper + 1)
        return self.work.as_strided(shape, (self.work.stride(0), width, width - 1, 1), self.lower)

    def _eliminate(self, data: Tensor) -> None:
        self._arrange(data)
        if self.lower == 0:
            return
        windows = self._windows()
        for j in range(self.n):
            window = windows[:, j]
            if self.pivoting:
                self.swaps[:, j] = window[:, : self.n - j, 0].abs().argmax(1)
                _swap_first(window, self.swaps[:, j])
            window[:, 1:, 0] /= window[:, :1, 0].clone()
            window[:, 1:, 1:] -= window[:, 1:, :1] * window[:, :1, 1:]

    @property
    def _pivots(self) -> Tensor:
        return self.work[:, : self.n, self.lower].unflatten(0, (self.layers, self.batch))

    @property
    def info(self) -> Tensor:
        zero = self._pivots == 0
        return (zero.int().argmax(-1) + 1) * zero.any(-1)

    def slogdet(self) -> tuple[Tensor, Tensor]:
        swaps = (self.swaps != 0).view(self.layers, self.batch, -1).sum((0, 2))
        sign = self._pivots.sign().prod(2).prod(0) * (1 - 2 * (swaps % 2))
        return sign, self._pivots.abs().log().sum((0, 2))

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        x = b.new_zeros(self.batch, self.n + max(self.lower, self.upper), b.shape[1])
        x[:, self.place] = b.mT
        windows = self._windows().unflatten(0, (self.layers, self.batch))
        swaps = self.swaps.unflatten(0, (self.layers, self.batch))
        # An infinite pivot would give a finite, wrong answer. This makes it NaN.
        pivots = self._pivots + 0 * self._pivots
        for layer in range(self.layers) if transposed else reversed(range(self.layers)):
            below = windows[layer, :, :, 1:, :1]
            beside = windows[layer, :, :, 0, 1:, None]
            substitute = self._substitute_transposed if transposed else self._substitute
            substitute(x, below, pivots[layer, :, :, None], beside, swaps[layer])
        return x[:, self.place].mT.contiguous()

    def _substitute(
        self, x: Tensor, below: Tensor, pivots: Tensor, beside: Tensor, swaps: Tensor
    ) -> None:
        for j in range(self.n if self.lower else 0):
            if self.pivoting:
                _swap_first(x[:, j : j + self.lower + 1], swaps[:, j])
            x[:, j + 1 : j + self.lower + 1] -= below[:, j] * x[:, j : j + 1]
        if self.upper == 0:
            x[:, : self.n] /= pivots
            return
        for j in reversed(range(self.n)):
            x[:, j] -= (beside[:, j] * x[:, j + 1 : j + self.upper + 1]).sum(1)
            x[:, j] /= pivots[:, j]

    def _substitute_transposed(
        self, x: Tensor, below: Tensor, pivots: Tensor, beside: Tensor, swaps: Tensor
    ) -> None:
        for j in range(self.n):
            x[:, j] /= pivots[:, j]
            x[:, j + 1 : j + self.upper + 1] -= beside[:, j] * x[:, j : j + 1]
        for j in reversed(range(self.n if self.lower else 0)):
            x[:, j] -= (below[:, j] * x[:, j + 1 : j + self.lower + 1]).sum(1)
            if self.pivoting:
                _swap_first(x[:, j : j + self.lower + 1], swaps[:, j])


def _swap_first(rows: Tensor, other: Tensor) -> None:
    """In each system s, exchange `rows[s, 0]` and `rows[s, other[s]]`."""
    systems = torch.arange(len(rows), device=rows.device)
    first = rows[:, 0].clone()
    rows[:, 0] = rows[systems, other]
    rows[systems, other] = first


factor = TorchFactors
