"""Elimination with partial pivoting on a narrow band, with the active rows in registers.

A tile holds, for each of a few systems, the rows that can supply the next pivot. Nothing in it ever
moves. The next row of the band takes the place of the pivot row, and column j lies at j modulo the
tile's width. The right-hand side is eliminated along the way, so only U goes to memory, and the
entries that row swaps add to it only from the first swap on.
"""

import triton
import triton.language as tl

from torch_mfn.kernels.patterns import BandPattern

from .launching import placed


def turns(pattern: BandPattern, n: int) -> int:
    """Return how often a periodic band goes around a matrix of size n, or 0 for any other."""
    return pattern.periodic * -(-pattern.width // n)


@triton.jit
def unfolded(i: tl.tensor, n: tl.tensor, PERIODIC: tl.constexpr) -> tl.tensor:
    """Undo `patterns.fold`."""
    if PERIODIC:
        i = tl.where(i % 2 == 0, i // 2, n - 1 - i // 2)
    return i


@triton.jit
def entries_at(
    band: tl.tensor, stride: tl.tensor, row: tl.tensor, column: tl.tensor, live: tl.tensor,
    n: tl.tensor, each: tl.tensor, gap: tl.tensor,
    LOWER: tl.constexpr, UPPER: tl.constexpr, TURNS: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Read entries of the matrix. A periodic band goes around it in `TURNS` turns, which add up."""
    k = column - row + LOWER
    row = placed(row, each, gap)
    if TURNS:
        k = (k + n) % n
    values = tl.load(band + k * stride + row, live & (k >= 0) & (k <= LOWER + UPPER), 0)
    for _ in range(1, TURNS):
        k += n
        values += tl.load(band + k * stride + row, live & (k <= LOWER + UPPER), 0)
    return values


@triton.jit
def eliminate_and_substitute(
    x: tl.tensor, b: tl.tensor, band: tl.tensor, stride: tl.tensor, n: tl.tensor,
    kept: tl.tensor, live: tl.tensor, each: tl.tensor, gap: tl.tensor,
    LOWER: tl.constexpr, UPPER: tl.constexpr, TURNS: tl.constexpr, TRANSPOSED: tl.constexpr,
    BELOW: tl.constexpr, ABOVE: tl.constexpr, PIVOTING: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Write the solutions to `x`, which may be `b`. The pointers and `live` are `(systems, 1, 1)`.

    `LOWER` and `UPPER` describe the storage, and `BELOW` and `ABOVE` the plain band that is left
    after transposing and folding. Row j of `kept` gets the right-hand side and then U, both divided
    by the pivot. A system that is a line of a grid is spread out as `placed` says.
    """
    LENGTH: tl.constexpr = 1 + ABOVE + BELOW * PIVOTING
    rows = tl.arange(0, ROWS)[None, :, None]
    columns = tl.arange(0, COLUMNS)[None, None, :]
    tile = tl.zeros((live.shape[0], ROWS, COLUMNS), x.dtype.element_ty)
    sides = tl.zeros((live.shape[0], ROWS, 1), x.dtype.element_ty)
    free = tl.zeros(live.shape, tl.int32)
    first_swap = free + n
    for i in range(n + BELOW):
        j = i - BELOW
        distance = (columns - j) & (COLUMNS - 1)
        row = unfolded(i, n, TURNS)
        column = unfolded(j + distance, n, TURNS)
        exists = tl.where(i < n, live, False)
        inside = exists & (distance <= BELOW + ABOVE)
        inside &= (j + distance >= 0) & (j + distance < n)
        if TRANSPOSED:
            entering = entries_at(
                band, stride, column, row, inside, n, each, gap, LOWER, UPPER, TURNS
            )
        else:
            entering = entries_at(
                band, stride, row, column, inside, n, each, gap, LOWER, UPPER, TURNS
            )
        tile = tl.where(rows == free, entering, tile)
        sides = tl.where(rows == free, tl.load(b + placed(row, each, gap), exists, 0), sides)
        free = tl.zeros_like(free) + (i + 1) % (BELOW + 1)
        if j >= 0:
            leading = tl.sum(tl.where(distance == 0, tile, 0), 2, True)
            if PIVOTING:
                size = tl.where(leading == leading, tl.abs(leading), float("inf"))
                # A tie goes to the row that needs no swap.
                largest = (size == tl.max(size, 1, keep_dims=True)) & (rows <= BELOW)
                best = tl.min(tl.where(largest, tl.where(rows == free, -1, rows), ROWS), 1)[:, None]
                first_swap = tl.where(best < 0, first_swap, tl.minimum(first_swap, j))
                free = tl.where(best < 0, free, best)
            pivot = tl.sum(tl.where(rows == free, leading, 0), 1, True)
            # An infinite pivot would give a finite, wrong answer. The second term makes it NaN.
            pivot += 0 * pivot
            upper = tl.sum(tl.where(rows == free, tile, 0), 1, True) / pivot
            side = tl.sum(tl.where(rows == free, sides, 0), 1, True) / pivot
            stored = live & (distance < tl.where(j < first_swap, 1 + ABOVE, LENGTH))
            at = kept + tl.cast(j, tl.int64) * LENGTH + distance
            tl.store(at, tl.where(distance == 0, side, upper), stored)
            tile = tl.where(distance == 0, 0, tile - leading * upper)
            sides = sides - leading * side
    tl.debug_barrier()
    # The unknowns that the next row needs, which lie as the columns do.
    known = tl.zeros((live.shape[0], 1, COLUMNS), x.dtype.element_ty)
    for done in range(n):
        j = n - 1 - done
        distance = (columns - j) & (COLUMNS - 1)
        stored = live & (distance < tl.where(j < first_swap, 1 + ABOVE, LENGTH))
        upper = tl.load(kept + tl.cast(j, tl.int64) * LENGTH + distance, stored, 0)
        value = tl.sum(tl.where(distance == 0, upper, -upper * known), 2, True)
        known = tl.where(distance == 0, value, known)
        tl.store(x + placed(unfolded(j, n, TURNS), each, gap), value, live)
    tl.debug_barrier()
