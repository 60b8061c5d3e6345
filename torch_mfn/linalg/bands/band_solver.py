"""The band solve as torch sees it: for autograd, and as the operator `torch_mfn::band_solve`."""

from typing import Any

import torch
from torch import Tensor

from torch_mfn.kernels import BandPattern, Factors, backend_for
from torch_mfn.linalg.linear_solver import LinearSolver, merge_mapped
from torch_mfn.modes import is_plain

from . import storage


def solve_untracked(
    data: Tensor, pattern: BandPattern, b: Tensor, transposed: bool, factors: Factors | None
) -> tuple[Tensor, bool]:
    """Solve with `(layers, systems, width, n)` bands. The flag is True if x is surely finite."""
    if not b.numel():
        return b.new_empty(b.shape), True
    if factors is None and b.shape[1] == 1:
        return backend_for(b).solve(data[:, :, None], pattern, b, transposed)
    return (factors or backend_for(b).factor(data, pattern)).solve(b, transposed), False


class BandSolver(LinearSolver):
    """Its entries are `(systems, width, n)` band storage."""

    def __init__(self, pattern: BandPattern, factors: Factors | None = None) -> None:
        self.pattern = pattern
        self.factors = factors

    def substitute(self, entries: Tensor, b: Tensor, transposed: bool) -> Tensor:
        if not is_plain(entries, b):
            return torch.ops.torch_mfn.band_solve(entries, b, *self.pattern, transposed)
        return solve_untracked(entries[None], self.pattern, b, transposed, self.factors)[0]

    def multiply(self, entries: Tensor, v: Tensor, transposed: bool) -> Tensor:
        return storage.multiply(entries[:, None], self.pattern, v, transposed)

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        return storage.outer(u, v, self.pattern)

    def solve(self, entries: Tensor, b: Tensor, transposed: bool) -> Tensor:
        # A graph can hold the operator, but no autograd function that has a forward mode.
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return torch.ops.torch_mfn.band_solve(entries, b, *self.pattern, transposed)
        return super().solve(entries, b, transposed)


_NAME = "torch_mfn::band_solve"
torch.library.define(
    _NAME,
    "(Tensor data, Tensor b, int lower, int upper, bool periodic, bool pivot, bool transposed)"
    " -> Tensor",
)


@torch.library.impl(_NAME, "default")
def _operator(data: Tensor, b: Tensor, *options: Any) -> Tensor:
    return solve_untracked(data[None], BandPattern(*options[:4]), b, options[4], None)[0].detach()


def _operator_context(ctx: Any, inputs: Any, output: Tensor) -> None:
    ctx.solver = BandSolver(BandPattern(*inputs[2:6]))
    ctx.transposed = inputs[6]
    ctx.save_for_backward(inputs[0], output)


def _operator_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    return *ctx.solver.pull_back(*ctx.saved_tensors, grad, ctx.transposed), *[None] * 5


def _operator_vmap(info: Any, axes: Any, data: Tensor, b: Tensor, *options: Any) -> Any:
    data, b, axis = merge_mapped(info.batch_size, axes, data, b)
    x = torch.ops.torch_mfn.band_solve(data, b, *options)
    return x.unflatten(axis, (info.batch_size, -1)), axis


torch.library.register_fake(_NAME, lambda data, b, *options: b.new_empty(b.shape))
torch.library.register_vmap(_NAME, _operator_vmap)
torch.library.register_autograd(_NAME, _operator_backward, setup_context=_operator_context)
