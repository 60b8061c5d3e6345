"""A kernel in which a block takes one sample through the generated loops of consecutive layers.

It gives the value and the entries of each Jacobian. The solves are those of any other band.
"""

from collections.abc import Sequence
from functools import lru_cache, update_wrapper
from types import FunctionType
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_mfn.kernels.loops import LayerCode

from . import launching
from .launching import adjacent, integers, kernel, power_of_two, warps_for
from .triton_printer import Printer, compiled

# A row of `order` is a layer's code, the counts of its stored numbers and of its context, where its
# numbers start, their count, and where its entries start.
_FIELDS = tl.constexpr(6)
# Each program's copy of the kernel finds its own loops under this name.
_run: Any = None


@triton.jit
def _copy(target: tl.tensor, source: tl.tensor, n: tl.tensor, TILE: tl.constexpr) -> None:
    for start in range(0, n, TILE):
        i = start + tl.arange(0, TILE)
        tl.store(target + i, tl.load(source + i, i < n), i < n)
    tl.debug_barrier()


def sweep_traced(
    y: tl.tensor, entries: tl.tensor, scratch: tl.tensor, numbers: tl.tensor, context: tl.tensor,
    x: tl.tensor, order: tl.tensor, table: tl.tensor, layers: tl.tensor, n: tl.tensor,
    size: tl.tensor, p: tl.tensor, x_stride: tl.tensor,
    ENTRIES: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    sample = tl.program_id(0).to(tl.int64)
    workspace = scratch + sample * size
    last_code = tl.full((), -1, tl.int64)
    _copy(workspace + n, x + sample * x_stride, n, TILE)
    for k in range(layers):
        row = order + k * _FIELDS
        code = tl.load(row)
        stored = tl.load(row + 1)
        if code != last_code:
            parameters = workspace + 3 * n + stored
            _copy(parameters, context + sample * p, tl.load(row + 2), TILE)
            _copy(parameters + tl.load(row + 2), numbers + tl.load(row + 3), tl.load(row + 4), TILE)
        last_code = code
        _copy(workspace, workspace + n, n, TILE)
        _run(workspace, table, code, ENTRIES, TILE)
        if ENTRIES:
            at = tl.load(row + 5) * tl.num_programs(0) + sample * stored
            _copy(entries + at, workspace + 3 * n, stored, TILE)
    _copy(y + sample * n, workspace + n, n, TILE)


@lru_cache(maxsize=256)
def _kernel_of(source: str) -> Any:
    """Return a copy of the kernel that runs these loops.

    Triton 3.2 refuses a function as an argument, and 3.3 confuses those of the same name. Every
    version tells kernels apart by the source of the global functions that they call.
    """
    function = FunctionType(sweep_traced.__code__, globals() | {"_run": compiled(source)})
    return kernel(update_wrapper(function, sweep_traced))


class GeneratedKernels:
    """See `interface.GeneratedKernels`."""

    def __init__(self, codes: Sequence[LayerCode], order: Sequence[int], counts: Sequence[int]):
        self.n = codes[0].n
        self.size = max(code.size for code in codes)
        starts = np.cumsum([0, *counts])
        self.order = np.array(
            [(k, codes[k].stored, codes[k].context, starts[k], counts[k], 0) for k in order]
        )
        self.order[1:, 5] = self.order[:-1, 1].cumsum()
        self.stored = int(self.order[:, 1].sum())
        self.printer = Printer(codes)
        self.kernel = _kernel_of("\n".join(self.printer.lines))
        self.tables: dict[torch.device, list[Tensor]] = {}

    def sweep(
        self, numbers: Tensor, context: Tensor | None, x: Tensor, entries: bool
    ) -> tuple[Tensor, Tensor]:
        if x.device not in self.tables:
            self.tables[x.device] = [
                integers(table, x.device) for table in (self.order, self.printer.table)
            ]
        x = adjacent(x)
        y = x.new_empty(x.shape)
        stored = x.new_empty(entries * len(x) * self.stored)
        parameters = x[:, :0] if context is None else adjacent(context).contiguous()
        # A tensor that is empty has no address, so x stands in for it.
        arrays = [one.detach() if one.numel() else x for one in (stored, numbers, parameters)]
        tile = min(power_of_two(self.n), 256)
        launching.launch(
            self.kernel, len(x), warps_for(tile),
            y, arrays[0], x.new_empty(len(x) * self.size), *arrays[1:], x, *self.tables[x.device],
            len(self.order), self.n, self.size, parameters.shape[1], x.stride(0),
            ENTRIES=len(stored) > 0, TILE=tile,
        )  # fmt: skip
        return y, stored
