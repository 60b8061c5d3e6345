"""A matrix that is simpler with its rows and columns in another order."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mfn.kernels import BandPattern

from .jacobian import Jacobian


class Order(NamedTuple):
    """A permutation: `v[taken]` puts a vector in this order, and `[restored]` undoes that."""

    taken: Tensor
    restored: Tensor
    sign: int

    @staticmethod
    def of(order: np.ndarray) -> "Order":
        taken, restored = (
            torch.from_numpy(part.astype(np.int64)) for part in (order, order.argsort())
        )
        return Order(taken, restored, permutation_sign(order))

    def take(self, v: Tensor) -> Tensor:
        return v.index_select(-1, self.taken.to(v.device))

    def restore(self, v: Tensor) -> Tensor:
        return v.index_select(-1, self.restored.to(v.device))


def permutation_sign(order: np.ndarray) -> int:
    """Return the sign of a permutation, from the number of its cycles.

    Following the permutation ever further, by repeated squaring, finds the least index of each
    cycle.
    """
    least = np.arange(len(order))
    for _ in range(len(order).bit_length()):
        least = np.minimum(least, least[order])
        order = order[order]
    return (-1) ** int((least != np.arange(len(order))).sum())


class Permuted(Jacobian):
    """The matrix A, given `base`, which is `A[rows][:, columns]`."""

    def __init__(self, base: Jacobian, rows: Order, columns: Order) -> None:
        self._base = base
        self._rows = rows
        self._columns = columns
        self.n = base.n
        self.batch_shape = base.batch_shape
        self._like = base._like

    def __repr__(self) -> str:
        return f"Permuted({self._base!r})"

    def _sides(self, transposed: bool) -> tuple[Order, Order]:
        return (self._columns, self._rows) if transposed else (self._rows, self._columns)

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        rows, columns = self._sides(transposed)
        return rows.restore(self._base._multiply(columns.take(v), transposed))

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        rows, columns = self._sides(transposed)
        x, finite = self._base._solve(rows.take(b), transposed)
        return columns.restore(x), finite

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        sign, logarithm = self._base._slogdet()
        return sign * (self._rows.sign * self._columns.sign), logarithm

    def _factored(self) -> Jacobian:
        return Permuted(self._base._factored(), self._rows, self._columns)

    def _zero_pivots(self) -> Tensor:
        info = self._base._zero_pivots()
        return (self._rows.taken.to(info.device)[info - 1] + 1) * (info > 0)

    def _bands(self) -> list[BandPattern]:
        return self._base._bands()
