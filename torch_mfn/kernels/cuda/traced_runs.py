"""Kernels in which a block takes one sample through the generated loops of consecutive layers.

As on the CPU, a Newton step keeps only the states, and makes each band just before its solve.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_mfn.kernels.interface import NewtonLoop
from torch_mfn.kernels.loops import LayerCode

from . import launching, step_measures
from .launching import adjacent, integers, kernel, power_of_two, warps_for
from .step_measures import measure
from .triton_printer import WORK, Printer

_VALUE, _LINEARIZE, _SOLVE, _TERMS = (tl.constexpr(k) for k in range(len(WORK)))
# A row of `order` is a layer's code, the counts of its stored numbers and of its context, where its
# numbers start, their count, and where its entries start.
_FIELDS = tl.constexpr(6)


@triton.jit
def _copy(target: tl.tensor, source: tl.tensor, n: tl.tensor, TILE: tl.constexpr) -> None:
    for start in range(0, n, TILE):
        i = start + tl.arange(0, TILE)
        tl.store(target + i, tl.load(source + i, i < n), i < n)
    tl.debug_barrier()


@triton.jit
def _prepare(
    workspace: tl.tensor, n: tl.tensor, row: tl.tensor, last: tl.tensor,
    numbers: tl.tensor, context: tl.tensor, TILE: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Fill in the context and the numbers, unless the last layer had the code that is returned."""
    code = tl.load(row)
    if code != last:
        known, count = workspace + 3 * n + tl.load(row + 1), tl.load(row + 2)
        _copy(known, context, count, TILE)
        _copy(known + count, numbers + tl.load(row + 3), tl.load(row + 4), TILE)
    return code


@kernel
def sweep_traced(
    y: tl.tensor, entries: tl.tensor, scratch: tl.tensor, numbers: tl.tensor, context: tl.tensor,
    x: tl.tensor, order: tl.tensor, table: tl.tensor, layers: tl.tensor, n: tl.tensor,
    size: tl.tensor, p: tl.tensor, x_stride: tl.tensor,
    ENTRIES: tl.constexpr, RUN: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    sample, code = tl.program_id(0).to(tl.int64), tl.full((), -1, tl.int64)
    workspace = scratch + sample * size
    _copy(workspace + n, x + sample * x_stride, n, TILE)
    for k in range(layers):
        row = order + k * _FIELDS
        code = _prepare(workspace, n, row, code, numbers, context + sample * p, TILE)
        _copy(workspace, workspace + n, n, TILE)
        RUN(workspace, table, code, _LINEARIZE if ENTRIES else _VALUE, TILE)
        if ENTRIES:
            stored = tl.load(row + 1)
            at = tl.load(row + 5) * tl.num_programs(0) + sample * stored
            _copy(entries + at, workspace + 3 * n, stored, TILE)
    _copy(y + sample * n, workspace + n, n, TILE)


@kernel
def step_traced(
    step: tl.tensor, found: tl.tensor, y: tl.tensor, y_stride: tl.tensor,
    scratch: tl.tensor, numbers: tl.tensor, context: tl.tensor,
    x: tl.tensor, order: tl.tensor, table: tl.tensor, layers: tl.tensor, n: tl.tensor,
    size: tl.tensor, p: tl.tensor, x_stride: tl.tensor,
    MEASURED: tl.constexpr, TERMS: tl.constexpr, RUN: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    sample, code = tl.program_id(0).to(tl.int64), tl.full((), -1, tl.int64)
    y, context, n = y + sample * y_stride, context + sample * p, n.to(tl.int64)
    states = scratch + sample * size
    residual, workspace = states + (layers - 1) * n, states + layers * n
    value, side = workspace + n, workspace + 2 * n
    _copy(workspace, x + sample * x_stride, n, TILE)
    for k in range(layers - 1):
        code = _prepare(workspace, n, order + k * _FIELDS, code, numbers, context, TILE)
        RUN(workspace, table, code, _VALUE, TILE)
        _copy(states + k * n, workspace, n, TILE)
        _copy(workspace, value, n, TILE)
    for done in range(layers):
        layer = layers - 1 - done
        row = order + layer * _FIELDS
        code = _prepare(workspace, n, row, code, numbers, context, TILE)
        if done > 0:
            _copy(workspace, states + layer * n, n, TILE)
        if (tl.load(row + 1) > 0) | (done == 0):
            RUN(workspace, table, code, _LINEARIZE, TILE)
        if done == 0:
            for start in range(0, n, TILE):
                i = start + tl.arange(0, TILE)
                difference = tl.load(y + i, i < n) - tl.load(value + i, i < n)
                tl.store(side + i, difference, i < n)
                tl.store(residual + i, difference, i < n)
            tl.debug_barrier()
        RUN(workspace, table, code, _SOLVE, TILE)
    if MEASURED:
        if TERMS:
            RUN(workspace, table, code, _TERMS, TILE)
        measure(
            found + 6 * sample,
            step + sample * n,
            workspace,
            y,
            residual,
            side,
            value,
            n,
            TERMS,
            TILE,
        )
    else:
        _copy(step + sample * n, side, n, TILE)


class GeneratedKernels:
    """See `interface.GeneratedKernels`."""

    def __init__(self, codes: Sequence[LayerCode], order: Sequence[int], counts: Sequence[int]):
        self.n, self.size = codes[0].n, max(code.size for code in codes)
        starts = np.cumsum([0, *counts])
        self.order = np.array(
            [(k, codes[k].stored, codes[k].context, starts[k], counts[k], 0) for k in order]
        )
        self.order[1:, 5], self.stored = self.order[:-1, 1].cumsum(), int(self.order[:, 1].sum())
        self.printer, self.tables = Printer(codes), dict[torch.device, list[Tensor]]()
        self.run = self.printer.function()

    def _launch(
        self, function: object, outputs: Sequence[Tensor | int], spare: int,
        numbers: Tensor, context: Tensor | None, x: Tensor, **constants: bool,
    ) -> None:  # fmt: skip
        if x.device not in self.tables:
            self.tables[x.device] = [
                integers(v, x.device) for v in (self.order, self.printer.table)
            ]
        x, size, tile = adjacent(x), spare + self.size, min(power_of_two(self.n), 256)
        has_context = context is not None and context.numel() > 0
        known = adjacent(context).contiguous() if has_context and context is not None else x
        launching.launch(
            function, len(x), warps_for(tile), *outputs, x.new_empty(len(x) * size),
            numbers.detach() if len(numbers) else x, known, x, *self.tables[x.device],
            len(self.order), self.n, size, has_context * known.shape[1], x.stride(0),
            RUN=self.run, TILE=tile, **constants,
        )  # fmt: skip

    def sweep(
        self, numbers: Tensor, context: Tensor | None, x: Tensor, entries: bool
    ) -> tuple[Tensor, Tensor]:
        y, stored = x.new_empty(x.shape), x.new_empty(entries * len(x) * self.stored)
        outputs = y, stored if len(stored) else y
        self._launch(sweep_traced, outputs, 0, numbers, context, x, ENTRIES=len(stored) > 0)
        return y, stored

    def newton(
        self, numbers: Tensor, context: Tensor | None, x: Tensor, y: Tensor, loop: NewtonLoop | None
    ) -> Any:
        if loop is None:
            return self._step(numbers, False, context, x, y)[0], False
        return step_measures.iterate(partial(self._step, numbers, True), context, x, y, loop)

    def _step(
        self, numbers: Tensor, measured: bool, context: Tensor | None, x: Tensor, y: Tensor
    ) -> tuple[Tensor, Tensor]:
        y, step, layers = adjacent(y), x.new_empty(x.shape), len(self.order)
        found = x.new_empty(len(x), step_measures.COUNT)
        self._launch(
            step_traced, (step, found, y, y.stride(0)), layers * self.n, numbers, context, x,
            MEASURED=measured, TERMS=measured and layers == 1,
        )  # fmt: skip
        return step, found
