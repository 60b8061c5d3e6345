"""Matrices with one irregular pattern, factorised by SciPy's SuperLU, on the CPU."""

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels import on_values
from . import determinant
from .jacobian import Jacobian
from .permuted import sign_of
from .solving import LinearSolver, arranged, is_tracked


class Layout(NamedTuple):
    """The entries' places, column by column, and about how many the factors will have."""

    rows: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    ordering: str
    fill: int

    def factorise(self, values: np.ndarray) -> Any:
        """SuperLU's factors. In their place, LAPACK's info if singular, and 0 if not finite."""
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
        for own, factors in zip(x, self.each(entries), strict=True):
            usable = not isinstance(factors, int)
            own[:] = factors.solve(own.T, "NT"[transposed]).T if usable else np.nan
        return torch.from_numpy(x).to(b.device)

    def multiply(self, entries: Tensor, v: Tensor, transposed: bool) -> Tensor:
        rows, columns = self._places(v)[:: -1 if transposed else 1]
        terms = entries[:, None] * v[..., columns]
        return terms.new_zeros(*terms.shape[:-1], v.shape[-1]).index_add(-1, rows, terms)

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        rows, columns = self._places(v)
        return (u[..., rows] * v[..., columns]).sum(1)


class Sparse(Jacobian):
    """`values` is `(..., entries)`, in the order of the layout."""

    _factors: list[Any] | None = None

    def __init__(self, values: Tensor, layout: Layout) -> None:
        self._like, self._layout = values, layout
        self.n, self.batch_shape = len(layout.starts) - 1, values.shape[:-1]

    def _systems(self) -> Tensor:
        return self._like.reshape(-1, self._like.shape[-1])

    def _each(self) -> Iterable[Any]:
        return _SparseSolver(self._layout, self._factors).each(self._systems())

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        sides, restore = arranged(self.batch_shape, v)
        solver = _SparseSolver(self._layout, None)
        return restore(solver.multiply(self._systems(), sides, transposed))

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        (sides, restore), values = arranged(self.batch_shape, b), self._systems()
        if not is_tracked(values, b):
            solver = _SparseSolver(self._layout, self._factors)
            return restore(solver.substitute(values, sides, transposed)), False
        solver = _SparseSolver(self._layout, list(self._each()))
        return restore(solver.solve(values, sides, transposed)), False

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        if is_tracked(self._like):
            # The gradient is the inverse, which is full.
            return determinant.dense_slogdet(self.to_dense())
        pairs = self._like.new_tensor([_slogdet(factors) for factors in self._each()])
        sign, logarithm = pairs.view(*self.batch_shape, 2).unbind(-1)
        return sign, logarithm.real

    def _factored(self) -> Jacobian:
        factored = copy.copy(self)
        if self._factors is None:
            factored._like, factored._factors = self._like.clone(), list(self._each())
        return factored

    def _zero_pivots(self) -> Tensor:
        info = [factors if isinstance(factors, int) else 0 for factors in self._each()]
        return torch.tensor(info, dtype=torch.int64, device=self.device).view(1, *self.batch_shape)


def _slogdet(factors: Any) -> tuple[complex, float]:
    if isinstance(factors, int):
        return (0, -np.inf) if factors else (np.nan, np.nan)
    pivots = factors.U.diagonal()
    sign = (pivots / abs(pivots)).prod() * sign_of(factors.perm_r) * sign_of(factors.perm_c)
    return sign.item(), float(np.log(abs(pivots)).sum())
