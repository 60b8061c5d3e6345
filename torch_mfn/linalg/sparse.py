"""Matrices with one irregular pattern, and their LU factors.

The pattern is ordered and analysed once. A batch is then factorised across the vector lanes, with
its pivots on the diagonal. A system whose factors grow too much is tried with the pivots of a
largest matching, and then goes to SciPy's SuperLU, which pivots freely but takes one at a time.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mfn.checks import sums_to_finite
from torch_mfn.kernels import BandPattern, FillPattern, backend_for
from torch_mfn.linalg.bands import determinant
from torch_mfn.modes import is_tracked, on_values

from .linear_solver import LinearSolver, StoredMatrix
from .permuted import permutation_sign

# The growth of the factors up to which fixed pivots are accepted, by the size of a number.
_GROWTH = {4: 256.0, 8: 1e4}
# SuperLU's part of a batch draws a warning from so many entries of factors on.
_SLOW = 2**22


class _Places(NamedTuple):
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


class Layout(_Places):
    """Those places, with the symbolic factorisations that have been made for them."""

    @cached_property
    def fill_patterns(self) -> list[FillPattern]:
        """The first has its pivots on the diagonal, if the pattern has one. A second may follow."""
        from torch_mfn.sparsity.symbolic import analyse_fill

        n = len(self.starts) - 1
        whole = (self.rows == self.columns).sum() == n
        return [analyse_fill(self.rows, self.columns, np.arange(n))] if whole else []

    def fixed_pivots(self, values: Callable[[], np.ndarray]) -> Iterator[FillPattern]:
        """Yield the choices of pivots. The last is matched to `values()` when first needed."""
        from torch_mfn.sparsity.symbolic import analyse_fill, largest_matching

        yield from self.fill_patterns[:]
        if not vars(self).get("matched"):
            pivots = largest_matching(self.matrix(values()).tocsr())
            vars(self)["matched"] = True
            if (pivots != np.arange(len(pivots))).any():
                found = analyse_fill(self.rows, self.columns, pivots)
                self.fill_patterns.append(found)
                yield found

    def matrix(self, values: np.ndarray) -> Any:
        """Return SciPy's matrix of these values."""
        from scipy.sparse import csc_array

        n = len(self.starts) - 1
        return csc_array((values, self.rows.astype(np.int32), self.starts.astype(np.int32)), (n, n))

    def factorise(self, values: np.ndarray) -> Any:
        """Return SuperLU's factors, or LAPACK's info if singular, or 0 if not finite."""
        from scipy.sparse.linalg import splu

        if not np.isfinite(values).all():
            return 0
        try:
            return splu(self.matrix(np.ascontiguousarray(values)), self.ordering)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            # SciPy does not say where, so the row with the least in it is blamed.
            return int(np.bincount(self.rows, abs(values), len(self.starts) - 1).argmin()) + 1


class _Factors:
    """The factors of `(systems, entries)` values, each from the fastest way that is stable for it.

    Attributes:
        batches: Factors with fixed pivots, each with its systems. A later one overrules an earlier.
        pivoted: SuperLU's answer for each system that none of those suits.
    """

    def __init__(self, entries: Tensor, layout: Layout) -> None:
        self.batches: list[tuple[np.ndarray, Any]] = []
        left = np.arange(len(entries))
        factor = backend_for(entries, "sparse").factor_sparse if len(left) else None
        unusable: list[int] = []
        if factor and not sums_to_finite(entries):
            finite = entries.isfinite().all(1).numpy(force=True)
            unusable = left[~finite].tolist()
            left = left[finite]

        def values(system: int) -> np.ndarray:
            return entries[system].numpy(force=True)

        def first_left() -> np.ndarray:
            return values(left[0])

        for pattern in layout.fixed_pivots(first_left) if factor and len(left) else ():
            assert factor is not None
            factors = factor(entries if len(left) == len(entries) else entries[left], pattern)
            self.batches.append((left, factors))
            growth = factors.growth.numpy(force=True)
            left = left[~(growth <= _GROWTH[growth.itemsize])]
            if not len(left):
                break
        if factor and 2 * len(left) > len(entries) and len(left) * layout.fill > _SLOW:
            warnings.warn(
                "Most of these sparse matrices need pivots of their own, or are singular, so they "
                "are factorised one at a time, which is slower. Try scaling the unknowns alike.",
                stacklevel=1,
            )
        self.pivoted = {i: layout.factorise(values(i)) for i in [*unusable, *left.tolist()]}

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        x = b.new_empty(b.shape)
        for rows, factors in self.batches if b.numel() else ():
            if len(rows) == len(b):
                x = factors.solve(b, transposed)
            else:
                x[rows] = factors.solve(b[rows], transposed)
        for i, factors in self.pivoted.items() if b.numel() else ():
            if isinstance(factors, int):
                x[i] = torch.nan
            else:
                x[i] = torch.from_numpy(factors.solve(b[i].numpy(force=True).T, "NT"[transposed]).T)
        return x


class _SparseSolver(LinearSolver):
    """Its entries are `(systems, entries)` values, in the order of the layout."""

    def __init__(self, layout: Layout, factors: _Factors | None) -> None:
        self.layout = layout
        self.factors = factors

    def _places(self, like: Tensor) -> list[Tensor]:
        return [torch.as_tensor(part, device=like.device) for part in self.layout[:2]]

    def substitute(self, entries: Tensor, b: Tensor, transposed: bool) -> Tensor:
        if self.factors is not None:
            return self.factors.solve(b.detach(), transposed)
        # Factors that nobody keeps are made for a few systems at a time, and reuse their memory.
        count = 16 * torch.get_num_threads() // min(b.element_size() // 4, 2)
        count = count if backend_for(b).vector_bytes else max(1, len(b))
        pairs = zip(entries.detach().split(count), b.detach().split(count), strict=True)
        return torch.cat([_Factors(a, self.layout).solve(sides, transposed) for a, sides in pairs])

    def multiply(self, entries: Tensor, v: Tensor, transposed: bool) -> Tensor:
        rows, columns = self._places(v)[:: -1 if transposed else 1]
        return add_at(entries[:, None] * take(v, columns), rows, v.shape[-1])

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        rows, columns = self._places(v)
        return (take(u, rows) * take(v, columns)).sum(1)


def take(v: Tensor, index: Tensor) -> Tensor:
    """Return `v[..., index]`, several times as fast, and likewise its gradient."""
    return v.gather(-1, index.expand(*v.shape[:-1], -1))


def add_at(terms: Tensor, index: Tensor, n: int) -> Tensor:
    """Return `(..., n)` sums, to which each of the terms is added at its index."""
    return terms.new_zeros(*terms.shape[:-1], n).scatter_add(-1, index.expand(terms.shape), terms)


class Sparse(StoredMatrix):
    """Sparse matrices, from `(..., entries)` values in the order of a layout."""

    def __init__(self, values: Tensor, layout: Layout) -> None:
        self._like = values
        self._layout = layout
        self.n = len(layout.starts) - 1
        self.batch_shape = values.shape[:-1]

    def _solver(self, factors: _Factors | None) -> _SparseSolver:
        return _SparseSolver(self._layout, factors)

    def _factorise(self) -> _Factors:
        return self._factors or on_values(partial(_Factors, layout=self._layout), self._systems())

    def _bands(self) -> list[BandPattern]:
        return [BandPattern(0, self._layout.fill // self.n, pivot=False)]

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        if is_tracked(self._like):
            # The gradient is the inverse, which is full.
            return determinant.dense_slogdet(self.to_dense())
        each = map(self._layout.factorise, self._systems().numpy(force=True))
        pairs = self._like.new_tensor([_slogdet(factors) for factors in each])
        sign, logarithm = pairs.view(*self.batch_shape, 2).unbind(-1)
        return sign, logarithm.real

    def _zero_pivots(self) -> Tensor:
        found = map(self._factorise().pivoted.get, range(len(self._systems())))
        info = [factors if isinstance(factors, int) else 0 for factors in found]
        return torch.tensor(info, dtype=torch.int64, device=self.device).view(1, *self.batch_shape)


def _slogdet(factors: Any) -> tuple[complex, float]:
    if isinstance(factors, int):
        return (0, -np.inf) if factors else (np.nan, np.nan)
    pivots = factors.U.diagonal()
    parity = permutation_sign(factors.perm_r) * permutation_sign(factors.perm_c)
    sign = parity * (pivots / abs(pivots)).prod()
    return sign.item(), float(np.log(abs(pivots)).sum())
