"""Choosing how to store and solve a matrix of known pattern: as a band, sparse or dense.

`multiply_adds` counts as Naumann's paper does: those of the elimination, and one for each entry of
the two triangles, or of the one if the matrix is triangular already. They are not equally dear, so
`cost` weighs them, and the data moved, by rough nanoseconds for each sample of a batch.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torch_mfn.kernels import BandPattern
from torch_mfn.sparsity.ordering import Banding, band_orderings

from .sparse import Layout

# For a call, for each multiply-add, and for each number that is stored.
_BAND = 0, 0.4, 2.0
_DENSE = 2e3, 0.06, 4.0
_SPARSE = 2e3, 0.4, 10.0
# For each number that a reordering moves.
_MOVE = 3.0
# How much slower SuperLU is than the sparse LU with fixed pivots.
_PIVOTING = 10


class MatrixFormat(NamedTuple):
    """A way to store matrices of one pattern, with what it costs to solve with them.

    Attributes:
        pattern: Where the entries lie, or None if the matrix is full.
        stored: How many numbers a matrix takes.
        banding: If it is stored as a band, the order of rows and columns that makes it one.
        layout: If it is stored sparse, the places of the entries. With neither it is dense.
    """

    n: int
    pattern: csr_array | None
    multiply_adds: int
    stored: int
    cost: float
    banding: Banding | None = None
    layout: Layout | None = None

    @property
    def least_colours(self) -> int:
        """A lower bound on the colours of the rows: the number of entries in the fullest column."""
        return self.n if self.pattern is None else int(np.bincount(self.pattern.indices).max())

    def __str__(self) -> str:
        if self.banding is None:
            return "dense" if self.layout is None else f"sparse, {self.stored:,} entries"
        lower, upper, periodic, _ = self.banding.band
        kinds = ("diagonal", "upper triangular", "lower triangular", "banded")
        kind = "periodic" if periodic else kinds[2 * bool(lower) + bool(upper)]
        if lower or upper:
            kind += f" {lower}/{upper}"
        return kind if self.banding.rows is None else f"{kind} after reordering"


def choose_format(pattern: csr_array | None, n: int, pivoting: bool = False) -> MatrixFormat:
    """Return the cheapest format for a pattern that is not structurally singular.

    With `pivoting` the matrices are expected to need it, which slows the sparse LU the most.
    """
    count = band_multiply_adds(BandPattern(n - 1, n - 1), n)
    best = MatrixFormat(n, pattern, count, n * n, _cost(_DENSE, count, n * n))
    if pattern is None:
        return best
    best = min(
        [*(_banded(pattern, way) for way in band_orderings(pattern)), best], key=lambda s: s.cost
    )
    limit = best.cost / (_PIVOTING if pivoting else 1)
    if limit > _cost(_SPARSE, pattern.nnz, pattern.nnz + n):
        sparse = _sparse(pattern)
        return sparse if sparse.cost < limit else best
    return best


def _cost(rates: tuple[float, float, float], multiply_adds: int, stored: int) -> float:
    return rates[0] + rates[1] * multiply_adds + rates[2] * stored


def band_multiply_adds(band: BandPattern, n: int) -> int:
    """Count the multiply-adds of one factorisation and one solve with a band."""
    below, above = (np.minimum(np.arange(n), reach) for reach in band.folded(n))
    triangles = 2 if below.any() and above.any() else 1
    return int(below @ above + below.sum() + above.sum()) + triangles * n


def _banded(pattern: csr_array, banding: Banding) -> MatrixFormat:
    n = pattern.shape[0]
    band = banding.band
    count = band_multiply_adds(band, n)
    stored = n * band.width
    cost = _cost(_BAND, count, n * (sum(band.folded(n)) + 1))
    return MatrixFormat(
        n, pattern, count, stored, cost + _MOVE * n * (banding.rows is not None), banding
    )


def for_products(pattern: csr_array) -> MatrixFormat:
    """Return the sparse format with no analysis, for a matrix that nothing solves with."""
    n = pattern.shape[0]
    by_column = pattern.tocsc()
    by_column.sort_indices()
    rows = by_column.indices
    columns = np.repeat(np.arange(n), np.diff(by_column.indptr))
    symmetric = pattern.diagonal().all() and not (pattern != pattern.T).nnz
    places = rows.astype(np.int64), columns
    layout = Layout(*places, by_column.indptr, "MMD_AT_PLUS_A" if symmetric else "COLAMD", 0)
    return MatrixFormat(n, pattern, pattern.nnz, pattern.nnz, _MOVE * pattern.nnz, layout=layout)


def _sparse(pattern: csr_array) -> MatrixFormat:
    """Return the sparse format, whose fill one factorisation of made-up values shows."""
    n = pattern.shape[0]
    layout = for_products(pattern).layout
    assert layout is not None
    rows, columns = layout[:2]
    factors = layout.factorise(
        np.random.default_rng(0).uniform(1, 2, len(rows)) + n * (rows == columns)
    )
    if isinstance(factors, int):
        return MatrixFormat(n, pattern, 0, 0, np.inf)
    below = np.diff(factors.L.indptr) - 1
    above = np.bincount(factors.U.indices, minlength=n) - 1
    fill = factors.L.nnz + factors.U.nnz
    count = int(below.astype(np.int64) @ above) + fill
    layout = layout._replace(fill=fill)
    return MatrixFormat(n, pattern, count, pattern.nnz, _cost(_SPARSE, count, fill), layout=layout)
