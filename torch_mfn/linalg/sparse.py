"""Matrices with one irregular pattern, factorised by SciPy's SuperLU, on the CPU."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mfn.kernels import BandPattern
from torch_mfn.linalg.bands import determinant
from torch_mfn.modes import is_tracked, on_values

from .linear_solver import LinearSolver, StoredMatrix
from .permuted import permutation_sign


class Layout(NamedTuple):
    """Where the entries of a sparse matrix lie, in compressed column order.

    Attributes:
        rows: The row of each entry.
        columns: Its column.
        starts: The first entry of each column, and then the number of entries.
        ordering: SuperLU's name for the order in which it eliminates the columns.
        fill: About how many entries the factors have.
    """

    rows: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    ordering: str
    fill: int

    def factorise(self, values: np.ndarray) -> Any:
        """Return SuperLU's factors, or LAPACK's info if singular, or 0 if not finite."""
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        if not np.isfinite(values).all():
            return 0
        n, rows = len(self.starts) - 1, self.rows.astype(np.int32)
        try:
            matrix = csc_array((values, rows, self.starts.astype(np.int32)), (n, n))
            return splu(matrix, self.ordering)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            # SciPy does not say where, so the row with the least in it is blamed.
            return int(np.bincount(rows, abs(values), n).argmin()) + 1


class _SparseSolver(LinearSolver):
    """Its entries are `(systems, entries)` values, in the order of the layout."""

    def __init__(self, layout: Layout, factors: list[Any] | None) -> None:
        self.layout, self.factors = layout, factors

    def each(self, entries: Tensor) -> Iterable[Any]:
        """Each system's factors. Unless they are kept, one is made at a time."""
        if self.factors is not None:
            return self.factors
        values = on_values(lambda bare: np.ascontiguousarray(bare.numpy(force=True)), entries)
        return map(self.layout.factorise, values)

    def _places(self, like: Tensor) -> list[Tensor]:
        return [torch.as_tensor(part, device=like.device) for part in self.layout[:2]]

    def substitute(self, entries: Tensor, b: Tensor, transposed: bool) -> Tensor:
        x = b.numpy(force=True).copy()
        for sides, factors in zip(x, self.each(entries), strict=True):
            usable = not isinstance(factors, int)
            sides[:] = factors.solve(sides.T, "NT"[transposed]).T if usable else np.nan
        return torch.from_numpy(x).to(b.device)

    def multiply(self, entries: Tensor, v: Tensor, transposed: bool) -> Tensor:
        rows, columns = self._places(v)[:: -1 if transposed else 1]
        terms = entries[:, None] * v[..., columns]
        return terms.new_zeros(*terms.shape[:-1], v.shape[-1]).index_add(-1, rows, terms)

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        rows, columns = self._places(v)
        return (u[..., rows] * v[..., columns]).sum(1)


class Sparse(StoredMatrix):
    """Sparse matrices, from `(..., entries)` values in the order of a layout."""

    def __init__(self, values: Tensor, layout: Layout) -> None:
        self._like, self._layout = values, layout
        self.n, self.batch_shape = len(layout.starts) - 1, values.shape[:-1]

    def _solver(self, factors: list[Any] | None) -> _SparseSolver:
        return _SparseSolver(self._layout, factors)

    def _factorise(self) -> list[Any]:
        return list(self._solver(self._factors).each(self._systems()))

    def _bands(self) -> list[BandPattern]:
        return [BandPattern(0, self._layout.fill // self.n, pivot=False)]

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        if is_tracked(self._like):
            # The gradient is the inverse, which is full.
            return determinant.dense_slogdet(self.to_dense())
        pairs = self._like.new_tensor([_slogdet(factors) for factors in self._factorise()])
        sign, logarithm = pairs.view(*self.batch_shape, 2).unbind(-1)
        return sign, logarithm.real

    def _zero_pivots(self) -> Tensor:
        info = [factors if isinstance(factors, int) else 0 for factors in self._factorise()]
        return torch.tensor(info, dtype=torch.int64, device=self.device).view(1, *self.batch_shape)


def _slogdet(factors: Any) -> tuple[complex, float]:
    if isinstance(factors, int):
        return (0, -np.inf) if factors else (np.nan, np.nan)
    pivots = factors.U.diagonal()
    sign = (
        (pivots / abs(pivots)).prod()
        * permutation_sign(factors.perm_r)
        * permutation_sign(factors.perm_c)
    )
    return sign.item(), float(np.log(abs(pivots)).sum())
