"""Kernels for consecutive learned layers, through which a group of samples goes while in cache."""

import torch
from torch import Tensor

from torch_mfn.kernels.patterns import NetworkShape

from .band_lu import LaneFactors, rows_adjacent, substitute_all
from .blending import blend, pull_back_blend
from .elimination import all_finite, clear_outside, eliminate, factorise, substitute
from .layer_table import HEADER, entry_at, network_table
from .network_kernels import evaluate, fill_margins, pull_back
from .runtime.lanes import Pointer, numbers_at, vectors_at
from .runtime.launch import Kernel, lanes_for, tasks_for
from .runtime.packing import clear, clear_spare_lanes, copy, group_span, pack, unpack


@Kernel
def _sweep(
    like: Pointer, task: int, start: int, stop: int,
    table: int, layers: int, systems: int, margin: int, scratch: int, scratch_size: int,
    weights: int, x: int, x_stride: int, modulations: int, modulation_size: int,
    y: int, states: int, bands: int, band_size: int,
) -> bool:  # fmt: skip
    n = entry_at(table, 0).n
    field = n + 2 * margin
    modulation = vectors_at(like, scratch) + task * scratch_size
    work, coefficients = modulation + modulation_size, numbers_at(like, weights)
    for group in range(start, stop):
        first, count = group_span(like, group, systems)
        kept = vectors_at(like, states) + (group * (layers + 1) * field + margin)
        source = kept if states else work + margin
        pack(source, 1, numbers_at(like, x) + first * x_stride, x_stride, count, n)
        pack(
            modulation,
            1,
            numbers_at(like, modulations) + first * modulation_size,
            modulation_size,
            count,
            modulation_size,
        )
        for i in range(layers):
            entry = entry_at(table, i)
            target = source + field if states else work + ((i + 1) % 2 * field + margin)
            band = vectors_at(like, bands) + (group * band_size + entry.band_at)
            evaluate(
                target, band, source, coefficients, modulation, entry, bands != 0, work + 2 * field
            )
            if entry.modulated:
                blend(target, band, source, modulation, entry, bands != 0)
            source = target
        unpack(source, 1, numbers_at(like, y) + first * n, n, count, n)
    return True


@Kernel
def _pull_back(
    like: Pointer, task: int, start: int, stop: int,
    table: int, layers: int, systems: int, margin: int, scratch: int, scratch_size: int,
    weights: int, states: int, modulations: int, modulation_size: int,
    y_grad: int, y_stride: int, bands_grad: int, band_size: int, largest_band: int,
    weights_grad: int, weights_size: int, x_grad: int, modulations_grad: int,
) -> bool:  # fmt: skip
    n, jacobian = entry_at(table, 0).n, bands_grad != 0
    field = n + 2 * margin
    modulation = vectors_at(like, scratch) + task * scratch_size
    modulation_grad, work = (
        modulation + modulation_size,
        modulation + (2 * modulation_size + margin),
    )
    unblended, unblended_band = work + 2 * field, work + 3 * field
    spare, coefficients = unblended_band + largest_band, numbers_at(like, weights)
    sums = vectors_at(like, weights_grad) + task * weights_size
    clear(sums, weights_size)
    for group in range(start, stop):
        first, count = group_span(like, group, systems)
        grad, earlier, at = work, work + field, first * modulation_size
        pack(grad, 1, numbers_at(like, y_grad) + first * y_stride, y_stride, count, n)
        clear_spare_lanes(grad, count, n)
        pack(
            modulation,
            1,
            numbers_at(like, modulations) + at,
            modulation_size,
            count,
            modulation_size,
        )
        clear(modulation_grad, modulation_size)
        for i in range(layers - 1, -1, -1):
            entry, value = entry_at(table, i), grad
            x = vectors_at(like, states) + ((group * (layers + 1) + i) * field + margin)
            band = vectors_at(like, bands_grad) + (group * band_size + entry.band_at)
            if entry.modulated:
                evaluate(
                    unblended, unblended_band, x, coefficients, modulation, entry, jacobian, spare
                )
                pull_back_blend(
                    unblended,
                    unblended_band,
                    modulation_grad,
                    x,
                    modulation,
                    grad,
                    band,
                    entry,
                    jacobian,
                )
                value, band = unblended, unblended_band
            pull_back(
                earlier,
                sums,
                modulation_grad,
                x,
                coefficients,
                modulation,
                value,
                band,
                entry,
                jacobian,
            )
            for j in range(n * entry.modulated):
                earlier[j] += grad[j]
            grad, earlier = earlier, grad
        unpack(grad, 1, numbers_at(like, x_grad) + first * n, n, count, n)
        unpack(
            modulation_grad,
            1,
            numbers_at(like, modulations_grad) + at,
            modulation_size,
            count,
            modulation_size,
        )
    return True


@Kernel
def _factor_packed(
    like: Pointer, task: int, start: int, stop: int,
    table: int, layers: int, bands: int, band_size: int, factors: int, factors_size: int,
) -> bool:  # fmt: skip
    for piece in range(start, stop):
        group, entry = piece // layers, entry_at(table, piece % layers)
        band = vectors_at(like, bands) + (group * band_size + entry.band_at)
        factorise(
            vectors_at(like, factors) + (group * factors_size + entry.factors_at), band, entry
        )
    return True


@Kernel
def _pull_back_solve(
    like: Pointer, task: int, start: int, stop: int,
    table: int, layers: int, systems: int, margin: int, scratch: int, scratch_size: int,
    factors: int, factors_size: int, sides: int, b: int, x_grad: int,
    bands_grad: int, band_size: int, b_grad: int,
) -> bool:  # fmt: skip
    """With u what a layer's solve gave and g the gradient of what it got, its band's is -g u^T."""
    n = entry_at(table, 0).n
    field = n + 2 * margin
    grad = vectors_at(like, scratch) + task * scratch_size
    spare, solved = grad + n, grad + (2 * n + margin)
    for group in range(start, stop):
        first, count = group_span(like, group, systems)
        group_factors = vectors_at(like, factors) + group * factors_size
        bands = vectors_at(like, bands_grad) + group * band_size
        clear(bands, band_size)
        for side in range(sides):
            at = (first * sides + side) * n
            pack(solved + layers * field, 1, numbers_at(like, b) + at, sides * n, count, n)
            for i in range(layers - 1, -1, -1):
                entry, u = entry_at(table, i), solved + i * field
                copy(u, u + field, n)
                substitute(u, group_factors + entry.factors_at, entry, False, spare)
                fill_margins(u, n, entry.lower, entry.upper, entry.periodic)
            pack(grad, 1, numbers_at(like, x_grad) + at, sides * n, count, n)
            clear_spare_lanes(grad, count, n)
            for i in range(layers):
                entry = entry_at(table, i)
                substitute(grad, group_factors + entry.factors_at, entry, True, spare)
                width, u = entry.lower + entry.upper + 1, solved + (i * field - entry.lower)
                for j in range(n):
                    row, scale = bands + (entry.band_at + j * width), grad[j]
                    for k in range(width):
                        row[k] -= scale * u[j + k]
            unpack(grad, 1, numbers_at(like, b_grad) + at, sides * n, count, n)
    return True


@Kernel
def _multiply(
    like: Pointer, task: int, start: int, stop: int,
    table: int, layers: int, systems: int, margin: int, scratch: int, scratch_size: int,
    bands: int, band_size: int, sides: int, v: int, out: int,
) -> bool:  # fmt: skip
    n = entry_at(table, 0).n
    source = vectors_at(like, scratch) + (task * scratch_size + margin)
    target = source + (n + 2 * margin)
    for group in range(start, stop):
        first, count = group_span(like, group, systems)
        for side in range(sides):
            at = (side * systems + first) * n
            pack(source, 1, numbers_at(like, v) + at, n, count, n)
            for i in range(layers):
                entry = entry_at(table, i)
                fill_margins(source, n, entry.lower, entry.upper, entry.periodic)
                band = vectors_at(like, bands) + (group * band_size + entry.band_at)
                width = entry.lower + entry.upper + 1
                for j in range(n):
                    row, window = band + j * width, source + (j - entry.lower)
                    total = row[0] * window[0]
                    for k in range(1, width):
                        total += row[k] * window[k]
                    target[j] = total
                source, target = target, source
            unpack(source, 1, numbers_at(like, out) + at, n, count, n)
    return True


@Kernel
def _newton_step(
    like: Pointer, task: int, start: int, stop: int,
    table: int, layers: int, systems: int, margin: int, scratch: int, scratch_size: int,
    weights: int, x: int, x_stride: int, y: int, y_stride: int, out: int,
    largest_band: int, factors_size: int,
) -> bool:  # fmt: skip
    n = entry_at(table, 0).n
    field = n + 2 * margin
    factors = vectors_at(like, scratch) + task * scratch_size
    band = factors + factors_size
    source = band + (largest_band + margin)
    target, spare = source + field, source + (2 * field - margin)
    finite = True
    for group in range(start, stop):
        first, count = group_span(like, group, systems)
        pack(source, 1, numbers_at(like, x) + first * x_stride, x_stride, count, n)
        for i in range(layers):
            entry = entry_at(table, i)
            layer_factors, in_place = (
                factors + entry.factors_at,
                not (entry.periodic or entry.pivot),
            )
            rows = layer_factors + HEADER if in_place else band
            evaluate(target, rows, source, numbers_at(like, weights), spare, entry, True, spare)
            if in_place:
                clear_outside(layer_factors, entry, False)
                eliminate(layer_factors, entry, False)
            else:
                factorise(layer_factors, band, entry)
            source, target = target, source
        pack(target, 1, numbers_at(like, y) + first * y_stride, y_stride, count, n)
        for i in range(n):
            target[i] -= source[i]
        substitute_all(target, factors, table, layers, False, source)
        finite &= all_finite(target, n)
        unpack(target, 1, numbers_at(like, out) + first * n, n, count, n)
    return finite


def _or_zero(tensor: Tensor | None) -> Tensor | int:
    return 0 if tensor is None else tensor.contiguous()


class NetworkKernels:
    """See `interface.NetworkKernels`. States and bands are `(groups, vectors, lanes)` tensors."""

    def __init__(
        self, shapes: tuple[NetworkShape, ...], offsets: tuple[int, ...], x: Tensor
    ) -> None:
        self.systems, self.n = x.shape
        self.table = network_table(shapes, self.n, offsets)
        self.dtype, self.lanes = x.dtype, lanes_for(x.dtype, self.systems)
        self.groups = -(-self.systems // self.lanes)
        self.tasks = tasks_for(self.groups, self.table.work)
        self.field = self.n + 2 * self.table.margin

    def _vectors(self, count: int, each: int) -> Tensor:
        return torch.empty((count, each, self.lanes), dtype=self.dtype, device="cpu")

    def _launch(self, kernel: Kernel, scratch_size: int, *arguments: Tensor | int) -> bool:
        """An empty tensor arrives as the address zero."""
        table, scratch = self.table, self._vectors(self.tasks, scratch_size)
        return kernel(
            self.dtype, self.lanes, self.groups, self.tasks,
            table.address, table.layers, self.systems, table.margin,
            scratch.data_ptr(), scratch_size,
            *(item if isinstance(item, int) else item.data_ptr() for item in arguments),
        )  # fmt: skip

    def sweep(
        self, weights: Tensor, x: Tensor, modulation: Tensor | None, *, states: bool, bands: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        table, x, y = self.table, rows_adjacent(x), x.new_empty(x.shape)
        kept = self._vectors(self.groups, states * (table.layers + 1) * self.field)
        packed = self._vectors(self.groups, bands * table.band_size)
        self._launch(
            _sweep, table.modulation_size + 2 * self.field + 2 * table.largest_hidden,
            weights, x, x.stride(0), _or_zero(modulation), table.modulation_size,
            y, kept, packed, table.band_size,
        )  # fmt: skip
        return y, kept, packed

    def pull_back(
        self, weights: Tensor, states: Tensor, modulation: Tensor | None,
        y_grad: Tensor, bands_grad: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor | None]:  # fmt: skip
        table, y_grad, x_grad = self.table, rows_adjacent(y_grad), y_grad.new_empty(y_grad.shape)
        sums, size, modulation_grad = self._vectors(self.tasks, len(weights)), 2 * self.field, None
        if modulation is not None:
            modulation_grad = modulation.new_empty(modulation.shape)
            size += (
                2 * (table.modulation_size + self.field + table.largest_hidden) + table.largest_band
            )
        self._launch(
            _pull_back, size, weights, states, _or_zero(modulation), table.modulation_size,
            y_grad, y_grad.stride(0), _or_zero(bands_grad), table.band_size, table.largest_band,
            sums, len(weights), x_grad, _or_zero(modulation_grad),
        )  # fmt: skip
        return sums.sum((0, 2)), x_grad, modulation_grad

    def factor(self, bands: Tensor) -> LaneFactors:
        table, factors = self.table, LaneFactors(self.table, self.systems, bands)
        pieces = self.groups * table.layers
        _factor_packed(
            self.dtype, self.lanes, pieces, tasks_for(pieces, 4 * table.band_size // table.layers),
            table.address, table.layers, bands.data_ptr(), table.band_size,
            factors.storage.data_ptr(), table.factors_size,
        )  # fmt: skip
        return factors

    def pull_back_solve(
        self, factors: LaneFactors, b: Tensor, x_grad: Tensor
    ) -> tuple[Tensor, Tensor]:
        table, b_grad = self.table, b.new_empty(b.shape)
        bands_grad = self._vectors(self.groups, table.band_size)
        self._launch(
            _pull_back_solve, 2 * self.n + (table.layers + 1) * self.field,
            factors.storage, table.factors_size, b.shape[1],
            rows_adjacent(b).contiguous(), rows_adjacent(x_grad).contiguous(),
            bands_grad, table.band_size, b_grad,
        )  # fmt: skip
        return bands_grad, b_grad

    def multiply(self, bands: Tensor, v: Tensor) -> Tensor:
        v, out = rows_adjacent(v).contiguous(), v.new_empty(v.shape)
        self._launch(_multiply, 2 * self.field, bands, self.table.band_size, len(v), v, out)
        return out

    def newton_step(self, weights: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, bool]:
        table, x, y, out = self.table, rows_adjacent(x), rows_adjacent(y), x.new_empty(x.shape)
        size = table.factors_size + table.largest_band + 2 * self.field + 2 * table.largest_hidden
        finite = self._launch(
            _newton_step, size, weights, x, x.stride(0), y, y.stride(0), out,
            table.largest_band, table.factors_size,
        )  # fmt: skip
        return out, finite

    def unpack(self, bands: Tensor) -> list[Tensor]:
        samples = bands.mT.flatten(0, 1)[: self.systems]
        parts = samples.split([self.n * pattern.width for pattern in self.table.patterns], 1)
        return [part.unflatten(1, (self.n, -1)).mT for part in parts]

    def pack(self, data: list[Tensor]) -> Tensor:
        samples = torch.cat([band.mT.flatten(1) for band in data], 1)
        samples = torch.nn.functional.pad(samples, (0, 0, 0, -self.systems % self.lanes))
        return samples.unflatten(0, (self.groups, self.lanes)).mT
