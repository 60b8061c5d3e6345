"""Sparse LU with fixed pivots, with a warp for each system and its threads along a row.

The algorithm is that of `cpu/sparse_lu.py`. A row is spread into a dense work vector, has multiples
of earlier rows of U subtracted, and is gathered again. The pivot is kept as its reciprocal.
"""

from weakref import finalize

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_mfn.kernels.patterns import FillPattern

from . import launching
from .launching import WARP, integers, kernel

# The arrays of each pattern on each device, for as long as the pattern lives.
_TABLES: dict[tuple[int, torch.device], list[Tensor]] = {}


@triton.jit
def _subtract_row(
    x: tl.tensor, factor: tl.tensor, lu: tl.tensor, columns: tl.tensor,
    start: tl.tensor, stop: tl.tensor, WARP: tl.constexpr,
) -> None:  # fmt: skip
    for first in range(start, stop, WARP):
        p = first + tl.arange(0, WARP)
        target = x + tl.load(columns + p, p < stop, 0)
        update = factor * tl.load(lu + p, p < stop, 0)
        tl.store(target, tl.load(target, p < stop, 0) - update, p < stop)
    tl.debug_barrier()


@triton.jit
def _row_times(
    x: tl.tensor, lu: tl.tensor, columns: tl.tensor,
    start: tl.tensor, stop: tl.tensor, WARP: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    terms = tl.zeros((WARP,), x.dtype.element_ty)
    for first in range(start, stop, WARP):
        p = first + tl.arange(0, WARP)
        known = tl.load(x + tl.load(columns + p, p < stop, 0), p < stop, 0)
        terms += tl.load(lu + p, p < stop, 0) * known
    return tl.sum(terms)


@triton.jit
def _move_row(
    work: tl.tensor, lu: tl.tensor, columns: tl.tensor, start: tl.tensor, stop: tl.tensor,
    SPREAD: tl.constexpr, WARP: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Spread stored numbers into the work vector, or gather them, and return their 1-norm."""
    sizes = tl.zeros((WARP,), lu.dtype.element_ty)
    for first in range(start, stop, WARP):
        p = first + tl.arange(0, WARP)
        dense = work + tl.load(columns + p, p < stop, 0)
        values = tl.load(lu + p if SPREAD else dense, p < stop, 0)
        tl.store(dense if SPREAD else lu + p, values, p < stop)
        sizes += tl.abs(values)
    tl.debug_barrier()
    return tl.sum(sizes)


@kernel
def factor_rows(
    factors: tl.tensor, scratch: tl.tensor, starts: tl.tensor, diagonals: tl.tensor,
    columns: tl.tensor, n: tl.tensor, fill: tl.tensor, WARP: tl.constexpr,
) -> None:  # fmt: skip
    """Factorise `(systems, fill + 1)` numbers in place, and write the growth after the factors."""
    system = tl.program_id(0).to(tl.int64)
    lu = factors + system * (fill + 1)
    work = scratch + system * 2 * n
    sizes = work + n
    growth = tl.zeros((), factors.dtype.element_ty)
    poison = growth
    for i in range(n):
        start = tl.load(starts + i)
        diagonal = tl.load(diagonals + i)
        stop = tl.load(starts + i + 1)
        before = _move_row(work, lu, columns, start, stop, True, WARP)
        through = 0 * poison
        for p in range(start, diagonal):
            k = tl.load(columns + p)
            pivot = tl.load(diagonals + k)
            multiplier = tl.load(work + k) * tl.load(lu + pivot)
            tl.store(lu + p, multiplier)
            through += tl.abs(multiplier) * tl.load(sizes + k)
            _subtract_row(work, multiplier, lu, columns, pivot + 1, tl.load(starts + k + 1), WARP)
        after = _move_row(work, lu, columns, diagonal, stop, False, WARP)
        reciprocal = 1 / tl.load(work + i)
        tl.store(sizes + i, after)
        tl.store(lu + diagonal, reciprocal)
        growth = tl.maximum((through + after) / before, growth)
        # This becomes NaN if a pivot is zero, or if anything is not finite.
        poison += 0 * reciprocal + 0 * (through + after)
        tl.debug_barrier()
    tl.store(lu + fill, growth + poison)


@kernel
def substitute_rows(
    x: tl.tensor, factors: tl.tensor, starts: tl.tensor, diagonals: tl.tensor, columns: tl.tensor,
    sides: tl.tensor, n: tl.tensor, fill: tl.tensor, TRANSPOSED: tl.constexpr, WARP: tl.constexpr,
) -> None:  # fmt: skip
    """`x` is `(systems, sides, n)` in the order of the factors, and is solved for in place."""
    block = tl.program_id(0).to(tl.int64)
    x = x + block * n
    lu = factors + block // sides * (fill + 1)
    for way in tl.static_range(2):
        for done in range(n):
            i = n - 1 - done if way else done
            diagonal = tl.load(diagonals + i)
            value = tl.load(x + i)
            if way != TRANSPOSED:
                start = diagonal + 1
                stop = tl.load(starts + i + 1)
                scale = tl.load(lu + diagonal)
            else:
                start = tl.load(starts + i)
                stop = diagonal
                scale = 1
            if TRANSPOSED:
                _subtract_row(x, value * scale, lu, columns, start, stop, WARP)
            else:
                value -= _row_times(x, lu, columns, start, stop, WARP)
                tl.debug_barrier()
            tl.store(x + i, value * scale)
            tl.debug_barrier()


class SparseFactors:
    """See `interface.SparseFactors`."""

    def __init__(self, values: Tensor, pattern: FillPattern) -> None:
        key = (id(pattern.columns), values.device)
        if key not in _TABLES:
            _TABLES[key] = [integers(part, values.device) for part in pattern]
            finalize(pattern.columns, _TABLES.pop, key, None)
        self.row_order, self.column_order, *self.rows, slots = _TABLES[key]
        self.sizes = n, fill = len(pattern.diagonals), len(pattern.columns)
        self.storage = values.new_zeros(len(values), fill + 1).index_copy_(
            1, slots, values.detach()
        )
        scratch = values.new_empty(len(values), 2 * n)
        launching.launch(
            factor_rows, len(values), 1, self.storage, scratch, *self.rows, n, fill, WARP=WARP
        )

    @property
    def growth(self) -> Tensor:
        return self.storage[:, -1]

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        entering, leaving = (self.row_order, self.column_order)[:: -1 if transposed else 1]
        x = b.detach().index_select(2, entering).contiguous()
        systems, sides, _ = b.shape
        launching.launch(
            substitute_rows, systems * sides, 1, x, self.storage, *self.rows, sides, *self.sizes,
            TRANSPOSED=int(transposed), WARP=WARP,
        )  # fmt: skip
        return torch.empty_like(x).index_copy_(2, leaving, x)
