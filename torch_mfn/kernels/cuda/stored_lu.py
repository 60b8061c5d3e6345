"""Band LU with its factors in memory, for wide bands, and for pivots and determinants.

The factors are laid out as the reference's are. A block works on each system, a tile at a time.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_mfn.kernels.reference import TorchFactors

from . import launching
from .launching import adjacent, kernel
from .register_lu import entries_at, turns, unfolded

# The rows and the columns of a tile, and the warps that share it.
_ROWS, _COLUMNS, _WARPS = 16, 64, 4


@triton.jit
def _exchange(first: tl.tensor, second: tl.tensor, live: tl.tensor) -> None:
    a, b = tl.load(first, live), tl.load(second, live)
    tl.debug_barrier()
    tl.store(first, b, live)
    tl.store(second, a, live)
    tl.debug_barrier()


@kernel
def eliminate_stored(
    work: tl.tensor, swaps: tl.tensor, data: tl.tensor, systems: tl.tensor,
    layer_data: tl.tensor, system_data: tl.tensor, diagonal_data: tl.tensor,
    n: tl.tensor, lower: tl.tensor, upper: tl.tensor,
    LOWER: tl.constexpr, UPPER: tl.constexpr, TURNS: tl.constexpr,
    PIVOTING: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """`work` is `(bands, n, lower + upper + 1)`, and `swaps` is `(bands, n)`."""
    system, down = tl.program_id(0).to(tl.int64), (lower + upper).to(tl.int64)
    band = data + system // systems * layer_data + system % systems * system_data
    for first_row in range(0, n, ROWS):
        for first_slot in range(0, lower + upper + 1, COLUMNS):
            rows = first_row + tl.arange(0, ROWS)[:, None]
            slots = first_slot + tl.arange(0, COLUMNS)[None, :]
            columns, stored = rows + slots - lower, (rows < n) & (slots <= down)
            entries = entries_at(
                band, diagonal_data.to(tl.int64), unfolded(rows, n, TURNS),
                unfolded(columns, n, TURNS), stored & (columns >= 0) & (columns < n),
                n, None, None, LOWER, UPPER, TURNS,
            )  # fmt: skip
            tl.store(work + (system * n + rows) * (down + 1) + slots, entries, stored)
    tl.debug_barrier()
    for j in range(n):
        row = work + (system * n + j) * (down + 1) + lower
        below = tl.minimum(lower, n - 1 - j)
        if PIVOTING:
            largest, distance = tl.abs(tl.load(row)), tl.zeros_like(lower)
            for start in range(1, below + 1, COLUMNS):
                places = start + tl.arange(0, COLUMNS)
                sizes = tl.abs(tl.load(row + places * down, places <= below, 0))
                size = tl.max(sizes)
                first = tl.min(tl.where(sizes == size, places, below))
                distance = tl.where(size > largest, first, distance)
                largest = tl.where(size > largest, size, largest)
            tl.store(swaps + system * n + j, distance)
            for left in range(0, tl.where(distance > 0, upper + 1, 0), COLUMNS):
                own = left + tl.arange(0, COLUMNS)
                _exchange(row + own, row + distance * down + own, own <= upper)
        else:
            tl.store(swaps + system * n + j, 0)
        pivot = tl.load(row)
        for top in range(1, below + 1, ROWS):
            i = top + tl.arange(0, ROWS)[:, None]
            multiplier = tl.load(row + i * down, i <= below, 0) / pivot
            for side in range(1, upper + 1, COLUMNS):
                k = side + tl.arange(0, COLUMNS)[None, :]
                target, live = row + i * down + k, (i <= below) & (k <= upper)
                update = multiplier * tl.load(row + k, k <= upper, 0)
                tl.store(target, tl.load(target, live, 0) - update, live)
            tl.debug_barrier()
            tl.store(row + i * down, multiplier, i <= below)
        tl.debug_barrier()


@triton.jit
def _substitute(
    x: tl.tensor, work: tl.tensor, swaps: tl.tensor,
    n: tl.tensor, lower: tl.tensor, upper: tl.tensor,
    PIVOTING: tl.constexpr, TRANSPOSED: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Solve with one band's factors, in place."""
    diagonal, down = work + lower, (lower + upper).to(tl.int64)
    for j in range(n):
        row = diagonal + j * (down + 1)
        if PIVOTING and not TRANSPOSED:
            _exchange(x + j, x + j + tl.load(swaps + j), True)
        value = _divided(tl.load(x + j), row) if TRANSPOSED else tl.load(x + j)
        reach = tl.minimum(upper if TRANSPOSED else lower, n - 1 - j)
        tl.debug_barrier()
        tl.store(x + j, value)
        for start in range(1, reach + 1, COLUMNS):
            i = start + tl.arange(0, COLUMNS)
            entries = tl.load(row + (i if TRANSPOSED else i * down), i <= reach, 0)
            earlier = tl.load(x + j + i, i <= reach, 0)
            tl.debug_barrier()
            tl.store(x + j + i, earlier - value * entries, i <= reach)
        tl.debug_barrier()
    for done in range(n):
        k = n - 1 - done
        row, value = diagonal + k * (down + 1), tl.load(x + k)
        reach = tl.minimum(lower if TRANSPOSED else upper, done)
        for start in range(1, reach + 1, COLUMNS):
            i = start + tl.arange(0, COLUMNS)
            entries = tl.load(row + (i * down if TRANSPOSED else i), i <= reach, 0)
            value -= tl.sum(entries * tl.load(x + k + i, i <= reach, 0))
        tl.debug_barrier()
        tl.store(x + k, value if TRANSPOSED else _divided(value, row))
        tl.debug_barrier()
        if PIVOTING and TRANSPOSED:
            _exchange(x + k, x + k + tl.load(swaps + k), True)


@triton.jit
def _divided(value: tl.tensor, diagonal: tl.tensor) -> tl.tensor:
    pivot = tl.load(diagonal)
    # An infinite pivot would give a finite, wrong answer. The second term makes it NaN.
    return value / (pivot + 0 * pivot)


@kernel
def substitute_stored(
    x: tl.tensor, b: tl.tensor, scratch: tl.tensor, work: tl.tensor, swaps: tl.tensor,
    layers: tl.tensor, systems: tl.tensor, sides: tl.tensor,
    system_b: tl.tensor, side_b: tl.tensor, layer_x: tl.tensor,
    n: tl.tensor, lower: tl.tensor, upper: tl.tensor,
    PERIODIC: tl.constexpr, PIVOTING: tl.constexpr, TRANSPOSED: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """The arguments are those of `solve_bands`. `scratch` holds x in the order of elimination."""
    block = tl.program_id(0).to(tl.int64)
    b, scratch = b + block // sides * system_b + block % sides * side_b, scratch + block * n
    for start in range(0, n, COLUMNS):
        i = start + tl.arange(0, COLUMNS)
        tl.store(scratch + i, tl.load(b + unfolded(i, n, PERIODIC), i < n), i < n)
    for turn in range(layers):
        layer = tl.cast(turn if TRANSPOSED else layers - 1 - turn, tl.int64)
        at = (layer * systems + block // sides) * n
        tl.debug_barrier()
        _substitute(
            scratch, work + at * (lower + upper + 1), swaps + at, n, lower, upper,
            PIVOTING, TRANSPOSED, COLUMNS,
        )  # fmt: skip
        for first in range(0, n, COLUMNS):
            k = first + tl.arange(0, COLUMNS)
            target = x + layer * layer_x + block * n + unfolded(k, n, PERIODIC)
            tl.store(target, tl.load(scratch + k, k < n), k < n)


class StoredFactors(TorchFactors):
    """See `interface.Factors`."""

    def _eliminate(self, data: Tensor) -> None:
        data, pattern, count = adjacent(data), self.pattern, self.layers * self.batch
        self.work = data.new_empty(count, self.n, self.lower + self.upper + 1)
        self.swaps = data.new_empty(count, self.n, dtype=torch.int64)
        launching.launch(
            eliminate_stored, count, _WARPS,
            self.work, self.swaps, data, self.batch, *data.stride()[:3],
            self.n, self.lower, self.upper,
            LOWER=pattern.lower, UPPER=pattern.upper, TURNS=turns(pattern, self.n),
            PIVOTING=self.pivoting, ROWS=_ROWS, COLUMNS=_COLUMNS,
        )  # fmt: skip

    def stages(self, b: Tensor, transposed: bool, every: bool) -> Tensor:
        """See `BandFactors.stages`."""
        b, x = adjacent(b), b.new_empty(self.layers if every else 1, *b.shape)
        launching.launch(
            substitute_stored, self.batch * b.shape[1], 1,
            x, b, b.new_empty(b.shape), self.work, self.swaps, self.layers, *b.shape[:2],
            *b.stride()[:2], every * b.numel(), self.n, self.lower, self.upper,
            PERIODIC=bool(self.pattern.periodic), PIVOTING=self.pivoting, TRANSPOSED=transposed,
            COLUMNS=_COLUMNS,
        )  # fmt: skip
        return x

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        return self.stages(b, transposed, False)[0]
