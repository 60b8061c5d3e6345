"""Solves that keep no factors, so that each band is used while it is in cache."""

from array import array

import torch
from torch import Tensor

from torch_mfn.kernels.patterns import BandPattern

from .band_lu import factorise_strided, rows_adjacent
from .elimination import all_finite, substitute
from .lapack_bands import solve_by_lapack, suits_lapack
from .layer_table import LayerTable, band_table, entry_at
from .narrow_bands import solve_narrow, suits_narrow
from .partitioning import LEAST_ROWS, solve_partitioned
from .runtime.lanes import (
    Pointer,
    increment,
    lane_count,
    numbers_at,
    one_lane,
    vectors_at,
    wait_until,
)
from .runtime.launch import Kernel, lanes_for, tasks_for
from .runtime.packing import group_span, pack, unpack
from .tridiagonal import CHUNK, solve_tridiagonal


@Kernel
def _solve_across_systems(
    like: Pointer, task: int, start: int, stop: int,
    table: int, layers: int, systems: int,
    data: int, layer_stride: int, system_stride: int, diagonal_stride: int,
    b: int, b_stride: int, out: int, transposed: int,
    factors_size: int, scratch: int, scratch_size: int,
) -> bool:  # fmt: skip
    entry = entry_at(table, 0)
    n, finite, swapped = entry.n, True, False
    work = vectors_at(like, scratch) + task * scratch_size
    factors = work + n
    staging = factors + factors_size
    tridiagonal = entry.lower == 1 and entry.upper == 1 and not entry.periodic
    for group in range(start, stop):
        first, count = group_span(like, group, systems)
        # With one lane the two layouts are the same, and the answer can grow where it belongs.
        x = work if lane_count(like) > 1 else vectors_at(like, out) + first * n
        pack(x, 1, numbers_at(like, b) + first * b_stride, b_stride, count, n)
        for i in range(layers):
            layer = i if transposed else layers - 1 - i
            band = numbers_at(like, data) + (layer * layer_stride + first * system_stride)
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
            unpack(x, 1, numbers_at(like, out) + first * n, n, count, n)
    return finite


@Kernel
def _solve_across_layers(
    like: Pointer, task: int, start: int, stop: int,
    table: int, layers: int, data: int, layer_stride: int, diagonal_stride: int,
    x: int, transposed: int, factors_size: int, scratch: int, scratch_size: int, counters: int,
) -> bool:  # fmt: skip
    """One system. Its layers fill the lanes, in the order that they are applied.

    Threads factorise groups of layers side by side, and take turns at the substitutions. A group
    is claimed only after all earlier ones, so whoever is waited for is already running.
    """
    entry = entry_at(table, 0)
    factors = vectors_at(like, scratch) + task * scratch_size
    staging, swapped = factors + factors_size, False
    while True:
        group = increment(counters)
        first, count = group_span(like, group, layers)
        if count <= 0:
            return True
        bands = numbers_at(like, data) + first * layer_stride
        swapped = factorise_strided(
            factors, bands, layer_stride, diagonal_stride, count, entry, staging, swapped
        )
        wait_until(counters + 8, group)
        spare = numbers_at(like, scratch) + (task * scratch_size + factors_size) * lane_count(like)
        for lane in range(count):
            substitute(numbers_at(like, x), one_lane(factors, lane), entry, transposed != 0, spare)
        increment(counters + 8)


def solve(data: Tensor, pattern: BandPattern, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
    """Solve without keeping factors, as `interface.Backend` describes."""
    # A small solve is all overhead, so this makes no view that it can do without.
    shape, stacked = b.shape, data.ndim > b.ndim + 1
    if len(shape) > 2:
        x, finite = solve(data.flatten(int(stacked), -3), pattern, b.flatten(0, -2), transposed)
        return x.view(shape), finite
    layers, systems, n = len(data) if stacked else 1, shape[0] if len(shape) > 1 else 1, shape[-1]
    data, b, dtype = rows_adjacent(data), rows_adjacent(b), b.dtype
    if systems > 2 and suits_narrow(pattern, systems * n):
        return solve_narrow(data if stacked else data[None], pattern, b, transposed)
    table, lanes = band_table(pattern, 1, n), lanes_for(dtype, systems)
    size = table.factors_size + table.band_size * pattern.periodic
    is_large = lanes == layers == 1 and table.band_size >= 3 * LEAST_ROWS
    if is_large and (found := _solve_large(data, pattern, b, transposed)) is not None:
        return found, False
    out = torch.empty_like(b, memory_format=torch.contiguous_format)
    if lanes == 1 and layers >= 8:
        for system, x in enumerate(out.copy_(b.detach()).view(systems, n)):
            _solve_one(data[:, system] if len(shape) > 1 else data, table, size, x, transposed)
        return out, False
    groups, size, strides = -(-systems // lanes), n + size + 3 * CHUNK, data.stride()
    tasks = tasks_for(groups, layers * table.work)
    scratch = b.new_empty(tasks * size * lanes)
    finite = _solve_across_systems(
        dtype, lanes, groups, tasks,
        table.address, layers, systems,
        data.data_ptr(), strides[0], strides[-3] if systems > 1 else 0, strides[-2],
        b.data_ptr(), b.stride()[0], out.data_ptr(), transposed,
        table.factors_size, scratch.data_ptr(), size,
    )  # fmt: skip
    return out, finite


def _solve_large(data: Tensor, pattern: BandPattern, b: Tensor, transposed: bool) -> Tensor | None:
    """Solve one or two large systems in a way that needs no batch, or return None if none suits."""
    found, n = [], b.shape[-1]
    for band, side in zip(
        data.detach().view(-1, pattern.width, n), b.detach().view(-1, n), strict=True
    ):
        if pattern[:3] == (1, 1, False):
            x = solve_partitioned(band, side, transposed, solve)
        else:
            x = (
                solve_by_lapack(band, pattern, side, transposed)
                if suits_lapack(band, pattern)
                else None
            )
        if x is None:
            return None
        found.append(x)
    return (found[0] if len(found) == 1 else torch.stack(found)).view(b.shape)


def _solve_one(data: Tensor, table: LayerTable, size: int, x: Tensor, transposed: bool) -> None:
    layers, lanes = len(data), lanes_for(x.dtype, len(data))
    tasks = min(tasks_for(-(-layers // lanes), lanes * table.work), 4)
    scratch, counters = x.new_empty(tasks * size * lanes), array("q", (0, 0))
    first, stride = (data[0], data.stride(0)) if transposed else (data[-1], -data.stride(0))
    _solve_across_layers(
        x.dtype, lanes, tasks, tasks,
        table.address, layers, first.data_ptr(), stride, data.stride(1), x.data_ptr(), transposed,
        table.factors_size, scratch.data_ptr(), size, counters.buffer_info()[0],
    )  # fmt: skip
