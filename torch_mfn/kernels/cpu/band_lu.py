"""The LU factors of a batch of bands, with the kernels that compute them and substitute."""

from functools import cached_property

from torch import Tensor

from torch_mfn.kernels.patterns import BandPattern

from .elimination import arrange, clear_outside, eliminate, row_sizes, substitute
from .layer_table import HEADER, INFO, PIVOTED, Entry, LayerTable, band_table, entry_at
from .runtime.lanes import Pointer, anywhere, numbers_at, vectors_at, where
from .runtime.launch import Kernel, lanes_for, tasks_for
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
    n, width = entry.n, entry.lower + entry.upper + 1
    for attempt in range(int(swapped), 2):
        pivoting = attempt > 0
        rows, step = factors + HEADER, row_sizes(entry, pivoting)[2]
        if entry.periodic:
            rows, step = staging, width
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
    staging, swapped = vectors_at(like, scratch) + task * scratch_size, False
    for piece in range(start, stop):
        group, layer = piece // layers, piece % layers
        first, count = group_span(like, group, systems)
        entry = entry_at(table, layer)
        target = vectors_at(like, factors) + (group * factors_size + entry.factors_at)
        source = numbers_at(like, data) + (layer * layer_stride + first * system_stride)
        swapped = factorise_strided(
            target, source, system_stride, diagonal_stride, count, entry, staging, swapped
        )
    return True


@routine
def substitute_all(
    x: Pointer, factors: Pointer, table: int, layers: int, transposed: bool, spare: Pointer
) -> None:
    for i in range(layers):
        entry = entry_at(table, i if transposed else layers - 1 - i)
        substitute(x, factors + entry.factors_at, entry, transposed, spare)


@Kernel
def _substitute_across_systems(
    like: Pointer, task: int, start: int, stop: int,
    table: int, layers: int, systems: int, sides: int, factors: int, factors_size: int,
    b: int, system_stride: int, side_stride: int, out: int, transposed: int, scratch: int,
) -> bool:  # fmt: skip
    """The lanes hold different systems."""
    n = entry_at(table, 0).n
    x = vectors_at(like, scratch) + task * 2 * n
    for piece in range(start, stop):
        group, side = piece // sides, piece % sides
        first, count = group_span(like, group, systems)
        source = numbers_at(like, b) + (first * system_stride + side * side_stride)
        pack(x, 1, source, system_stride, count, n)
        group_factors = vectors_at(like, factors) + group * factors_size
        substitute_all(x, group_factors, table, layers, transposed != 0, x + n)
        unpack(x, 1, numbers_at(like, out) + (first * sides + side) * n, sides * n, count, n)
    return True


@Kernel
def _substitute_across_sides(
    like: Pointer, task: int, start: int, stop: int,
    table: int, layers: int, systems: int, sides: int, factors: int, factors_size: int,
    b: int, system_stride: int, side_stride: int, out: int, transposed: int, scratch: int,
) -> bool:  # fmt: skip
    """The lanes hold different right-hand sides of one system."""
    n = entry_at(table, 0).n
    x = vectors_at(like, scratch) + task * 2 * n
    for piece in range(start, stop):
        group, system = piece // systems, piece % systems
        first, count = group_span(like, group, sides)
        source = numbers_at(like, b) + (system * system_stride + first * side_stride)
        pack(x, 1, source, side_stride, count, n)
        system_factors = numbers_at(like, factors) + system * factors_size
        substitute_all(x, system_factors, table, layers, transposed != 0, x + n)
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
        group_factors = vectors_at(like, factors) + (
            piece // layers * factors_size + entry.factors_at
        )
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


class LaneFactors:
    """Factors in a `(groups, vectors, lanes)` tensor, which the caller fills."""

    def __init__(self, table: LayerTable, systems: int, like: Tensor) -> None:
        self.table, self.systems = table, systems
        self.lanes = lanes_for(like.dtype, systems)
        self.groups = -(-systems // self.lanes)
        self.storage = like.new_empty((self.groups, table.factors_size, self.lanes))

    @cached_property
    def info(self) -> Tensor:
        info = self.storage[:, [entry.factors_at + INFO for entry in self.table.entries]]
        return info.transpose(0, 1).flatten(1)[:, : self.systems].long()

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        table, (systems, sides, n) = self.table, b.shape
        b, out = rows_adjacent(b), b.new_empty(b.shape)
        kernel, lanes, pieces = _substitute_across_systems, self.lanes, self.groups * sides
        if lanes == 1 and lanes_for(b.dtype, sides) > 1:
            kernel, lanes = _substitute_across_sides, lanes_for(b.dtype, sides)
            pieces = systems * -(-sides // lanes)
        tasks = tasks_for(pieces, 4 * table.band_size)
        scratch = b.new_empty((tasks, 2 * n, lanes))
        kernel(
            b.dtype, lanes, pieces, tasks,
            table.address, table.layers, systems, sides,
            self.storage.data_ptr(), table.factors_size,
            b.data_ptr(), b.stride(0), b.stride(1), out.data_ptr(), transposed, scratch.data_ptr(),
        )  # fmt: skip
        return out

    def slogdet(self) -> tuple[Tensor, Tensor]:
        table, pieces = self.table, self.groups * self.table.layers
        out = self.storage.new_empty((self.groups, table.layers * table.n, self.lanes))
        _collect_pivots(
            out.dtype, self.lanes, pieces, tasks_for(pieces, table.n),
            table.address, table.layers,
            self.storage.data_ptr(), table.factors_size, out.data_ptr(),
        )  # fmt: skip
        sign, logarithm = out.sign().prod(1), -out.abs().log().sum(1)
        return sign.flatten()[: self.systems], logarithm.flatten()[: self.systems]


def factor(data: Tensor, pattern: BandPattern) -> LaneFactors:
    """Factorise `(layers, systems, width, n)` bands."""
    layers, systems, _, n = data.shape
    data, table = rows_adjacent(data), band_table(pattern, layers, n)
    factors = LaneFactors(table, systems, data)
    pieces = factors.groups * layers
    tasks = tasks_for(pieces, table.work // layers)
    staging = table.largest_band * pattern.periodic
    scratch = data.new_empty((tasks, staging, factors.lanes))
    _factor(
        data.dtype, factors.lanes, pieces, tasks,
        table.address, layers, systems, data.data_ptr(), *data.stride()[:3],
        factors.storage.data_ptr(), table.factors_size, scratch.data_ptr(), staging,
    )  # fmt: skip
    return factors
