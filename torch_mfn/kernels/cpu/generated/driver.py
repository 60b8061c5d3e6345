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

from torch_mfn.kernels.cpu.band_lu import contiguous, rows_adjacent
from torch_mfn.kernels.cpu.newton_loop import Model, launch_newton, newton_kernel
from torch_mfn.kernels.cpu.runtime.addresses import integers_at
from torch_mfn.kernels.cpu.runtime.lanes import I64, Numbers, Pointer
from torch_mfn.kernels.cpu.runtime.launch import Kernel, Task, lanes_for, tasks_for
from torch_mfn.kernels.cpu.runtime.packing import copy, group_span, pack, unpack
from torch_mfn.kernels.cpu.runtime.routines import inlined, routine
from torch_mfn.kernels.interface import NewtonLoop
from torch_mfn.kernels.loops import LayerCode, Loop

from .machine_code import address_of

# The states of a group should stay in cache, so its vectors are half as wide as for band solves.
_NARROWER = 2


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
    workspace: Pointer, n: int, layer: _Layer, last: int, numbers: Pointer, context: Pointer
) -> int:
    """Fill in the context and the numbers, unless the last layer had the same code."""
    if layer.value != last:
        inputs = workspace + (3 * n + layer.stored)
        copy(inputs, context, layer.context)
        for k in range(layer.numbers):
            inputs[layer.context + k] = numbers[layer.numbers_at + k]
    return layer.value


@Kernel
def _traced_sweep(
    like: Pointer, task: Task, table: int, layers: int, systems: int, n: int, numbers: Numbers,
    context: Numbers, p: int, x: Numbers, x_stride: int, y: Numbers,
    entries: Numbers, jacobian: int,
) -> bool:  # fmt: skip
    inputs = task.scratch
    workspace = inputs + p
    for group in range(task.start, task.stop):
        first, count = group_span(like, group, systems)
        last = 0
        pack(inputs, 1, context + first * p, p, count, p)
        pack(workspace + n, 1, x + first * x_stride, x_stride, count, n)
        for i in range(layers):
            layer = _layer_at(table, i)
            last = _prepare(workspace, n, layer, last, numbers, inputs)
            copy(workspace, workspace + n, n)
            _run(layer.linearize if jacobian else layer.value, workspace)
            if jacobian:
                at = entries + (layer.entries_at * systems + first * layer.stored)
                unpack(workspace + 3 * n, 1, at, layer.stored, count, layer.stored)
        unpack(workspace + n, 1, y + first * n, n, count, n)
    return True


@routine
def _traced_step(
    like: Pointer, model: Model, x: Pointer, y: Pointer, context: Pointer,
    residual: Pointer, correction: Pointer,
) -> None:  # fmt: skip
    n = model.n
    layers = model.layers
    numbers = model.numbers
    states = model.scratch
    workspace = states + (layers - 1) * n
    value = workspace + n
    side = workspace + 2 * n
    last = 0
    copy(workspace, x, n)
    for i in range(layers - 1):
        layer = _layer_at(model.table, i)
        last = _prepare(workspace, n, layer, last, numbers, context)
        _run(layer.value, workspace)
        copy(states + i * n, workspace, n)
        copy(workspace, value, n)
    for i in range(layers - 1, -1, -1):
        layer = _layer_at(model.table, i)
        last = _prepare(workspace, n, layer, last, numbers, context)
        if i < layers - 1:
            copy(workspace, states + i * n, n)
        if layer.stored or i == layers - 1:
            _run(layer.linearize, workspace)
        if i == layers - 1:
            for j in range(n):
                side[j] = residual[j] = y[j] - value[j]
        _run(layer.solve, workspace)
    copy(correction, side, n)


@routine
def _traced_terms(like: Pointer, model: Model, v: Pointer, out: Pointer) -> bool:
    """Only a single layer still has its band after a step."""
    if model.layers > 1:
        return False
    workspace = model.scratch
    copy(workspace, v, model.n)
    _run(_layer_at(model.table, 0).terms, workspace)
    copy(out, workspace + model.n, model.n)
    return True


_newton = newton_kernel("_traced", _traced_step, _traced_terms)


class GeneratedKernels:
    """See `interface.GeneratedKernels`."""

    def __init__(self, codes: Sequence[LayerCode], order: Sequence[int], counts: Sequence[int]):
        self.codes = codes
        self.order = order
        self.counts = counts
        self.n = codes[0].n
        self.size = max(code.size for code in codes)
        self.stored = sum(codes[k].stored for k in order)
        self.tables: dict[tuple[torch.dtype, int, str], tuple[np.ndarray, list[np.ndarray]]] = {}

    def _table(self, dtype: torch.dtype, lanes: int, work: str) -> np.ndarray:
        """Return the table of the layers, with only the loops compiled that this work runs."""
        key = (dtype, lanes, work)
        if key not in self.tables:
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
                    stored=code.stored,
                    context=code.context,
                    numbers_at=start,
                    numbers=count,
                    entries_at=0,
                    value=calls(code.value, "value", "step"),
                    linearize=calls(code.linearize, "linearize", "step", "terms"),
                    solve=calls(code.solve, "step", "terms"),
                    terms=calls(code.terms, "terms"),
                )
                for code, start, count in zip(
                    self.codes, np.cumsum([0, *self.counts]), self.counts, strict=False
                )
            ]
            table = np.array(rows, np.int64)[self.order]
            table[1:, _Layer._fields.index("entries_at")] = table[:-1, 0].cumsum()
            self.tables.setdefault(key, (table, kept))
        return self.tables[key][0]

    def _shares(self, x: Tensor) -> tuple[int, int]:
        """Return the lanes and the tasks for a batch."""
        lanes = max(1, lanes_for(x.dtype, len(x)) // _NARROWER)
        return lanes, tasks_for(math.ceil(len(x) / lanes), 4 * len(self.order) * self.size)

    def sweep(
        self, numbers: Tensor, context: Tensor | None, x: Tensor, entries: bool
    ) -> tuple[Tensor, Tensor]:
        y = x.new_empty(x.shape)
        stored = x.new_empty(entries * len(x) * self.stored)
        lanes, tasks = self._shares(x)
        table = self._table(x.dtype, lanes, "linearize" if len(stored) else "value")
        p = 0 if context is None else context.shape[1]
        x = rows_adjacent(x)
        launch = x.dtype, lanes, math.ceil(len(x) / lanes), tasks, (p + self.size) * lanes
        model = table.ctypes.data, len(self.order), len(x), self.n, numbers
        _traced_sweep(
            *launch, *model, contiguous(context), p, x, x.stride(0), y, stored, len(stored)
        )
        return y, stored

    def newton(
        self, numbers: Tensor, context: Tensor | None, x: Tensor, y: Tensor, loop: NewtonLoop | None
    ) -> Any:
        lanes, tasks = self._shares(x)
        layers = len(self.order)
        table = self._table(x.dtype, lanes, "step" if layers > 1 else "terms")
        room = ((layers - 1) * self.n + self.size) * lanes
        model = table.ctypes.data, layers, room, numbers, context
        return launch_newton(_newton, lanes, tasks, *model, x, y, loop)
