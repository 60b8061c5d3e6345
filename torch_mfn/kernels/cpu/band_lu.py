"""The LU factors of a batch of bands, with the kernels that compute them and substitute."""

from functools import cached_property

import torch
from torch import Tensor

from torch_mfn.kernels.patterns import BandPattern

from .elimination import arrange, clear_outside, eliminate, row_sizes, substitute
from .layer_table import HEADER, INFO, PIVOTED, Entry, LayerTable, band_table, entry_at, sizes_at
from .lines import Work, gather, scatter, work_at
from .runtime.lanes import (
    ON_GRID,
    VECTOR_BYTES,
    Pointer,
    address_of,
    anywhere,
    lines_at,
    numbers_at,
    vectors_at,
    where,
)
from .runtime.launch import Kernel, aligned, lanes_for, tasks_for
from .runtime.packing import group_span, pack, unpack
from .runtime.routines import routine

# Rows packed at a time, so that a row of the work array gets all its diagonals while in cache.
_CHUNK = 64


@routine
def factorise_strided(
    factors: Pointer,
    data: Pointer,
    system_stride: int,
    diagonal_stride: int,
    count: int,
    entry: Entry,
    staging: Pointer,
    swapped: bool,
) -> bool:
    """Factorise bands that lie in torch's layout. Only periodic ones pass through `staging`.

    It returns whether rows were swapped. Passing that to the next call saves it a vain attempt.
    """
    n = entry.n
    width = entry.lower + entry.upper + 1
    for attempt in range(int(swapped), 2):
        pivoting = attempt > 0
        rows = factors + HEADER
        step = row_sizes(entry, pivoting)[2]
        if entry.periodic:
            rows = staging
            step = width
        for i in range(0, n, _CHUNK):
            length = min(_CHUNK, n - i)
            for k in range(width):
                source = data + (k * diagonal_stride + i)
                pack(rows + (i * step + k), step, source, system_stride, count, length)
        if entry.periodic:
            arrange(factors, staging, entry, pivoting)
        else:
            clear_outside(factors, entry, pivoting)
        if not eliminate(factors, entry, pivoting):
            return False
    return True


@Kernel
def _factor(
    like: Pointer, task: int, start: int, stop: int,
    table: int, layers: int, systems: int,
    data: int, layer_stride: int, system_stride: int, diagonal_stride: int,
    factors: int, factors_size: int, scratch: int, scratch_size: int,
) -> bool:  # fmt: skip
    staging = vectors_at(like, scratch) + task * scratch_size
    swapped = False
    for piece in range(start, stop):
        group = piece // layers
        layer = piece % layers
        first, count = group_span(like, group, systems)
        entry = entry_at(table, layer)
        target = vectors_at(like, factors) + (group * factors_size + entry.factors_at)
        source = numbers_at(like, data) + (layer * layer_stride + first * system_stride)
        swapped = factorise_strided(
            target, source, system_stride, diagonal_stride, count, entry, staging, swapped
        )
    return True


@routine
def solve_layer(x: Pointer, factors: Pointer, entry: Entry, transposed: bool, work: Work) -> None:
    """Overwrite a field with its solution, where `factors` are those of all the layers."""
    for group in range(entry.groups):
        lines = gather(x, entry, group, work.first)
        own = factors + (entry.factors_at + group * entry.factors_step)
        substitute(lines, own, entry, transposed, work.spare)
        scatter(x, entry, group, lines)


@routine
def _substitute_all(
    like: Pointer, x: Pointer, factors: Pointer, table: int, transposed: bool
) -> None:
    """Solve with every layer. The room that this needs follows `x`."""
    sizes = sizes_at(table)
    work = work_at(like, address_of(x + sizes.n), sizes)
    for i in range(sizes.layers):
        entry = entry_at(table, i if transposed else sizes.layers - 1 - i)
        solve_layer(x, factors, entry, transposed, work)


@Kernel
def _substitute_across_systems(
    like: Pointer, task: int, start: int, stop: int,
    table: int, systems: int, sides: int, factors: int, b: int, system_stride: int,
    side_stride: int, out: int, transposed: int, scratch: int, scratch_size: int,
) -> bool:  # fmt: skip
    """The lanes hold different systems, or on a grid the lines of one."""
    n = sizes_at(table).n
    x = vectors_at(like, scratch + task * scratch_size)
    for piece in range(start, stop):
        group = piece // sides
        side = piece % sides
        first, count = group_span(like, group, systems)
        source = numbers_at(like, b) + (first * system_stride + side * side_stride)
        pack(x, 1, source, system_stride, count, n)
        own = lines_at(like, factors) + group * sizes_at(table).factors_size
        _substitute_all(like, x, own, table, transposed != 0)
        unpack(x, 1, numbers_at(like, out) + (first * sides + side) * n, sides * n, count, n)
    return True


@Kernel
def _substitute_across_sides(
    like: Pointer, task: int, start: int, stop: int,
    table: int, systems: int, sides: int, factors: int, b: int, system_stride: int,
    side_stride: int, out: int, transposed: int, scratch: int, scratch_size: int,
) -> bool:  # fmt: skip
    """The lanes hold different right-hand sides of one system."""
    n = sizes_at(table).n
    x = vectors_at(like, scratch + task * scratch_size)
    for piece in range(start, stop):
        group = piece // systems
        system = piece % systems
        first, count = group_span(like, group, sides)
        source = numbers_at(like, b) + (system * system_stride + first * side_stride)
        pack(x, 1, source, side_stride, count, n)
        own = numbers_at(like, factors) + system * sizes_at(table).factors_size
        _substitute_all(like, x, own, table, transposed != 0)
        unpack(x, 1, numbers_at(like, out) + (system * sides + first) * n, n, count, n)
    return True


@Kernel
def _collect_pivots(
    like: Pointer, task: int, start: int, stop: int,
    table: int, layers: int, factors: int, factors_size: int, out: int,
) -> bool:  # fmt: skip
    """Write the reciprocal of each pivot, negated where its row was swapped."""
    for piece in range(start, stop):
        entry = entry_at(table, piece % layers)
        at = piece // layers * factors_size + entry.factors_at
        group_factors = vectors_at(like, factors) + at
        pivoted = anywhere(group_factors[PIVOTED] > 0.0)
        lower, upper, step = row_sizes(entry, pivoted)
        for j in range(entry.n):
            row = group_factors + (HEADER + j * step + lower)
            value = where(row[upper + 1] > 0.0, -1.0 * row[0], row[0]) if pivoted else row[0]
            vectors_at(like, out)[piece * entry.n + j] = value
    return True


def rows_adjacent(tensor: Tensor) -> Tensor:
    """The tensor, copied only if compiled code could not read its last axis as it lies."""
    if tensor.stride()[-1] == 1 and not tensor.is_neg():
        return tensor
    return tensor.resolve_neg().contiguous()


class Layout:
    """How a batch fills the lanes.

    Attributes:
        lanes: What a `Kernel` is called with.
        samples: How many make a group, and `groups` how many of those there are.
        lines: The lanes of a vector of lines, which on a grid all belong to one sample.
    """

    def __init__(self, table: LayerTable, systems: int, dtype: torch.dtype) -> None:
        self.lanes = self.samples = self.lines = lanes_for(dtype, systems)
        if table.is_grid:
            self.lanes = ON_GRID
            self.samples = 1
            self.lines = VECTOR_BYTES // dtype.itemsize
        self.groups = -(-systems // self.samples)
        self._itemsize = dtype.itemsize
        self._room = 3 * table.sizes.room

    def bytes(self, fields: int, lines: int) -> int:
        """Return the size of so many vectors of fields, of a `Work`, and of so many of lines."""
        return aligned(self._itemsize * (fields * self.samples + (self._room + lines) * self.lines))


class LaneFactors:
    """Factors in a `(groups, vectors, lanes)` tensor, which the caller fills."""

    def __init__(self, table: LayerTable, systems: int, like: Tensor) -> None:
        self.table = table
        self.systems = systems
        self.layout = Layout(table, systems, like.dtype)
        self.groups = self.layout.groups
        self.lanes = self.layout.lines
        self.storage = like.new_empty((self.groups, table.sizes.factors_size, self.lanes))

    @cached_property
    def info(self) -> Tensor:
        info = self.storage[:, [entry.factors_at + INFO for entry in self.table.entries]]
        return info.transpose(0, 1).flatten(1)[:, : self.systems].long()

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        table = self.table
        systems, sides, n = b.shape
        b = rows_adjacent(b)
        out = b.new_empty(b.shape)
        kernel = _substitute_across_systems
        layout = self.layout
        pieces = self.groups * sides
        if self.lanes == 1 and lanes_for(b.dtype, sides) > 1:
            kernel = _substitute_across_sides
            layout = Layout(table, sides, b.dtype)
            pieces = systems * layout.groups
        tasks = tasks_for(pieces, 4 * table.sizes.band_size)
        size = layout.bytes(n, table.sizes.longest)
        scratch = b.new_empty(tasks * size, dtype=torch.uint8)
        kernel(
            b.dtype, layout.lanes, pieces, tasks, table.address, systems, sides,
            self.storage.data_ptr(), b.data_ptr(), b.stride(0), b.stride(1), out.data_ptr(),
            transposed, scratch.data_ptr(), size,
        )  # fmt: skip
        return out

    def slogdet(self) -> tuple[Tensor, Tensor]:
        sizes = self.table.sizes
        pieces = self.groups * self.table.sizes.layers
        out = self.storage.new_empty((self.groups, sizes.layers * sizes.n, self.lanes))
        _collect_pivots(
            out.dtype, self.lanes, pieces, tasks_for(pieces, sizes.n),
            self.table.address, sizes.layers,
            self.storage.data_ptr(), sizes.factors_size, out.data_ptr(),
        )  # fmt: skip
        sign = out.sign().prod(1)
        logarithm = -out.abs().log().sum(1)
        return sign.flatten()[: self.systems], logarithm.flatten()[: self.systems]


def factor(data: Tensor, pattern: BandPattern) -> LaneFactors:
    """Factorise `(layers, systems, width, n)` bands."""
    layers, systems, _, n = data.shape
    data = rows_adjacent(data)
    table = band_table(pattern, layers, n)
    factors = LaneFactors(table, systems, data)
    pieces = factors.groups * layers
    tasks = tasks_for(pieces, table.work // layers)
    staging = table.sizes.largest_band * pattern.periodic
    scratch = data.new_empty((tasks, staging, factors.lanes))
    _factor(
        data.dtype, factors.lanes, pieces, tasks,
        table.address, layers, systems, data.data_ptr(), *data.stride()[:3],
        factors.storage.data_ptr(), table.sizes.factors_size, scratch.data_ptr(), staging,
    )  # fmt: skip
    return factors
