r"""One long tridiagonal system, cut into pieces that fill the lanes and the threads.

Eliminating the inside of a piece leaves two equations for its first and last unknowns and their
outer neighbours. Those of all pieces make a short band system. A second pass eliminates again,
which costs less than keeping the factors, and substitutes the ends.

The first attempt swaps no rows, and uses the spikes of Polizzi and Sameh (2006). That is stable in
any diagonally dominant matrix. The second is Wright's (1991) partial pivoting within each piece,
which is Gaussian elimination with the columns in another order. Both check that nothing grows,
which makes the solve backward stable. The first attempt is kept because it is nearly twice as fast
with AVX2, though it gains under a quarter with AVX-512.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_mfn.kernels.patterns import BandPattern

from .runtime.addresses import address_of
from .runtime.lanes import (
    Numbers,
    Pointer,
    Value,
    anywhere,
    fused,
    lane_count,
    larger,
    magnitude,
    prefetch,
    where,
    zero,
)
from .runtime.launch import Kernel, Task, lanes_for, tasks_for
from .runtime.packing import group_span, pack, unpack
from .runtime.routines import inlined, routine

# The rows of a piece, which is no power of two so that the lanes use different lines of the cache.
_ROWS = 264
# Shorter systems are solved as fast whole.
LEAST_ROWS = 2**15
# The growth of the entries that is accepted with no pivoting.
_GROWTH = 4.0
# The growth that is accepted with it. Beyond that, the system is solved whole.
_PIVOTED_GROWTH = 32.0
_SCRATCH = 4 * _ROWS + 10

Diagonals = tuple[Pointer, Pointer, Pointer, Pointer]
# Its entries in the next three columns, its right-hand side, and its shares of the first two rows
# of the piece. Those stand for its entries in the two columns before the inside.
Equation = tuple[Value, Value, Value, Value, Value, Value]


@inlined
def _least(like: Value) -> Value:
    """Return a number a little above the subnormal ones, which are slow."""
    return where(zero(like) + 1e-290 > 0.0, zero(like) + 1e-290, 1e-35)


@inlined
def _flushed(fading: Value) -> Value:
    return where(magnitude(fading) < _least(fading), 0.0, fading)


@inlined
def _fetch(following: Diagonals, at: int) -> None:
    prefetch(following[0] + at)
    prefetch(following[1] + at)
    prefetch(following[2] + at)
    prefetch(following[3] + at)


@inlined
def _write_equation(
    target: Pointer, before: Value, first: Value, last: Value, after: Value, side: Value
) -> None:
    target[0] = before
    target[1] = first
    target[2] = last
    target[3] = after
    target[4] = side


@routine
def _by_spikes(rows: Pointer, ends: Pointer, has_ends: bool, following: Diagonals) -> bool:
    """Eliminate in rows of (a, b, c, d), and return whether that is stable.

    With `has_ends`, the four unknowns at `ends` are given, and each row then starts with its own.
    Otherwise the two equations for them are written there. The `following` pieces can be on their
    way meanwhile.
    """
    ratio = zero(rows)
    v = zero(rows) - 1.0
    y = zero(rows)
    excess = zero(rows)
    for i in range(_ROWS):
        _fetch(following, i * lane_count(rows))
        row = rows + 4 * i
        a = row[0]
        entry = row[1]
        excess = larger(magnitude(a * ratio) - _GROWTH * magnitude(entry), excess)
        # An infinite pivot would give a finite, wrong answer. The second term makes it NaN.
        reciprocal = 1.0 / (entry - a * ratio) + 0.0 * entry
        ratio = row[2] * reciprocal
        y = (row[3] - a * y) * reciprocal
        v = _flushed(-1.0 * a * reciprocal * v)
        row[0] = v
        row[2] = ratio
        row[3] = y
    one = zero(rows) + 1.0
    before = ends[0]
    after = ends[3]
    _write_equation(ends + 5, v, zero(rows), one, ratio, y)
    v = zero(rows)
    w = zero(rows) - 1.0
    y = zero(rows)
    for i in range(_ROWS - 1, -1, -1):
        row = rows + 4 * i
        v = row[0] - row[2] * v
        w = _flushed(-1.0 * row[2] * w)
        y = row[3] - row[2] * y
        excess = larger(magnitude(v) + magnitude(w) - _GROWTH, excess)
        if has_ends:
            row[0] = y - v * before - w * after
    _write_equation(ends, v, one, zero(rows), w, y)
    return not anywhere(excess + 0.0 * (v + w + y) != 0.0)


@inlined
def _chosen(mask: Value, one: Equation, other: Equation) -> Equation:
    return (
        where(mask, one[0], other[0]), where(mask, one[1], other[1]), where(mask, one[2], other[2]),
        where(mask, one[3], other[3]), where(mask, one[4], other[4]), where(mask, one[5], other[5]),
    )  # fmt: skip


@inlined
def _reduced(row: Equation, pivot_row: Equation, reciprocal: Value) -> Equation:
    """Subtract the multiple of the pivot row that clears a column, and move on to the next."""
    factor = row[0] * reciprocal
    return (
        row[1] - factor * pivot_row[1], row[2] - factor * pivot_row[2], zero(factor),
        row[3] - factor * pivot_row[3], row[4] - factor * pivot_row[4],
        row[5] - factor * pivot_row[5],
    )  # fmt: skip


@inlined
def _flushed_row(row: Equation) -> Equation:
    return _flushed(row[0]), _flushed(row[1]), row[2], row[3], _flushed(row[4]), _flushed(row[5])


@routine
def _by_pivoting(rows: Pointer, ends: Pointer, has_ends: bool, following: Diagonals) -> bool:
    """Do what `_by_spikes` does, with each pivot the largest of the three entries in its column."""
    nil = zero(rows)
    excess = zero(rows)
    outer = rows[0]
    inner = rows[1]
    second = rows[4]
    # What the two unknowns before the inside add to the first two rows, once they are known.
    to_first = outer * ends[0] + inner * ends[1]
    to_second = second * ends[1]
    one = rows[2], nil, nil, rows[3], nil + 1.0, nil
    other = rows[5], rows[6], nil, rows[7], nil, nil + 1.0
    for i in range(1, _ROWS - 1):
        _fetch(following, i * lane_count(rows))
        row = rows + 4 * i
        new = row[4], row[5], row[6], row[7], nil, nil
        swap = magnitude(other[0]) > magnitude(one[0])
        one, other = _chosen(swap, other, one), _chosen(swap, one, other)
        swap = magnitude(new[0]) > magnitude(one[0])
        best = _chosen(swap, new, one)
        one = _chosen(swap, one, new)
        reciprocal = 1.0 / best[0]
        if has_ends:
            row[0] = (best[3] - best[4] * to_first - best[5] * to_second) * reciprocal
            row[1], row[2] = best[1] * reciprocal, best[2] * reciprocal
        else:
            # Beside a tiny pivot, what has been flushed could matter. An infinite one makes NaN.
            excess = larger(1e17 * _least(nil) - magnitude(best[0]), excess) + 0.0 * best[0]
            excess = larger(magnitude(best[4]) + magnitude(best[5]) - _PIVOTED_GROWTH, excess)
        one = _reduced(one, best, reciprocal)
        other = _reduced(other, best, reciprocal)
        if i % 8 == 0:
            one = _flushed_row(one)
            other = _flushed_row(other)
    if has_ends:
        near = ends[2]
        far = ends[3]
        rows[0] = ends[1]
        rows[4 * (_ROWS - 1)] = near
        for i in range(_ROWS - 2, 0, -1):
            row = rows + 4 * i
            near, far = fused(-1.0 * row[1], near, row[0] - row[2] * far), near
            row[0] = near
        return True
    for end in range(2):
        last, after, _, side, of_first, of_second = other if end else one
        first = of_first * inner + of_second * second
        _write_equation(ends + 5 * end, of_first * outer, first, last, after, side)
        excess = larger(magnitude(of_first) + magnitude(of_second) - _PIVOTED_GROWTH, excess)
    return not anywhere(excess != 0.0)


@Kernel
def _pass_over_pieces(
    like: Pointer, task: Task, pieces: int, size: int,
    below: Numbers, diagonal: Numbers, above: Numbers, b: Numbers,
    pivoting: int, reduced: Numbers, x: Numbers,
) -> bool:  # fmt: skip
    """Fill in the short system's diagonals and its side, or with `x` use its solution."""
    rows = task.scratch
    ends = rows + 4 * _ROWS
    given = below, diagonal, above, b
    has_ends = address_of(x) != 0
    for group in range(task.start, task.stop):
        first, count = group_span(like, group, pieces)
        at = first * _ROWS
        short = reduced + (1 + 2 * first)
        for k in range(4):
            pack(rows + k, 4, given[k] + at, _ROWS, count, _ROWS)
        if has_ends:
            pack(ends, 1, short + -1, 2, count, 4)
        on = at + lane_count(like) * _ROWS
        following = given[0] + on, given[1] + on, given[2] + on, given[3] + on
        if pivoting:
            is_stable = _by_pivoting(rows, ends, has_ends, following)
        else:
            is_stable = _by_spikes(rows, ends, has_ends, following)
        if not is_stable:
            return False
        if has_ends:
            unpack(rows, 4, x + at, _ROWS, count, _ROWS)
            continue
        for end in range(2):
            for k in range(5):
                target = short + ((k + 1 - end if k < 4 else 5) * size + end)
                unpack(ends + (5 * end + k), 1, target, 2, count, 1)
    return True


def solve_partitioned(
    data: Tensor,
    b: Tensor,
    transposed: bool,
    solve: Callable[[Tensor, BandPattern, Tensor, bool], tuple[Tensor, bool]],
) -> Tensor | None:
    """Solve with `(3, n)` band storage, or return None if its pieces are not stable.

    The first row and the last few are in no piece. They join the short system, which `solve` takes.
    """
    pieces = (len(b) - 2) // _ROWS
    lanes = lanes_for(b.dtype, 3)
    groups = -(-pieces // lanes)
    done = 1 + pieces * _ROWS
    # From row 1 on, and from row 0 on.
    below, above = (data[0, 1:], data[2, :-1]) if not transposed else (data[2, :-1], data[0, 1:])
    size = len(b) - done + 1 + 2 * pieces
    tail = 1 + 2 * pieces
    tasks = tasks_for(groups, 8 * _ROWS)
    reduced = b.new_zeros(6, size)
    launch = b.dtype, lanes, groups, tasks, _SCRATCH * lanes
    run = partial(_pass_over_pieces, *launch, pieces, size, below, data[1, 1:], above[1:], b[1:])
    pivoting = not run(False, reduced, None)
    if pivoting and not run(True, reduced, None):
        return None
    reduced[1, tail:] = below[done - 1 :]
    reduced[3, tail:-1] = above[done:]
    reduced[2, 0] = data[1, 0]
    reduced[3, 0] = above[0]
    reduced[5, 0] = b[0]
    reduced[2, tail:] = data[1, done:]
    reduced[5, tail:] = b[done:]
    # Unless the rows are made alike in size, the rounding of the large ones swamps the small ones.
    reduced /= reduced[:5].abs().amax(0)
    ends, finite = solve(reduced[:5], BandPattern(2, 2), reduced[5], False)
    if not finite:
        return None
    x = torch.empty_like(b)
    x[0] = ends[0]
    x[done:] = ends[tail:]
    run(pivoting, ends, x[1:])
    return x
