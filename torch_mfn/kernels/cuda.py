"""The "triton" back end: each thread works on a system of its entries.

The factors are the reference's, stored with the systems innermost so that a warp reads adjacent
numbers. A thread reads back only what it wrote itself, so no kernel needs a barrier. There is one
launch to factorise all layers, one to solve through them all, and no wait for the device.
"""

from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from . import reference

# One warp to a block spreads a small batch over as many multiprocessors as it can use.
BLOCK = 32


@triton.jit
def _exchange(first: tl.tensor, second: tl.tensor, live: tl.tensor) -> None:
    a, b = tl.load(first, live), tl.load(second, live)
    tl.store(first, b, live)
    tl.store(second, a, live)


@triton.jit
def _subtract(target: tl.tensor, factor: tl.tensor, source: tl.tensor, live: tl.tensor) -> None:
    tl.store(target, tl.load(target, live) - factor * tl.load(source, live), live)


@triton.jit(do_not_specialize=["systems", "n", "lower", "upper"])
def eliminate(
    work: tl.tensor, swaps: tl.tensor, systems: tl.tensor,
    n: tl.tensor, lower: tl.tensor, upper: tl.tensor, PIVOTING: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """`work` is `(rows, lower + upper + 1, systems)`, and `swaps` is `(n, systems)`."""
    system = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live, right = system < systems, systems.to(tl.int64)
    down = (lower + upper) * right
    for j in range(n):
        row = work + system + j * (down + right) + lower * right
        below = tl.minimum(lower, n - 1 - j)
        if PIVOTING:
            largest, distance = tl.abs(tl.load(row, live)), tl.zeros_like(system)
            for i in range(1, below + 1):
                size = tl.abs(tl.load(row + i * down, live))
                distance = tl.where(size > largest, i, distance)
                largest = tl.where(size > largest, size, largest)
            tl.store(swaps + j * right + system, distance, live)
            for k in range(upper + 1):
                _exchange(row + k * right, row + distance * down + k * right, live & (distance > 0))
        pivot = tl.load(row, live, 1)
        for i in range(1, below + 1):
            multiplier = tl.load(row + i * down, live) / pivot
            tl.store(row + i * down, multiplier, live)
            for k in range(1, upper + 1):
                _subtract(row + i * down + k * right, multiplier, row + k * right, live)


@triton.jit(do_not_specialize=["layers", "batch", "sides", "n", "lower", "upper"])
def substitute(
    x: tl.tensor, work: tl.tensor, swaps: tl.tensor, layers: tl.tensor, batch: tl.tensor,
    sides: tl.tensor, n: tl.tensor, lower: tl.tensor, upper: tl.tensor,
    PIVOTING: tl.constexpr, TRANSPOSED: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """`x` is `(n, sides, batch)`. It goes through every layer's factors, in place."""
    column = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    step, right = sides.to(tl.int64) * batch, layers.to(tl.int64) * batch
    live, down, entries = column < step, (lower + upper) * right, x + column
    for done in range(layers):
        system = (done if TRANSPOSED else layers - 1 - done) * batch + column % batch
        diagonal = work + system + lower * right
        for j in range(n):
            row, here = diagonal + j * (down + right), entries + j * step
            if TRANSPOSED:
                value = _divided(tl.load(here, live), row, live)
                tl.store(here, value, live)
                for k in range(1, tl.minimum(upper, n - 1 - j) + 1):
                    _subtract(here + k * step, value, row + k * right, live)
            else:
                if PIVOTING:
                    _exchange(
                        here, here + tl.load(swaps + j * right + system, live, 0) * step, live
                    )
                value = tl.load(here, live)
                for i in range(1, tl.minimum(lower, n - 1 - j) + 1):
                    _subtract(here + i * step, value, row + i * down, live)
        for back in range(n):
            j = n - 1 - back
            row, here = diagonal + j * (down + right), entries + j * step
            value = tl.load(here, live)
            for i in range(1, tl.minimum(lower if TRANSPOSED else upper, back) + 1):
                entry = tl.load(row + i * (down if TRANSPOSED else right), live)
                value -= entry * tl.load(here + i * step, live)
            tl.store(here, value if TRANSPOSED else _divided(value, row, live), live)
            if TRANSPOSED and PIVOTING:
                _exchange(here, here + tl.load(swaps + j * right + system, live, 0) * step, live)


@triton.jit
def _divided(value: tl.tensor, diagonal: tl.tensor, live: tl.tensor) -> tl.tensor:
    pivot = tl.load(diagonal, live, 1)
    # An infinite pivot would give a finite, wrong answer. The second term makes it NaN.
    return value / (pivot + 0 * pivot)


def _launch(kernel: Any, threads: int, first: Tensor, *arguments: Any) -> None:
    # Triton launches on the current device, which need not be the tensors'.
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        kernel[(triton.cdiv(threads, BLOCK),)](
            first, *arguments, BLOCK, num_warps=1, enable_fp_fusion=True
        )


class TritonFactors(reference.TorchFactors):
    def _eliminate(self) -> None:
        self.work = self.work.permute(1, 2, 0).contiguous().permute(2, 0, 1)
        self.swaps = self.swaps.T.contiguous().T
        if self.lower:
            systems, sizes = len(self.work), (self.n, self.lower, self.upper)
            _launch(eliminate, systems, self.work, self.swaps, systems, *sizes, self.pivoting)

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        batch, sides, n = b.shape
        x = b.new_empty((n, sides, batch)).index_copy_(0, self.place, b.detach().permute(2, 1, 0))
        _launch(
            substitute, batch * sides, x, self.work, self.swaps,
            self.layers, batch, sides, n, self.lower, self.upper, self.pivoting, transposed,
        )  # fmt: skip
        return x.index_select(0, self.place).permute(2, 1, 0).contiguous()


factor = TritonFactors
