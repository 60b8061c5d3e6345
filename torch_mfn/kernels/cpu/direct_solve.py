"""Solves that keep no factors, so that each band is used while it is in cache."""

from array import array

import torch
from torch import Tensor

from torch_mfn.kernels.patterns import BandPattern

from .band_lu import factorise_strided, rows_adjacent
from .elimination import all_finite, row_sizes, substitute
from .lapack_bands import solve_by_lapack, suits_lapack
from .layer_table import HEADER, PIVOTED, LayerTable, band_table, entry_at, sizes_at
from .narrow_bands import solve_narrow, suits_narrow
from .partitioning import LEAST_ROWS, solve_partitioned
from .runtime.addresses import increment, wait_until
from .runtime.lanes import Numbers, Pointer, Vectors, anywhere, lane_count, numbers_at, vectors_at
from .runtime.launch import Kernel, Task, lanes_for, tasks_for
from .runtime.packing import copy, group_span, pack, unpack
from .tridiagonal import CHUNK, solve_tridiagonal
from .twisted import factorise_twisted, substitute_twisted


@Kernel
def _solve_across_systems(
    like: Pointer, task: Task, table: int, layers: int, systems: int, transposed: int,
    data: Numbers, layer_stride: int, system_stride: int, diagonal_stride: int,
    b: Numbers, b_stride: int, out: Numbers,
) -> bool:  # fmt: skip
    entry = entry_at(table, 0)
    n = entry.n
    finite = True
    swapped = False
    factors = task.scratch + n
    staging = factors + sizes_at(table).factors_size
    tridiagonal = entry.lower == 1 and entry.upper == 1 and not entry.periodic
    for group in range(task.start, task.stop):
        first, count = group_span(like, group, systems)
        # With one lane the two layouts are the same, and the answer can grow where it belongs.
        x = task.scratch if lane_count(like) > 1 else vectors_at(like, out + first * n)
        pack(x, 1, b + first * b_stride, b_stride, count, n)
        for i in range(layers):
            layer = i if transposed else layers - 1 - i
            band = data + (layer * layer_stride + first * system_stride)
            if tridiagonal:
                solve_tridiagonal(
                    x, band, system_stride, diagonal_stride, count, n, transposed != 0, factors
                )
                continue
            swapped = factorise_strided(
                factors, band, system_stride, diagonal_stride, count, entry, staging, swapped
            )
            substitute(x, factors, entry, transposed != 0, staging)
        finite &= all_finite(x, n)
        if lane_count(like) > 1:
            unpack(x, 1, out + first * n, n, count, n)
    return finite


@Kernel
def _solve_across_layers(
    like: Pointer, task: Task, table: int, layers: int, transposed: int, counters: int, tasks: int,
    data: Numbers, layer_stride: int, diagonal_stride: int, x: Numbers,
) -> bool:  # fmt: skip
    """Solve one system. Its layers fill the lanes, in the order that they are applied.

    Threads factorise groups of layers side by side, and take turns at the substitutions. A group
    is claimed only after all earlier ones, so whoever is waited for is already running.
    """
    entry = entry_at(table, 0)
    n = entry.n
    factors = task.scratch
    staging = factors + sizes_at(table).factors_size
    apart = numbers_at(like, staging)
    swapped = False
    tridiagonal = entry.lower == 1 and entry.upper == 1 and not entry.periodic and n > 2
    while True:
        group = increment(counters)
        first, count = group_span(like, group, layers)
        if count <= 0:
            return True
        bands = data + first * layer_stride
        twisted = tridiagonal and not swapped
        length = n
        if twisted:
            # This thread's next group most likely follows one of each other thread.
            lowest = (group + tasks) * lane_count(like) + (count - 1) * (layer_stride < 0)
            ahead = vectors_at(like, data + lowest * layer_stride)
            twisted = factorise_twisted(
                factors, bands, layer_stride, diagonal_stride, count, n, transposed != 0, ahead
            )
        if not twisted:
            swapped = factorise_strided(
                factors, bands, layer_stride, diagonal_stride, count, entry, staging, swapped
            )
            length = HEADER + n * row_sizes(entry, anywhere(factors[PIVOTED] > 0.0))[2]
        # Each layer's factors are laid side by side first, so that a turn is as short as can be.
        unpack(factors, 1, apart, length, count, length)
        wait_until(counters + 8, group)
        for lane in range(count):
            own = apart + lane * length
            band = bands + lane * layer_stride
            if twisted:
                substitute_twisted(x, own, band, diagonal_stride, n, transposed != 0)
            else:
                substitute(x, own, entry, transposed != 0, apart + count * length)
        increment(counters + 8)


@Kernel
def _solve_from_both_ends(
    like: Pointer,
    task: Task,
    n: int,
    transposed: int,
    band: Vectors,
    stride: int,
    b: Vectors,
    x: Vectors,
) -> bool:
    """Solve one tridiagonal system, and return whether its pivots are safe and x is finite."""
    pivots = task.scratch
    if not factorise_twisted(pivots, band, 0, stride, 1, n, transposed != 0, pivots):
        return False
    copy(x, b, n)
    substitute_twisted(x, pivots, band, stride, n, transposed != 0)
    return all_finite(x, n)


def solve(data: Tensor, pattern: BandPattern, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
    """Solve without keeping factors, as `interface.Backend` describes."""
    # A small solve is all overhead, so this asks nothing of a tensor that it can do without.
    shape = b.shape
    sizes = data.shape
    stacked = len(sizes) > len(shape) + 1
    if len(shape) > 2:
        x, finite = solve(data.flatten(int(stacked), -3), pattern, b.flatten(0, -2), transposed)
        return x.view(shape), finite
    layers = sizes[0] if stacked else 1
    systems = shape[0] if len(shape) > 1 else 1
    n = shape[-1]
    strides = data.stride()
    b_strides = b.stride()
    dtype = b.dtype
    if strides[-1] != 1 or b_strides[-1] != 1 or data.is_neg() or b.is_neg():
        data = rows_adjacent(data)
        b = rows_adjacent(b)
        strides = data.stride()
        b_strides = b.stride()
    out = torch.empty_like(b) if systems == 1 else b.new_empty(shape)
    is_short = systems * layers == 1 and pattern[:3] == (1, 1, False) and 2 < n < LEAST_ROWS
    if is_short and _solve_from_both_ends(
        dtype, 1, 1, 1, 3 * n, n, transposed, data, strides[-2], b, out
    ):
        return out, True
    table = band_table(pattern, 1, n)
    lanes = lanes_for(dtype, systems)
    size = table.sizes.factors_size + table.sizes.band_size * pattern.periodic
    if lanes > 1:
        if suits_narrow(pattern, systems * n):
            return solve_narrow(data if stacked else data[None], pattern, b, transposed)
    elif layers >= 8:
        for system, x in enumerate(out.copy_(b.detach()).view(systems, n)):
            _solve_one(data[:, system] if len(shape) > 1 else data, table, size, x, transposed)
        return out, False
    elif layers == 1 and table.sizes.band_size >= 3 * LEAST_ROWS:
        found = _solve_large(data, pattern, b, transposed)
        if found is not None:
            return found, False
    groups = -(-systems // lanes)
    launch = (
        dtype,
        lanes,
        groups,
        tasks_for(groups, layers * table.work),
        (n + size + 3 * CHUNK) * lanes,
    )
    bands = data, strides[0], strides[-3] if systems > 1 else 0, strides[-2]
    finite = _solve_across_systems(
        *launch, table.address, layers, systems, transposed, *bands, b, b_strides[0], out
    )
    return out, finite


def _solve_large(data: Tensor, pattern: BandPattern, b: Tensor, transposed: bool) -> Tensor | None:
    """Solve one or two large systems in a way that needs no batch, or return None if none suits."""
    found = []
    n = b.shape[-1]
    bands = data.detach().view(-1, pattern.width, n)
    for band, side in zip(bands, b.detach().view(-1, n), strict=True):
        x = None
        if pattern[:3] == (1, 1, False):
            x = solve_partitioned(band, side, transposed, solve)
        elif suits_lapack(band, pattern):
            x = solve_by_lapack(band, pattern, side, transposed)
        if x is None:
            return None
        found.append(x)
    return (found[0] if len(found) == 1 else torch.stack(found)).view(b.shape)


def _solve_one(data: Tensor, table: LayerTable, size: int, x: Tensor, transposed: bool) -> None:
    layers = len(data)
    lanes = lanes_for(x.dtype, len(data))
    tasks = min(tasks_for(-(-layers // lanes), lanes * table.work), 4)
    launch = x.dtype, lanes, tasks, tasks, (2 * size + len(x)) * lanes
    counters = array("q", (0, 0))
    turns = counters.buffer_info()[0], tasks
    first, stride = (data[0], data.stride(0)) if transposed else (data[-1], -data.stride(0))
    _solve_across_layers(
        *launch, table.address, layers, transposed, *turns, first, stride, data.stride(1), x
    )
