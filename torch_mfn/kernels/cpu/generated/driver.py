"""Kernels that take a group of samples through the generated loops of consecutive layers.

A Newton step keeps only the states. It makes each band just before its solve, in a workspace that
stays in cache.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from torch_mfn.kernels.cpu.band_lu import rows_adjacent
from torch_mfn.kernels.cpu.runtime.lanes import (
    I64,
    Pointer,
    integers_at,
    larger,
    magnitude,
    numbers_at,
    vectors_at,
    where,
    zero,
)
from torch_mfn.kernels.cpu.runtime.launch import Kernel, lanes_for, tasks_for
from torch_mfn.kernels.cpu.runtime.packing import clear, copy, group_span, pack, unpack
from torch_mfn.kernels.cpu.runtime.routines import inlined, routine
from torch_mfn.kernels.loops import LayerCode, Loop

from .machine_code import address_of

# The states of a group should stay in cache, so its vectors are half as wide as for band solves.
_NARROWER = 2
# The count of a step's measures, and the least residual that they believe in each precision.
_MEASURES, _FLOOR, _SINGLE_FLOOR = 6, 1e-250, 1e-32


class _Layer(NamedTuple):
    """A row of the table. Its last four fields are the addresses of lists of calls."""

    stored: int
    context: int
    numbers_at: int
    numbers: int
    entries_at: int
    value: int
    linearize: int
    solve: int
    terms: int


_FIELDS = len(_Layer._fields)


@inlined
def _layer_at(table: int, i: int) -> _Layer:
    return _Layer(*integers_at(table + 8 * _FIELDS * i, _FIELDS))


@intrinsic
def _call(typing: Any, function: Any, workspace: Any, runs: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [workspace.llvm, I64, I64])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.none(types.int64, workspace, types.int64, types.int64), emit


@routine
def _run(calls: int, workspace: Pointer) -> None:
    """Make the calls of a list, which ends with a zero."""
    function, runs, count = integers_at(calls, 3)
    while function:
        _call(function, workspace, runs, count)
        calls += 24
        function, runs, count = integers_at(calls, 3)


@routine
def _prepare(
    workspace: Pointer, n: int, layer: _Layer, last: int,
    numbers: Pointer, context: Pointer, count: int,
) -> int:  # fmt: skip
    """Fill in the context and the numbers, unless the last layer had the same code."""
    if layer.value != last:
        known = workspace + (3 * n + layer.stored)
        pack(known, 1, context, layer.context, count, layer.context)
        for k in range(layer.numbers):
            known[layer.context + k] = numbers[layer.numbers_at + k]
    return layer.value


@routine
def _measure(
    found: Pointer, x: Pointer, y: Pointer, r: Pointer, step: Pointer, terms: Pointer, n: int
) -> None:
    """Write the measures of a step, and add x to it."""
    floor = where(zero(x) + _FLOOR > 0.0, zero(x) + _FLOOR, _SINGLE_FLOOR)
    x_norm = r_norm = step_norm = beside_y = beside_terms = moved = zero(x)
    for j in range(n):
        x_norm, r_norm = x_norm + x[j] * x[j], r_norm + r[j] * r[j]
        step_norm, size = step_norm + step[j] * step[j], magnitude(r[j]) + floor
        beside_y = larger(size / magnitude(y[j]), beside_y)
        beside_terms = larger(size / (magnitude(y[j]) + terms[j]), beside_terms)
        moved = larger(magnitude(step[j] / x[j]), moved)
        step[j] += x[j]
    found[0], found[1], found[2] = x_norm, r_norm, step_norm
    found[3], found[4], found[5] = beside_y, beside_terms, moved


@Kernel
def _traced_sweep(
    like: Pointer, task: int, start: int, stop: int,
    table: int, layers: int, systems: int, n: int, scratch: int, scratch_size: int,
    numbers: int, context: int, p: int, x: int, x_stride: int, y: int, entries: int,
) -> bool:  # fmt: skip
    workspace = vectors_at(like, scratch) + task * scratch_size
    for group in range(start, stop):
        first, count = group_span(like, group, systems)
        known, last = numbers_at(like, context) + first * p, 0
        pack(workspace + n, 1, numbers_at(like, x) + first * x_stride, x_stride, count, n)
        for i in range(layers):
            layer = _layer_at(table, i)
            last = _prepare(workspace, n, layer, last, numbers_at(like, numbers), known, count)
            copy(workspace, workspace + n, n)
            _run(layer.linearize if entries else layer.value, workspace)
            if entries:
                at = numbers_at(like, entries) + (layer.entries_at * systems + first * layer.stored)
                unpack(workspace + 3 * n, 1, at, layer.stored, count, layer.stored)
        unpack(workspace + n, 1, numbers_at(like, y) + first * n, n, count, n)
    return True


@Kernel
def _traced_step(
    like: Pointer, task: int, start: int, stop: int,
    table: int, layers: int, systems: int, n: int, scratch: int, scratch_size: int,
    numbers: int, context: int, p: int, x: int, x_stride: int, y: int, y_stride: int,
    step: int, measures: int,
) -> bool:  # fmt: skip
    found = vectors_at(like, scratch) + task * scratch_size
    states = found + _MEASURES
    target, residual = states + (layers - 1) * n, states + layers * n
    workspace = residual + n
    value, side = workspace + n, workspace + 2 * n
    for group in range(start, stop):
        first, count = group_span(like, group, systems)
        known, last = numbers_at(like, context) + first * p, 0
        pack(workspace, 1, numbers_at(like, x) + first * x_stride, x_stride, count, n)
        for i in range(layers - 1):
            layer = _layer_at(table, i)
            last = _prepare(workspace, n, layer, last, numbers_at(like, numbers), known, count)
            _run(layer.value, workspace)
            copy(states + i * n, workspace, n)
            copy(workspace, value, n)
        for i in range(layers - 1, -1, -1):
            layer = _layer_at(table, i)
            last = _prepare(workspace, n, layer, last, numbers_at(like, numbers), known, count)
            if i < layers - 1:
                copy(workspace, states + i * n, n)
            if layer.stored or i == layers - 1:
                _run(layer.linearize, workspace)
            if i == layers - 1:
                pack(target, 1, numbers_at(like, y) + first * y_stride, y_stride, count, n)
                for j in range(n):
                    side[j] = residual[j] = target[j] - value[j]
            _run(layer.solve, workspace)
        if measures:
            if layers == 1:
                _run(_layer_at(table, 0).terms, workspace)
            else:
                clear(value, n)
            _measure(found, workspace, target, residual, side, value, n)
            at = numbers_at(like, measures) + first * _MEASURES
            unpack(found, 1, at, _MEASURES, count, _MEASURES)
        unpack(side, 1, numbers_at(like, step) + first * n, n, count, n)
    return True


class GeneratedKernels:
    """See `interface.GeneratedKernels`."""

    def __init__(self, codes: Sequence[LayerCode], order: Sequence[int], counts: Sequence[int]):
        self.codes, self.order, self.counts, self.n = codes, order, counts, codes[0].n
        self.size = max(code.size for code in codes)
        self.stored = sum(codes[k].stored for k in order)
        self.tables: dict[tuple[torch.dtype, int, str], tuple[np.ndarray, list[np.ndarray]]] = {}

    def _table(self, dtype: torch.dtype, lanes: int, work: str) -> np.ndarray:
        """Return the table of the layers, with only the loops compiled that this work runs."""
        if (key := (dtype, lanes, work)) not in self.tables:
            kept: list[np.ndarray] = []

            def calls(loops: Sequence[Loop] | None, *users: str) -> int:
                rows = [
                    (address_of(*loop[:2], 8 * dtype.itemsize, lanes), loop.runs.ctypes.data, count)
                    for loop in loops or ()
                    if work in users and (count := len(loop.runs))
                ]
                kept.append(np.array([*rows, (0, 0, 0)], np.int64))
                return kept[-1].ctypes.data

            rows = [
                _Layer(
                    code.stored, code.context, start, count, 0,
                    calls(code.value, "value", "step"),
                    calls(code.linearize, "linearize", "step", "terms"),
                    calls(code.solve, "step", "terms"), calls(code.terms, "terms"),
                )
                for code, start, count in zip(
                    self.codes, np.cumsum([0, *self.counts]), self.counts, strict=False
                )
            ]  # fmt: skip
            table = np.array(rows, np.int64)[self.order]
            table[1:, _Layer._fields.index("entries_at")] = table[:-1, 0].cumsum()
            self.tables.setdefault(key, (table, kept))
        return self.tables[key][0]

    def _launch(
        self, kernel: Kernel, work: str, spare: int,
        numbers: Tensor, context: Tensor | None, x: Tensor, *arguments: Tensor | int,
    ) -> None:  # fmt: skip
        lanes, layers = max(1, lanes_for(x.dtype, len(x)) // _NARROWER), len(self.order)
        groups, size = math.ceil(len(x) / lanes), spare + self.size
        tasks = tasks_for(groups, 4 * layers * self.size)
        scratch, x = x.new_empty(tasks * size * lanes), rows_adjacent(x)
        known = x[:, :0] if context is None else context.resolve_neg().contiguous()
        given = scratch, size, numbers, known, known.shape[1], x, x.stride(0), *arguments
        kernel(
            x.dtype, lanes, groups, tasks,
            self._table(x.dtype, lanes, work).ctypes.data, layers, len(x), self.n,
            *(item if isinstance(item, int) else item.data_ptr() for item in given),
        )  # fmt: skip

    def sweep(
        self, numbers: Tensor, context: Tensor | None, x: Tensor, entries: bool
    ) -> tuple[Tensor, Tensor]:
        y, stored = x.new_empty(x.shape), x.new_empty(entries * len(x) * self.stored)
        work = "linearize" if len(stored) else "value"
        self._launch(_traced_sweep, work, 0, numbers, context, x, y, stored if len(stored) else 0)
        return y, stored

    def newton_step(
        self, numbers: Tensor, context: Tensor | None, x: Tensor, y: Tensor, measured: bool
    ) -> tuple[Tensor, Tensor | None]:
        y, step, layers = rows_adjacent(y), x.new_empty(x.shape), len(self.order)
        measures = x.new_empty(len(x), _MEASURES) if measured else None
        self._launch(
            _traced_step, "step" if layers > 1 else "terms", _MEASURES + (layers + 1) * self.n,
            numbers, context, x, y, y.stride(0), step, 0 if measures is None else measures,
        )  # fmt: skip
        return step, measures
