"""Twisted factorisation, which eliminates a tridiagonal matrix from both ends to its middle row.

A sample that is alone is bound by latency, as each row waits for the last. The two ends do not wait
for each other, which halves that time. Only the reciprocals of the pivots are kept, since the
substitution can read the other diagonals where they lie.

No rows are swapped, so the caller must pivot where the rule of `tridiagonal.py` would. Otherwise
the bound there holds for each half, and the middle entry, which both change, grows at most
threefold.
"""

from .runtime.lanes import (
    Pointer,
    Value,
    anywhere,
    fused,
    larger,
    magnitude,
    prefetch,
    smaller,
    zero,
)
from .runtime.packing import pack
from .runtime.routines import inlined, routine


@inlined
def _off_diagonals(data: Pointer, stride: int, transposed: bool) -> tuple[Pointer, Pointer]:
    """Entry j of the first is left of the diagonal in row j, and that of the second right of it."""
    return (data + (2 * stride - 1), data + 1) if transposed else (data, data + 2 * stride)


@inlined
def _eliminate(
    pivot: Value, row: Pointer, way: int, beside: Value, under: Value
) -> tuple[Value, Value]:
    """Eliminate with one pivot. Return the next, and a number that is 0 only if this was safe."""
    row[0] = reciprocal = 1.0 / pivot
    excess = smaller(magnitude(beside), magnitude(under)) - magnitude(pivot)
    following = row[way] - under * reciprocal * beside
    return following, larger(zero(row), excess + 0.0 * pivot * reciprocal)


@routine
def factorise_twisted(
    pivots: Pointer, data: Pointer, system_stride: int, diagonal_stride: int, count: int, n: int,
    transposed: bool, ahead: Pointer,
) -> bool:  # fmt: skip
    """Write the reciprocal pivots to the first n of 3 n vectors. Return whether they are safe.

    While it waits on its divisions, it asks for the 3 n vectors of memory from `ahead` on.
    """
    left, right = _off_diagonals(data, diagonal_stride, transposed)
    below = pivots + n
    above = pivots + 2 * n
    pack(pivots, 1, data + diagonal_stride, system_stride, count, n)
    pack(below, 1, left + 1, system_stride, count, n - 1)
    pack(above, 1, right, system_stride, count, n - 1)
    middle = n // 2
    top = pivots[0]
    bottom = pivots[n - 1]
    unsafe = zero(pivots)
    for i in range(middle):
        for k in range(6 * (count > 1)):
            prefetch(ahead + (6 * i + k))
        j = n - 1 - i
        if j > middle:
            bottom, excess = _eliminate(bottom, pivots + j, -1, below[j - 1], above[j - 1])
            unsafe += excess
            if j - 1 == middle:
                pivots[middle] = bottom
        top, excess = _eliminate(top, pivots + i, 1, above[i], below[i])
        unsafe += excess
    pivots[middle] = 1.0 / top
    return not anywhere(unsafe + 0.0 * top * pivots[middle] != 0.0)


@routine
def substitute_twisted(
    x: Pointer, pivots: Pointer, data: Pointer, diagonal_stride: int, n: int, transposed: bool
) -> None:
    """Overwrite `x` with the solution of one system, which has at least three rows."""
    left, right = _off_diagonals(data, diagonal_stride, transposed)
    middle = n // 2
    last = n - 1
    x[0] = top = x[0] * pivots[0]
    x[last] = bottom = x[last] * pivots[last]
    for i in range(1, last - middle):
        j = last - i
        x[i] = top = fused(-1.0 * (left[i] * pivots[i]), top, x[i] * pivots[i])
        x[j] = bottom = fused(-1.0 * (right[j] * pivots[j]), bottom, x[j] * pivots[j])
    # An even n leaves one more row above the middle than below it.
    extra = middle - 1
    if n % 2 == 0:
        x[extra] = top = (x[extra] - left[extra] * top) * pivots[extra]
    top = bottom = (x[middle] - left[middle] * top - right[middle] * bottom) * pivots[middle]
    x[middle] = top
    if n % 2 == 0:
        x[extra] = top = x[extra] - right[extra] * pivots[extra] * top
    for j in range(middle + 1, n):
        i = last - j
        x[i] = top = fused(-1.0 * (right[i] * pivots[i]), top, x[i])
        x[j] = bottom = fused(-1.0 * (left[j] * pivots[j]), bottom, x[j])
