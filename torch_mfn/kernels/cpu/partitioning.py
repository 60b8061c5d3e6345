r"""One long tridiagonal system, cut into pieces that fill the lanes and the threads.

Within a piece :math:`x = y - v\, x_\mathrm{before} - w\, x_\mathrm{after}`, where v and w are the
spikes of Polizzi and Sameh (2006). The first and last rows of all pieces make a short band system.
A second pass computes y, v and w again, which costs less than keeping them, and combines them.

Nothing is pivoted within a piece. So the first pass checks that neither the factors nor the spikes
grow, which holds in any diagonally dominant matrix and makes the solve backward stable.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_mfn.kernels.patterns import BandPattern

from .runtime.lanes import (
    Pointer,
    anywhere,
    lane_count,
    larger,
    magnitude,
    numbers_at,
    prefetch,
    vectors_at,
    where,
    zero,
)
from .runtime.launch import Kernel, lanes_for, tasks_for
from .runtime.packing import group_span, pack, unpack
from .runtime.routines import inlined, routine

# The rows of a piece, which is no power of two so that the lanes use different lines of the cache.
_ROWS = 264
# Shorter systems are solved as fast whole.
LEAST_ROWS = 2**15
_GROWTH = 4.0


@inlined
def _flushed(spike: Pointer) -> Pointer:
    """A spike fades to subnormal numbers, which are slow, long after it has ceased to matter."""
    least = where(zero(spike) + 1e-150 > 0.0, zero(spike) + 1e-150, 1e-18)
    return where(magnitude(spike) < least, 0.0, spike)


@routine
def _spikes(rows: Pointer, below: Pointer, diagonal: Pointer, above: Pointer, b: Pointer) -> bool:
    """Turn rows of (a, b, c, d) into rows of (v, w, anything, y). Return whether that is stable.

    The other arguments are where the next pieces lie, which can be on their way meanwhile.
    """
    ratio, v, y, excess = zero(rows), zero(rows) - 1.0, zero(rows), zero(rows)
    for i in range(_ROWS):
        row = rows + 4 * i
        a, entry, ahead = row[0], row[1], i * lane_count(rows)
        prefetch(below + ahead)
        prefetch(diagonal + ahead)
        prefetch(above + ahead)
        prefetch(b + ahead)
        excess = larger(magnitude(a * ratio) - _GROWTH * magnitude(entry), excess)
        # An infinite pivot would give a finite, wrong answer. The second term makes it NaN.
        reciprocal = 1.0 / (entry - a * ratio) + 0.0 * entry
        ratio, y = row[2] * reciprocal, (row[3] - a * y) * reciprocal
        v = _flushed(-1.0 * a * reciprocal * v)
        row[0], row[2], row[3] = v, ratio, y
    v, w, y = zero(rows), zero(rows) - 1.0, zero(rows)
    for i in range(_ROWS - 1, -1, -1):
        row = rows + 4 * i
        v, w, y = row[0] - row[2] * v, _flushed(-1.0 * row[2] * w), row[3] - row[2] * y
        excess = larger(magnitude(v) + magnitude(w) - _GROWTH, excess)
        row[0], row[1], row[3] = v, w, y
    return not anywhere(excess + 0.0 * (v + w + y) != 0.0)


@Kernel
def _pass_over_pieces(
    like: Pointer, task: int, start: int, stop: int,
    pieces: int, below: int, diagonal: int, above: int, b: int,
    scratch: int, reduced: int, size: int, x: int,
) -> bool:  # fmt: skip
    """Fill in the short system's diagonals and its side, or with `x` use its solution."""
    rows = vectors_at(like, scratch) + task * (4 * _ROWS + 4)
    ends = rows + 4 * _ROWS
    for group in range(start, stop):
        first, count = group_span(like, group, pieces)
        at, short = first * _ROWS, numbers_at(like, reduced) + (1 + 2 * first)
        pack(rows, 4, numbers_at(like, below) + at, _ROWS, count, _ROWS)
        pack(rows + 1, 4, numbers_at(like, diagonal) + at, _ROWS, count, _ROWS)
        pack(rows + 2, 4, numbers_at(like, above) + at, _ROWS, count, _ROWS)
        pack(rows + 3, 4, numbers_at(like, b) + at, _ROWS, count, _ROWS)
        at_next = at + lane_count(like) * _ROWS
        if not _spikes(
            rows, numbers_at(like, below) + at_next, numbers_at(like, diagonal) + at_next,
            numbers_at(like, above) + at_next, numbers_at(like, b) + at_next,
        ):  # fmt: skip
            return False
        if x:
            pack(ends, 1, short + -1, 2, count, 4)
            before, after = ends[0], ends[3]
            for i in range(_ROWS):
                rows[4 * i] = rows[4 * i + 3] - rows[4 * i] * before - rows[4 * i + 1] * after
            unpack(rows, 4, numbers_at(like, x) + at, _ROWS, count, _ROWS)
            continue
        for end in range(2):
            row = rows + 4 * (_ROWS - 1) * end
            unpack(row, 1, short + ((1 - end) * size + end), 2, count, 1)
            unpack(row + 1, 1, short + ((4 - end) * size + end), 2, count, 1)
            unpack(row + 3, 1, short + (5 * size + end), 2, count, 1)
    return True


def solve_partitioned(
    data: Tensor, b: Tensor, transposed: bool,
    solve: Callable[[Tensor, BandPattern, Tensor, bool], tuple[Tensor, bool]],
) -> Tensor | None:  # fmt: skip
    """Solve with `(3, n)` band storage, or return None if that takes pivoting.

    The first row and the last few are in no piece. They join the short system, which `solve` takes.
    """
    pieces, lanes = (len(b) - 2) // _ROWS, lanes_for(b.dtype, 3)
    groups, done = -(-pieces // lanes), 1 + pieces * _ROWS
    # From row 1 on, and from row 0 on.
    below, above = (data[0, 1:], data[2, :-1]) if not transposed else (data[2, :-1], data[0, 1:])
    size, tail, tasks = len(b) - done + 1 + 2 * pieces, 1 + 2 * pieces, tasks_for(groups, 8 * _ROWS)
    reduced, scratch = b.new_zeros(6, size), b.new_empty(tasks * (4 * _ROWS + 4) * lanes)
    given = [part.data_ptr() for part in (below, data[1, 1:], above[1:], b[1:], scratch)]
    if not _pass_over_pieces(
        b.dtype, lanes, groups, tasks, pieces, *given, reduced.data_ptr(), size, 0
    ):
        return None
    reduced[2], reduced[1, tail:], reduced[3, tail:-1] = 1, below[done - 1 :], above[done:]
    reduced[2, 0], reduced[3, 0], reduced[5, 0] = data[1, 0], above[0], b[0]
    reduced[2, tail:], reduced[5, tail:] = data[1, done:], b[done:]
    ends, finite = solve(reduced[:5], BandPattern(2, 2), reduced[5], False)
    if not finite:
        return None
    x = torch.empty_like(b)
    x[0], x[done:] = ends[0], ends[tail:]
    _pass_over_pieces(
        b.dtype, lanes, groups, tasks, pieces, *given, ends.data_ptr(), size, x[1:].data_ptr()
    )
    return x
