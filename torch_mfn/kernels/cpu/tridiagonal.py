"""A tridiagonal solve in one pass down and one up, for when the factors are not wanted.

It reads torch's layout a few rows at a time, and keeps only U and the right-hand side, both divided
by the pivot. Rows are swapped only if the pivot is smaller than both the entry below it and the one
beside it. Either way, a step changes one diagonal entry, once, by no more than the matrix's largest
entry. So the growth is at most 2, as with partial pivoting. This holds for three diagonals only.
"""

from .runtime.lanes import Pointer, anywhere, fused, magnitude, prefetch, smaller, where, zero
from .runtime.packing import clear, pack
from .runtime.routines import routine

# The rows that are packed at a time, which stay in the first cache.
CHUNK = 64


@routine
def solve_tridiagonal(
    x: Pointer, data: Pointer, system_stride: int, diagonal_stride: int, count: int, n: int,
    transposed: bool, spare: Pointer,
) -> None:  # fmt: skip
    """Overwrite `x` with the solution. This needs `2 * n + 3 * CHUNK` spare vectors."""
    # From row 1 on, and from row 0 on, each matrix's subdiagonal and superdiagonal.
    first = data + 1
    last = data + 2 * diagonal_stride
    below, above = (last, first) if transposed else (first, last)
    staged = spare
    near = spare + 3 * CHUNK
    far = spare + (3 * CHUNK + n)
    pack(staged, 1, data + diagonal_stride, system_stride, count, 1)
    pack(staged + 1, 1, above, system_stride, count, min(1, n - 1))
    # The row in hand, and the first row that a swap gave a second entry in U.
    pivot = staged[0]
    beside = staged[1]
    value = x[0]
    widened = n
    for start in range(0, n - 1, CHUNK):
        rows = min(CHUNK, n - 1 - start)
        clear(staged + (3 * rows - 1), 1)
        pack(staged, 3, below + start, system_stride, count, rows)
        pack(staged + 1, 3, data + (diagonal_stride + start + 1), system_stride, count, rows)
        pack(staged + 2, 3, above + (start + 1), system_stride, count, min(rows, n - 2 - start))
        for i in range(rows):
            # While this waits on its divisions, the next rows can be on their way.
            if count > 1:
                ahead = data + ((i & 7) * system_stride + start + CHUNK + (i & ~7))
                for k in range(3):
                    prefetch(ahead + k * diagonal_stride)
            j = start + i
            lower = staged[3 * i]
            diagonal = staged[3 * i + 1]
            upper = staged[3 * i + 2]
            side = x[j + 1]
            fill = zero(x)
            if anywhere(magnitude(lower) > magnitude(pivot)):
                rival = where(pivot == 0.0, lower, smaller(magnitude(lower), magnitude(beside)))
                swap = magnitude(rival) > magnitude(pivot)
                if widened == n and anywhere(swap):
                    widened = j
                pivot, lower = where(swap, lower, pivot), where(swap, pivot, lower)
                beside, diagonal = where(swap, diagonal, beside), where(swap, beside, diagonal)
                fill, upper = where(swap, upper, fill), where(swap, fill, upper)
                value, side = where(swap, side, value), where(swap, value, side)
            reciprocal = 1.0 / pivot
            # An infinite pivot would give a finite, wrong answer. The second term makes it NaN.
            scale = reciprocal + 0.0 * pivot
            multiplier = lower * reciprocal
            near[j] = beside * scale
            x[j] = value * scale
            if widened < n:
                far[j] = fill * scale
                upper = upper - multiplier * fill
            pivot = diagonal - multiplier * beside
            beside = upper
            value = side - multiplier * value
    x[n - 1] = value = value * (1.0 / pivot + 0.0 * pivot)
    older = zero(x)
    for j in range(n - 2, -1, -1):
        side = x[j] - far[j] * older if j >= widened else x[j]
        older = value
        value = fused(-1.0 * near[j], value, side)
        x[j] = value
