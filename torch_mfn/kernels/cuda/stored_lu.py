"""Band LU with its factors in memory, for wide bands, and for pivots and determinants.

The factors are laid out as the reference's are. A block works on each system, a tile at a time.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_mfn.kernels.reference import TorchFactors

from . import launching
from .launching import kernel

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
    work: tl.tensor, swaps: tl.tensor, n: tl.tensor, lower: tl.tensor, upper: tl.tensor,
    PIVOTING: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """`work` is `(systems, n + lower, lower + upper + 1)`, and `swaps` is `(systems, n)`."""
    system, down = tl.program_id(0).to(tl.int64), (lower + upper).to(tl.int64)
    for j in range(n):
        row = work + (system * (n + lower) + j) * (down + 1) + lower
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


@kernel
def substitute_stored(
    x: tl.tensor, work: tl.tensor, swaps: tl.tensor,
    sides: tl.tensor, n: tl.tensor, lower: tl.tensor, upper: tl.tensor,
    PIVOTING: tl.constexpr, TRANSPOSED: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """`x` is `(systems, sides, n)`, and is solved for in place."""
    block, down = tl.program_id(0).to(tl.int64), (lower + upper).to(tl.int64)
    x, swaps = x + block * n, swaps + block // sides * n
    diagonal = work + block // sides * (n + lower) * (down + 1) + lower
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


class StoredFactors(TorchFactors):
    """See `interface.Factors`."""

    def _eliminate(self) -> None:
        if self.lower:
            launching.launch(
                eliminate_stored, len(self.work), _WARPS,
                self.work, self.swaps, self.n, self.lower, self.upper,
                PIVOTING=self.pivoting, ROWS=_ROWS, COLUMNS=_COLUMNS,
            )  # fmt: skip

    def stages(self, b: Tensor, transposed: bool, every: bool) -> Tensor:
        """See `BandFactors.stages`."""
        x, found = b.new_empty(b.shape).index_copy_(2, self.place, b.detach()), []
        for layer in range(self.layers)[:: 1 if transposed else -1]:
            first = layer * self.batch
            launching.launch(
                substitute_stored, self.batch * b.shape[1], 1,
                x, self.work[first:], self.swaps[first:],
                b.shape[1], self.n, self.lower, self.upper,
                PIVOTING=self.pivoting, TRANSPOSED=transposed, COLUMNS=_COLUMNS,
            )  # fmt: skip
            found += [x.clone()] if every else []
        stages = torch.stack(found[:: 1 if transposed else -1]) if every else x[None]
        return stages.index_select(3, self.place)

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        return self.stages(b, transposed, False)[0]
