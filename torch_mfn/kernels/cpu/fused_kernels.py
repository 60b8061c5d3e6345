"""Kernels for consecutive learned layers, through which a group of samples goes while in cache."""

from typing import Any

import torch
from torch import Tensor

from torch_mfn.kernels.interface import NewtonLoop
from torch_mfn.kernels.patterns import NetworkShape

from .band_lu import LaneFactors, Layout, contiguous, rows_adjacent, solve_layer
from .elimination import factorise
from .layer_sweeps import (
    apply_lines,
    multiply_lines,
    newton_step,
    pull_back_lines,
    subtract_outer_product,
    terms,
)
from .layer_table import entry_at, network_table, sizes_at
from .lines import work_at
from .newton_loop import launch_newton, newton_kernel
from .runtime.addresses import address_of
from .runtime.lanes import Lines, Numbers, Pointer, Vectors, lane_count, lines_at, vectors_at
from .runtime.launch import VECTOR_BYTES, Kernel, Task, tasks_for
from .runtime.packing import clear, clear_spare_lanes, copy, group_span, pack, unpack

# From so many numbers on, a sample's lines are better shared among idle threads, layer by layer.
_LARGE_GRID = 2**17


@Kernel
def _sweep(
    like: Pointer, task: Task, table: int, systems: int, weights: Numbers, modulations: Numbers,
    x: Numbers, x_stride: int, y: Numbers, states: Vectors, bands: Lines,
) -> bool:  # fmt: skip
    sizes = sizes_at(table)
    n = sizes.n
    field = sizes.field
    modulation_size = sizes.modulation_size
    modulation = task.scratch
    fields = modulation + (modulation_size + sizes.margin)
    work = work_at(like, modulation + (modulation_size + 2 * field), sizes)
    keeps_states = address_of(states) != 0
    jacobian = address_of(bands) != 0
    for group in range(task.start, task.stop):
        first, count = group_span(like, group, systems)
        kept = states + (group * (sizes.layers + 1) * field + sizes.margin)
        source = kept if keeps_states else fields
        pack(source, 1, x + first * x_stride, x_stride, count, n)
        pack(
            modulation,
            1,
            modulations + first * modulation_size,
            modulation_size,
            count,
            modulation_size,
        )
        for i in range(sizes.layers):
            entry = entry_at(table, i)
            target = source + field if keeps_states else fields + (i + 1) % 2 * field
            band = bands + (group * sizes.band_size + entry.band_at)
            for k in range(entry.groups):
                own = band + k * entry.band_step
                apply_lines(target, own, source, weights, modulation, entry, k, jacobian, work)
            source = target
        unpack(source, 1, y + first * n, n, count, n)
    return True


@Kernel
def _pull_back(
    like: Pointer, task: Task, table: int, systems: int, weights: Numbers, modulations: Numbers,
    states: Vectors, y_grad: Numbers, y_stride: int, bands_grad: Lines,
    weights_grad: Lines, weights_size: int, x_grad: Numbers, modulations_grad: Numbers,
) -> bool:  # fmt: skip
    sizes = sizes_at(table)
    n = sizes.n
    field = sizes.field
    modulation_size = sizes.modulation_size
    modulation_grad = lines_at(like, task.scratch)
    modulation = vectors_at(like, modulation_grad + modulation_size)
    fields = modulation + (modulation_size + sizes.margin)
    work = work_at(like, modulation + (modulation_size + 2 * field), sizes)
    sums = weights_grad + task.number * weights_size
    clear(sums, weights_size)
    # On a grid, each lane has a part of the one sample's gradient.
    parts = lane_count(sums) // lane_count(like)
    for group in range(task.start, task.stop):
        first, count = group_span(like, group, systems)
        grad = fields
        earlier = fields + field
        pack(grad, 1, y_grad + first * y_stride, y_stride, count, n)
        clear_spare_lanes(grad, count, n)
        pack(
            modulation,
            1,
            modulations + first * modulation_size,
            modulation_size,
            count,
            modulation_size,
        )
        clear(modulation_grad, modulation_size)
        for i in range(sizes.layers - 1, -1, -1):
            entry = entry_at(table, i)
            x = states + ((group * (sizes.layers + 1) + i) * field + sizes.margin)
            band = bands_grad + (group * sizes.band_size + entry.band_at)
            for k in range(entry.groups):
                pull_back_lines(
                    earlier, sums, modulation_grad, x, weights, modulation, grad,
                    band + k * entry.band_step, entry, k, address_of(bands_grad) != 0, work,
                )  # fmt: skip
            grad, earlier = earlier, grad
        unpack(grad, 1, x_grad + first * n, n, count, n)
        place = modulations_grad + first * parts * modulation_size
        unpack(modulation_grad, 1, place, modulation_size, count * parts, modulation_size)
    return True


@Kernel
def _factor_packed(like: Pointer, task: Task, table: int, bands: Lines, factors: Lines) -> bool:
    sizes = sizes_at(table)
    for piece in range(task.start, task.stop):
        group, layer = divmod(piece, sizes.layers)
        entry = entry_at(table, layer)
        band = bands + (group * sizes.band_size + entry.band_at)
        own = factors + (group * sizes.factors_size + entry.factors_at)
        for k in range(entry.groups):
            factorise(own + k * entry.factors_step, band + k * entry.band_step, entry)
    return True


@Kernel
def _pull_back_solve(
    like: Pointer, task: Task, table: int, systems: int, factors: Lines,
    sides: int, b: Numbers, x_grad: Numbers, bands_grad: Lines, b_grad: Numbers,
) -> bool:  # fmt: skip
    """With u what a layer's solve gave and g the gradient of what it got, its band's is -g u^T."""
    sizes = sizes_at(table)
    n = sizes.n
    field = sizes.field
    layers = sizes.layers
    grad = task.scratch
    solved = grad + (field + sizes.margin)
    work = work_at(like, grad + (layers + 2) * field, sizes)
    for group in range(task.start, task.stop):
        first, count = group_span(like, group, systems)
        own = factors + group * sizes.factors_size
        bands = bands_grad + group * sizes.band_size
        clear(bands, sizes.band_size)
        for side in range(sides):
            at = (first * sides + side) * n
            pack(solved + layers * field, 1, b + at, sides * n, count, n)
            for i in range(layers - 1, -1, -1):
                u = solved + i * field
                copy(u, u + field, n)
                solve_layer(u, own, entry_at(table, i), False, work)
            pack(grad, 1, x_grad + at, sides * n, count, n)
            clear_spare_lanes(grad, count, n)
            for i in range(layers):
                entry = entry_at(table, i)
                solve_layer(grad, own, entry, True, work)
                for k in range(entry.groups):
                    band = bands + (entry.band_at + k * entry.band_step)
                    subtract_outer_product(band, grad, solved + i * field, entry, k, work)
            unpack(grad, 1, b_grad + at, sides * n, count, n)
    return True


@Kernel
def _multiply(
    like: Pointer,
    task: Task,
    table: int,
    systems: int,
    bands: Lines,
    sides: int,
    v: Numbers,
    out: Numbers,
) -> bool:
    sizes = sizes_at(table)
    n = sizes.n
    fields = task.scratch
    source = fields + sizes.margin
    target = fields + (sizes.field + sizes.margin)
    work = work_at(like, fields + 2 * sizes.field, sizes)
    for group in range(task.start, task.stop):
        first, count = group_span(like, group, systems)
        for side in range(sides):
            at = (side * systems + first) * n
            pack(source, 1, v + at, n, count, n)
            for i in range(sizes.layers):
                entry = entry_at(table, i)
                band = bands + (group * sizes.band_size + entry.band_at)
                for k in range(entry.groups):
                    multiply_lines(target, band + k * entry.band_step, source, entry, k, work)
                source, target = target, source
            unpack(source, 1, out + at, n, count, n)
    return True


_newton = newton_kernel("_learned", newton_step, terms)


class NetworkKernels:
    """See `interface.NetworkKernels`. States and bands are `(groups, vectors, lanes)` tensors."""

    def __init__(
        self,
        shapes: tuple[NetworkShape, ...],
        offsets: tuple[int, ...],
        x: Tensor,
        spans: tuple[tuple[int, int, int], ...] = (),
    ) -> None:
        self.systems, self.n = x.shape
        self.dtype = x.dtype
        self.table = network_table(shapes, self.n, offsets, spans, VECTOR_BYTES // x.element_size())
        self.sizes = self.table.sizes
        self.layout = Layout(self.table, self.systems, x.dtype)
        self.tasks = tasks_for(self.layout.groups, self.table.work)

    def _room(self, fields: int, lines: int) -> int:
        """Return the numbers in so many vectors of fields and of lines, and a network's room."""
        spare = self.table.spare * VECTOR_BYTES // self.dtype.itemsize
        return self.layout.room(fields, lines) + spare

    def _launch(self, kernel: Kernel, room: int, *arguments: Any) -> None:
        """An empty tensor arrives as the address zero."""
        launch = self.dtype, self.layout.lanes, self.layout.groups, self.tasks, room
        kernel(*launch, self.table.address, self.systems, *arguments)

    def sweep(
        self, weights: Tensor, x: Tensor, modulation: Tensor | None, *, states: bool, bands: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        sizes = self.sizes
        layout = self.layout
        x = rows_adjacent(x)
        y = x.new_empty(x.shape)
        kept = x.new_empty(layout.groups, states * (sizes.layers + 1) * sizes.field, layout.samples)
        packed = x.new_empty(layout.groups, bands * sizes.band_size, layout.lines)
        room = self._room(sizes.modulation_size + 2 * sizes.field, 0)
        self._launch(_sweep, room, weights, contiguous(modulation), x, x.stride(0), y, kept, packed)
        return y, kept, packed

    def pull_back(
        self,
        weights: Tensor,
        states: Tensor,
        modulation: Tensor | None,
        y_grad: Tensor,
        bands_grad: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        sizes = self.sizes
        layout = self.layout
        modulation_size = sizes.modulation_size
        y_grad = rows_adjacent(y_grad)
        x_grad = y_grad.new_empty(y_grad.shape)
        sums = y_grad.new_empty(self.tasks, len(weights), layout.lines)
        parts = y_grad.new_empty(self.systems, layout.lines // layout.samples, modulation_size)
        unblended = sizes.longest + sizes.largest_band if modulation_size else 0
        room = self._room(modulation_size + 2 * sizes.field, modulation_size + unblended)
        given = (
            weights,
            contiguous(modulation),
            states,
            y_grad,
            y_grad.stride(0),
            contiguous(bands_grad),
        )
        self._launch(_pull_back, room, *given, sums, len(weights), x_grad, parts)
        return sums.sum((0, 2)), x_grad, None if modulation is None else parts.sum(1)

    def factor(self, bands: Tensor) -> LaneFactors:
        sizes = self.sizes
        factors = LaneFactors(self.table, self.systems, bands)
        pieces = self.layout.groups * sizes.layers
        tasks = tasks_for(pieces, 4 * sizes.band_size // sizes.layers)
        launch = self.dtype, self.layout.lanes, pieces, tasks, 0
        _factor_packed(*launch, self.table.address, bands, factors.storage)
        return factors

    def pull_back_solve(
        self, factors: LaneFactors, b: Tensor, x_grad: Tensor
    ) -> tuple[Tensor, Tensor]:
        sizes = self.sizes
        b_grad = b.new_empty(b.shape)
        bands_grad = b.new_empty(self.layout.groups, sizes.band_size, self.layout.lines)
        room = self._room((sizes.layers + 2) * sizes.field, sizes.longest)
        given = factors.storage, b.shape[1], contiguous(b), contiguous(x_grad)
        self._launch(_pull_back_solve, room, *given, bands_grad, b_grad)
        return bands_grad, b_grad

    def multiply(self, bands: Tensor, v: Tensor) -> Tensor:
        out = v.new_empty(v.shape)
        self._launch(
            _multiply, self._room(2 * self.sizes.field, 0), bands, len(v), contiguous(v), out
        )
        return out

    def newton(
        self,
        weights: Tensor,
        modulation: Tensor | None,
        x: Tensor,
        y: Tensor,
        loop: NewtonLoop | None,
    ) -> Any:
        sizes = self.sizes
        room = self._room(2 * sizes.field, sizes.factors_size + sizes.largest_band + sizes.longest)
        model = self.table.address, sizes.layers, room, weights, modulation
        return launch_newton(_newton, self.layout.lanes, self.tasks, *model, x, y, loop)

    def unpack(self, bands: Tensor) -> list[Tensor]:
        entries = self.table.entries
        found = []
        parts = bands.split([entry.groups * entry.band_step for entry in entries], 1)
        for part, entry in zip(parts, entries, strict=True):
            lines = part.unflatten(1, (entry.groups, -1)).mT.flatten(1, 2)
            if self.table.is_grid:
                sites = entry.n // entry.channels
                after = entry.stride // entry.channels
                lines = lines[:, : entry.lines].unflatten(1, (-1, after)).unflatten(3, (sites, -1))
                samples = lines.transpose(2, 3).flatten(1)
            else:
                samples = lines.flatten(0, 1)[: self.systems]
            found.append(samples.unflatten(1, (self.n, -1)).mT)
        return found

    def pack(self, data: list[Tensor]) -> Tensor:
        lanes = self.layout.lines
        parts = []
        for band, entry in zip(data, self.table.entries, strict=True):
            lines = band.mT.flatten(1)[None]
            if self.table.is_grid:
                sites = entry.n // entry.channels
                after = entry.stride // entry.channels
                lines = lines[0].unflatten(1, (entry.lines // after, sites, after, -1))
                lines = lines.transpose(2, 3).flatten(3).flatten(1, 2)
            lines = torch.nn.functional.pad(lines, (0, 0, 0, -lines.shape[1] % lanes))
            groups = lines.unflatten(1, (-1, lanes)).mT
            parts.append(groups.reshape(self.layout.groups, -1, lanes))
        return torch.cat(parts, 1)


def grid_kernels(
    shapes: tuple[NetworkShape, ...], offsets: tuple[int, ...], x: Tensor, spans: Any
) -> NetworkKernels | None:
    """See `interface.Backend`."""
    is_large = x.shape[1] >= _LARGE_GRID and len(x) < torch.get_num_threads()
    return None if is_large else NetworkKernels(shapes, offsets, x, spans)
