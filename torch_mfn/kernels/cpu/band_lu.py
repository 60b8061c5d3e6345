"""The LU factors of a batch of bands, with the kernels that compute them and substitute."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torch_mfn.kernels.patterns import BandPattern

from .elimination import arrange, clear_outside, eliminate, row_sizes, substitute
from .layer_table import HEADER, INFO, PIVOTED, Entry, LayerTable, band_table, entry_at, sizes_at
from .lines import Work, gather, scatter, work_at
from .runtime.lanes import ON_GRID, VECTOR_BYTES, Lines, Numbers, Pointer, Vectors, anywhere, where
from .runtime.launch import Kernel, Task, lanes_for, tasks_for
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
    like: Pointer, task: Task, table: int, systems: int, factors: Vectors,
    data: Numbers, layer_stride: int, system_stride: int, diagonal_stride: int,
) -> bool:  # fmt: skip
    sizes = sizes_at(table)
    swapped = False
    for piece in range(task.start, task.stop):
        group, layer = divmod(piece, sizes.layers)
        first, count = group_span(like, group, systems)
        entry = entry_at(table, layer)
        target = factors + (group * sizes.factors_size + entry.factors_at)
        source = data + (layer * layer_stride + first * system_stride)
        swapped = factorise_strided(
            target, source, system_stride, diagonal_stride, count, entry, task.scratch, swapped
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
    work = work_at(like, x + sizes.n, sizes)
    for i in range(sizes.layers):
        entry = entry_at(table, i if transposed else sizes.layers - 1 - i)
        solve_layer(x, factors, entry, transposed, work)


def substitutions(substitute: Callable[..., None], name: str) -> tuple[Kernel, Kernel]:
    """Return the kernels that solve for contiguous `(systems, sides, n)` right-hand sides.

    In the lanes of the first are different systems, or on a grid the lines of one. In those of the
    second are different sides of one system. `substitute` takes what `_substitute_all` does.
    """

    def across_systems(
        like: Pointer, task: Task, table: int, factors: Lines, size: int, transposed: int,
        b: Numbers, x: Numbers, systems: int, sides: int, n: int,
    ) -> bool:  # fmt: skip
        for piece in range(task.start, task.stop):
            group, side = divmod(piece, sides)
            first, count = group_span(like, group, systems)
            at = (first * sides + side) * n
            pack(task.scratch, 1, b + at, sides * n, count, n)
            substitute(like, task.scratch, factors + group * size, table, transposed != 0)
            unpack(task.scratch, 1, x + at, sides * n, count, n)
        return True

    def across_sides(
        like: Pointer, task: Task, table: int, factors: Numbers, size: int, transposed: int,
        b: Numbers, x: Numbers, systems: int, sides: int, n: int,
    ) -> bool:  # fmt: skip
        for piece in range(task.start, task.stop):
            group, system = divmod(piece, systems)
            first, count = group_span(like, group, sides)
            at = (system * sides + first) * n
            pack(task.scratch, 1, b + at, n, count, n)
            substitute(like, task.scratch, factors + system * size, table, transposed != 0)
            unpack(task.scratch, 1, x + at, n, count, n)
        return True

    return Kernel(across_systems, name), Kernel(across_sides, name)


_ACROSS_SYSTEMS, _ACROSS_SIDES = substitutions(_substitute_all, "_bands")


@Kernel
def _collect_pivots(like: Pointer, task: Task, table: int, factors: Vectors, out: Vectors) -> bool:
    """Write the reciprocal of each pivot, negated where its row was swapped."""
    sizes = sizes_at(table)
    for piece in range(task.start, task.stop):
        group, layer = divmod(piece, sizes.layers)
        entry = entry_at(table, layer)
        own = factors + (group * sizes.factors_size + entry.factors_at)
        pivoted = anywhere(own[PIVOTED] > 0.0)
        lower, upper, step = row_sizes(entry, pivoted)
        for j in range(entry.n):
            row = own + (HEADER + j * step + lower)
            value = where(row[upper + 1] > 0.0, -1.0 * row[0], row[0]) if pivoted else row[0]
            out[piece * entry.n + j] = value
    return True


def rows_adjacent(tensor: Tensor) -> Tensor:
    """Return the tensor, copied only if compiled code could not read its last axis as it lies."""
    if tensor.stride()[-1] == 1 and not tensor.is_neg():
        return tensor
    return tensor.resolve_neg().contiguous()


def contiguous(tensor: Tensor | None) -> Tensor | None:
    """Return the tensor, if any, copied only if its numbers do not lie in memory in their order."""
    return None if tensor is None else tensor.resolve_neg().contiguous()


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
        self._room = 3 * table.sizes.room

    def room(self, fields: int, lines: int) -> int:
        """Return the numbers in so many vectors of fields, a `Work`, and so many of lines."""
        return fields * self.samples + (self._room + lines) * self.lines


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
        sizes = self.table.sizes
        systems, sides, n = b.shape
        x = b.new_empty(b.shape)
        kernel = _ACROSS_SYSTEMS
        layout = self.layout
        pieces = self.groups * sides
        if self.lanes == 1 and lanes_for(b.dtype, sides) > 1:
            kernel = _ACROSS_SIDES
            layout = Layout(self.table, sides, b.dtype)
            pieces = systems * layout.groups
        tasks = tasks_for(pieces, 4 * sizes.band_size)
        launch = b.dtype, layout.lanes, pieces, tasks, layout.room(n, sizes.longest)
        factors = self.table.address, self.storage, sizes.factors_size
        kernel(*launch, *factors, transposed, contiguous(b), x, *b.shape)
        return x

    def slogdet(self) -> tuple[Tensor, Tensor]:
        sizes = self.table.sizes
        pieces = self.groups * sizes.layers
        out = self.storage.new_empty((self.groups, sizes.layers * sizes.n, self.lanes))
        launch = out.dtype, self.lanes, pieces, tasks_for(pieces, sizes.n), 0
        _collect_pivots(*launch, self.table.address, self.storage, out)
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
    staging = table.sizes.largest_band * pattern.periodic * factors.lanes
    launch = data.dtype, factors.lanes, pieces, tasks, staging
    _factor(*launch, table.address, systems, factors.storage, data, *data.stride()[:3])
    return factors
