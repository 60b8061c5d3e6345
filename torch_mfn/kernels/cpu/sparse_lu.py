"""Sparse LU with fixed pivots, for a batch of matrices of one pattern.

Elimination goes row by row. A row is spread into a dense work vector, has multiples of earlier rows
of U subtracted, and is gathered again. As in a band, the pivot is kept as its reciprocal.
"""

from array import array
from typing import NamedTuple

from torch import Tensor

from torch_mfn.kernels.patterns import FillPattern

from .band_lu import contiguous, rows_adjacent, substitutions
from .runtime.addresses import integers_at
from .runtime.lanes import Numbers, Pointer, Vectors, larger, magnitude, zero
from .runtime.launch import Kernel, Task, lanes_for, tasks_for
from .runtime.packing import clear, group_span, pack
from .runtime.routines import inlined, routine

# Entries that are packed at a time.
_CHUNK = 256


class _Pattern(NamedTuple):
    """A `FillPattern` as compiled code sees it: its sizes, and the addresses of its arrays."""

    n: int
    entries: int
    fill: int
    row_order: int
    column_order: int
    starts: int
    diagonals: int
    columns: int
    slots: int


_FIELDS = len(_Pattern._fields)


@inlined
def _at(address: int, i: int) -> int:
    return integers_at(address + 8 * i, 1)[0]


@routine
def _eliminate(lu: Pointer, pattern: _Pattern, work: Pointer, sizes: Pointer) -> None:
    """Factorise in place, and write the growth after the factors. `sizes` gets U's row norms."""
    columns = pattern.columns
    growth = zero(lu)
    poison = zero(lu)
    for i in range(pattern.n):
        start = _at(pattern.starts, i)
        stop = _at(pattern.starts, i + 1)
        diagonal = _at(pattern.diagonals, i)
        before = zero(lu)
        through = zero(lu)
        after = zero(lu)
        for p in range(start, stop):
            work[_at(columns, p)] = lu[p]
            before += magnitude(lu[p])
        for p in range(start, diagonal):
            k = _at(columns, p)
            pivot = _at(pattern.diagonals, k)
            lu[p] = multiplier = work[k] * lu[pivot]
            through += magnitude(multiplier) * sizes[k]
            for q in range(pivot + 1, _at(pattern.starts, k + 1)):
                work[_at(columns, q)] -= multiplier * lu[q]
        for p in range(diagonal, stop):
            lu[p] = work[_at(columns, p)]
            after += magnitude(lu[p])
        sizes[i] = after
        lu[diagonal] = 1.0 / lu[diagonal]
        growth = larger((through + after) / before, growth)
        # This becomes NaN if a pivot is zero, or if anything is not finite.
        poison += 0.0 * lu[diagonal] + 0.0 * (through + after)
    lu[pattern.fill] = growth + poison


@Kernel
def _factor_sparse(
    like: Pointer,
    task: Task,
    table: int,
    systems: int,
    values: Numbers,
    stride: int,
    factors: Vectors,
) -> bool:
    pattern = _Pattern(*integers_at(table, _FIELDS))
    work = task.scratch
    staging = work + 2 * pattern.n
    for group in range(task.start, task.stop):
        first, count = group_span(like, group, systems)
        lu = factors + group * (pattern.fill + 1)
        clear(lu, pattern.fill)
        for done in range(0, pattern.entries, _CHUNK):
            length = min(_CHUNK, pattern.entries - done)
            source = values + (first * stride + done)
            pack(staging, 1, source, stride, count, length)
            for k in range(length):
                lu[_at(pattern.slots, done + k)] = staging[k]
        _eliminate(lu, pattern, work, work + pattern.n)
    return True


@routine
def _substitute(like: Pointer, b: Pointer, lu: Pointer, table: int, transposed: bool) -> None:
    """Overwrite `b` with the solution. Room for n more vectors follows it."""
    pattern = _Pattern(*integers_at(table, _FIELDS))
    n = pattern.n
    x = b + n
    starts = pattern.starts
    diagonals = pattern.diagonals
    columns = pattern.columns
    for i in range(n):
        x[i] = b[_at(pattern.column_order if transposed else pattern.row_order, i)]
    if transposed:
        for i in range(n):
            x[i] = value = x[i] * lu[_at(diagonals, i)]
            for p in range(_at(diagonals, i) + 1, _at(starts, i + 1)):
                x[_at(columns, p)] -= lu[p] * value
        for i in range(n - 1, -1, -1):
            value = x[i]
            for p in range(_at(starts, i), _at(diagonals, i)):
                x[_at(columns, p)] -= lu[p] * value
    else:
        for i in range(n):
            value = x[i]
            for p in range(_at(starts, i), _at(diagonals, i)):
                value -= lu[p] * x[_at(columns, p)]
            x[i] = value
        for i in range(n - 1, -1, -1):
            value = x[i]
            for p in range(_at(diagonals, i) + 1, _at(starts, i + 1)):
                value -= lu[p] * x[_at(columns, p)]
            x[i] = value * lu[_at(diagonals, i)]
    for i in range(n):
        b[_at(pattern.row_order if transposed else pattern.column_order, i)] = x[i]


_ACROSS_SYSTEMS, _ACROSS_SIDES = substitutions(_substitute, "_sparse")


class SparseFactors:
    """See `interface.SparseFactors`. They lie in a `(groups, fill + 1, lanes)` tensor."""

    def __init__(self, values: Tensor, pattern: FillPattern) -> None:
        values = rows_adjacent(values)
        n = len(pattern.diagonals)
        fill = len(pattern.columns)
        self.pattern = pattern
        self.systems = len(values)
        self.lanes = lanes_for(values.dtype, self.systems)
        groups = -(-self.systems // self.lanes)
        table = self._table()
        self.storage = values.new_empty((groups, fill + 1, self.lanes))
        room = (2 * n + _CHUNK) * self.lanes
        launch = values.dtype, self.lanes, groups, tasks_for(groups, 8 * fill), room
        address = table.buffer_info()[0]
        _factor_sparse(*launch, address, self.systems, values, values.stride(0), self.storage)

    def _table(self) -> "array[int]":
        pattern = self.pattern
        sizes = len(pattern.diagonals), len(pattern.slots), len(pattern.columns)
        return array("q", (*sizes, *(part.ctypes.data for part in pattern)))

    @property
    def growth(self) -> Tensor:
        return self.storage[:, -1].flatten()[: self.systems]

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        x = b.new_empty(b.shape)
        table = self._table()
        groups, size, lanes = self.storage.shape
        systems, sides, n = b.shape
        kernel = _ACROSS_SYSTEMS
        pieces = groups * sides
        if lanes == 1 and lanes_for(b.dtype, sides) > 1:
            kernel = _ACROSS_SIDES
            lanes = lanes_for(b.dtype, sides)
            pieces = systems * -(-sides // lanes)
        launch = b.dtype, lanes, pieces, tasks_for(pieces, size), 2 * n * lanes
        factors = table.buffer_info()[0], self.storage, size
        kernel(*launch, *factors, transposed, contiguous(b), x, *b.shape)
        return x
