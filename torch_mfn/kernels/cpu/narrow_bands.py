"""A large batch of narrow bands, by a kernel that is compiled for their widths.

As in `tridiagonal.py`, it makes one pass down and one up, and keeps only U and the right-hand side.
It pivots as `elimination` does. The rows that can supply the next pivot lie in a small window. Each
step swaps, subtracts and shifts them in one pass, with no branch that depends on a single lane.
"""

from functools import cache

import torch
from torch import Tensor

from torch_mfn.kernels.patterns import BandPattern

from .elimination import all_finite, still_dominant
from .runtime.lanes import (
    Numbers,
    Pointer,
    Value,
    anywhere,
    lane_count,
    larger,
    magnitude,
    prefetch,
    where,
    zero,
)
from .runtime.launch import Kernel, Task, lanes_for, tasks_for
from .runtime.packing import clear, group_span, pack, unpack
from .runtime.routines import inlined, routine

# The rows that are packed at a time, which stay in the first cache.
_CHUNK = 32
# The widest side. The unrolled code grows as its square.
_WIDEST = 8
# The fewest rows that repay compiling.
_LEAST_ROWS = 2**17


def suits_narrow(pattern: BandPattern, rows: int) -> bool:
    """Return whether a batch is large enough, and has a band that no other kernel is made for."""
    is_narrow = min(pattern[:2]) > 0 and 1 < max(pattern[:2]) <= _WIDEST and not pattern.periodic
    return is_narrow and rows >= _LEAST_ROWS


@routine
def _stage(
    staged: Pointer, data: Pointer, system_stride: int, diagonal_stride: int, count: int,
    start: int, n: int, lower: int, width: int, transposed: int,
) -> None:  # fmt: skip
    """Pack a chunk of the matrix's rows, with zeros for what lies outside it."""
    if start < lower or start + _CHUNK + width > n:
        clear(staged, _CHUNK * width)
    for k in range(width):
        first = max(start, lower - k)
        stop = min(start + _CHUNK, n, n + lower - k)
        at = (width - 1 - k) * diagonal_stride + k - lower if transposed else k * diagonal_stride
        target = staged + ((first - start) * width + k)
        pack(target, width, data + (at + first), system_stride, count, max(0, stop - first))


@inlined
def _entry(
    window: Pointer, row: Pointer, side: Value, i: int, k: int, lower: int, width: int
) -> Value:
    """Return an entry of the window, whose last row is `row` and whose column `width` the side."""
    if i == lower:
        return row[k] if k < width else side
    return zero(row) if k == width - 1 else window[i * width + min(k, width - 1)]


@inlined
def _step(
    window: Pointer, row: Pointer, side: Value, distance: Value, kept: Pointer,
    lower: int, width: int, swapping: bool,
) -> Value:  # fmt: skip
    """Eliminate a column, write its row of U to `kept`, and return that row's right-hand side."""
    multipliers = window + lower * width
    scale = result = zero(row)
    for k in range(width + 1):
        top = chosen = _entry(window, row, side, 0, k, lower, width)
        for i in range(1, lower + 1 if swapping else 0):
            chosen = where(distance == i, _entry(window, row, side, i, k, lower, width), chosen)
        if k == 0:
            # An infinite pivot would give a finite, wrong answer. The second term makes it NaN.
            scale = 1.0 / chosen + 0.0 * chosen
        result = chosen * scale
        if 0 < k < width:
            kept[k - 1] = result
        for i in range(1, lower + 1):
            own = _entry(window, row, side, i, k, lower, width)
            own = where(distance == i, top, own) if swapping else own
            if k == 0:
                multipliers[i] = own
            else:
                window[(i - 1) * width + k - 1] = own - multipliers[i] * result
    return result


@inlined
def _solve(
    x: Pointer, data: Pointer, strides: tuple[int, int], count: int, n: int,
    transposed: int, spare: Pointer, lower: int, upper: int,
) -> None:  # fmt: skip
    """Overwrite `x`, which has room for `width` more vectors, with the solution."""
    system_stride, diagonal_stride = strides
    width = lower + upper + 1
    window = spare
    staged = spare + (lower + 1) * (width + 1)
    factors = staged + _CHUNK * width
    clear(window, lower * width)
    clear(x + n, width)
    dominant = zero(x) + 1.0
    for start in range(0, n + lower, _CHUNK):
        _stage(
            staged, data, system_stride, diagonal_stride, count, start, n, lower, width, transposed
        )
        for done in range(min(_CHUNK, n + lower - start)):
            # While this waits on its division, the next chunk can be on its way.
            lane = done % lane_count(x)
            ahead = data + (lane * system_stride + start + _CHUNK + done - lane)
            for k in range(width):
                prefetch(ahead + k * diagonal_stride)
            row = staged + done * width
            side = x[start + done]
            j = start + done - lower
            if j < 0:
                for i in range(1, lower + 1):
                    for k in range(1, width + 1):
                        entry = _entry(window, row, side, i, k, lower, width)
                        window[(i - 1) * width + k - 1] = entry
                continue
            dominant = still_dominant(dominant, window, width - 2)
            distance = zero(x)
            if anywhere(dominant == 0.0):
                largest = magnitude(window[0])
                for i in range(1, lower + 1):
                    size = magnitude(_entry(window, row, side, i, 0, lower, width))
                    distance = where(size > largest, i, distance)
                    largest = larger(size, largest)
                distance = where(dominant > 0.0, 0.0, distance)
            kept = factors + j * (width - 1)
            if anywhere(distance > 0.0):
                x[j] = _step(window, row, side, distance, kept, lower, width, True)
            else:
                x[j] = _step(window, row, side, distance, kept, lower, width, False)
    clear(x + n, width)
    for j in range(n - 1, -1, -1):
        value = x[j]
        for k in range(width - 1, 0, -1):
            value -= factors[j * (width - 1) + k - 1] * x[j + k]
        x[j] = value


@cache
def _kernel(lower: int, upper: int) -> Kernel:
    def solve_band(
        like: Pointer, task: Task, layers: int, systems: int, n: int, transposed: int,
        data: Numbers, layer_stride: int, system_stride: int, diagonal_stride: int,
        b: Numbers, b_stride: int, out: Numbers,
    ) -> bool:  # fmt: skip
        x = task.scratch
        finite = True
        for group in range(task.start, task.stop):
            first, count = group_span(like, group, systems)
            pack(x, 1, b + first * b_stride, b_stride, count, n)
            for i in range(layers):
                layer = i if transposed else layers - 1 - i
                band = data + (layer * layer_stride + first * system_stride)
                spare = x + (n + lower + upper + 1)
                strides = system_stride, diagonal_stride
                _solve(x, band, strides, count, n, transposed, spare, lower, upper)
            finite &= all_finite(x, n)
            unpack(x, 1, out + first * n, n, count, n)
        return finite

    return Kernel(solve_band, f"_{lower}_{upper}")


def solve_narrow(
    data: Tensor, pattern: BandPattern, b: Tensor, transposed: bool
) -> tuple[Tensor, bool]:
    """Solve with `(layers, systems, width, n)` bands, and say whether the solution is finite."""
    layers, systems, width, n = data.shape
    lanes = lanes_for(b.dtype, len(b))
    groups = -(-systems // lanes)
    size = (n + _CHUNK + width + 2) * (width + 1)
    tasks = tasks_for(groups, layers * n * width**2)
    out = torch.empty_like(b, memory_format=torch.contiguous_format)
    kernel = _kernel(*pattern[:2][:: -1 if transposed else 1])
    launch = b.dtype, lanes, groups, tasks, size * lanes
    return out, kernel(
        *launch, layers, systems, n, transposed, data, *data.stride()[:3], b, b.stride(0), out
    )
