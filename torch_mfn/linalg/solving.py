"""The band solve as torch sees it: its batch axes, its derivatives and its custom operator."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..checks import common_batch
from ..kernels import Factors, Pattern, backend_for, is_plain
from . import storage


def is_tracked(*tensors: Tensor) -> bool:
    """Whether autograd, or one of torch's transforms, must see what is done with these."""
    if not is_plain(*tensors):
        return True
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def arranged(batch: tuple[int, ...], b: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """`b` as `(systems, sides, n)` for matrices of shape `batch`, and the way back.

    The axes along which the matrices are broadcast become right-hand sides, so that nothing is
    factorised twice.
    """
    n = b.shape[-1]
    if b.shape[:-1] == batch:
        return b.reshape(-1, 1, n), lambda x: x.reshape(b.shape)
    full = common_batch(("the matrix", batch), ("b", b.shape[:-1]))
    own = (1,) * (len(full) - len(batch)) + tuple(batch)
    kept = [axis for axis in range(len(full)) if own[axis] != 1]
    shared = [axis for axis in range(len(full)) if own[axis] == 1]
    order = [*kept, *shared, len(full)]
    moved = b.expand(*full, n).permute(order)
    back = [order.index(axis) for axis in range(len(order))]
    sides = moved.reshape(math.prod(own), math.prod([full[axis] for axis in shared]), n)
    return sides, lambda x: x.reshape(moved.shape).permute(back)


def solve_untracked(
    data: Tensor, pattern: Pattern, b: Tensor, transposed: bool, factors: Factors | None
) -> tuple[Tensor, bool]:
    """Solve with `(layers, systems, width, n)` bands. The flag is True if x is surely finite."""
    if not b.numel():
        return b.new_empty(b.shape), True
    if factors is None and b.shape[1] == 1:
        return backend_for(b).solve(data[:, :, None], pattern, b, transposed)
    return (factors or backend_for(b).factor(data, pattern)).solve(b, transposed), False


def solve_tracked(
    data: Tensor, pattern: Pattern, b: Tensor, transposed: bool, factors: Factors | None = None
) -> Tensor:
    """Solve with `(systems, width, n)` bands for `(systems, sides, n)`, differentiably."""
    if torch.compiler.is_compiling():
        return torch.ops.torch_mfn.band_solve(data, b, *pattern, transposed)
    return _Solve.apply(data, b, (pattern, transposed, factors))


def _gradients(ctx: Any, x_grad: Tensor) -> tuple[Tensor | None, Tensor]:
    (data, x), (pattern, transposed, factors) = ctx.saved_tensors, ctx.options
    b_grad = solve_tracked(data, pattern, x_grad.conj(), not transposed, factors).conj()
    # A sample that the loss leaves out has no gradient, even if its matrix is singular or NaN.
    broken = (x_grad == 0).all(-1, keepdim=True) & ~(x + b_grad).isfinite().all(-1, keepdim=True)
    x, b_grad = x.masked_fill(broken, 0), b_grad.masked_fill(broken, 0)
    if not ctx.needs_input_grad[0]:
        return None, b_grad
    left, right = (x.conj(), b_grad) if transposed else (b_grad, x.conj())
    return -storage.outer(left, right, pattern), b_grad


def _flatten_mapped(size: int, axes: Any, data: Tensor, b: Tensor) -> tuple[Tensor, Tensor, int]:
    """Merge vmap's axis into the systems, or if only `b` has it into the sides, and say which."""
    if axes[0] is None:
        return data, b.movedim(axes[1], 1).flatten(1, 2), 1
    b = b.expand(size, *b.shape) if axes[1] is None else b.movedim(axes[1], 0)
    return data.movedim(axes[0], 0).flatten(0, 1), b.flatten(0, 1), 0


class _Solve(torch.autograd.Function):
    """Unlike the operator below, this keeps factors and has a forward mode, but cannot compile."""

    @staticmethod
    def forward(data: Tensor, b: Tensor, options: Any) -> Tensor:
        pattern, transposed, factors = options
        if not is_plain(data, b):
            return torch.ops.torch_mfn.band_solve(data, b, *pattern, transposed)
        return solve_untracked(data[None], pattern, b, transposed, factors)[0].detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.options = inputs[2]
        ctx.save_for_backward(inputs[0], output)
        ctx.save_for_forward(inputs[0], output)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        return (None,) * 3 if grads[0] is None else (*_gradients(ctx, grads[0]), None)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        (data, x), (pattern, transposed, factors) = ctx.saved_tensors, ctx.options
        b = torch.zeros_like(x) if tangents[1] is None else tangents[1]
        if tangents[0] is not None:
            b = b - storage.multiply(tangents[0][:, None], pattern, x, transposed)
        return solve_tracked(data, pattern, b, transposed, factors)

    @staticmethod
    def vmap(info: Any, axes: Any, *inputs: Any) -> tuple[Tensor, int]:
        data, b, axis = _flatten_mapped(info.batch_size, axes, *inputs[:2])
        x = solve_tracked(data, inputs[2][0], b, inputs[2][1])
        return x.unflatten(axis, (info.batch_size, -1)), axis


_NAME = "torch_mfn::band_solve"
torch.library.define(
    _NAME,
    "(Tensor data, Tensor b, int lower, int upper, bool periodic, bool pivot, bool transposed)"
    " -> Tensor",
)


@torch.library.impl(_NAME, "default")
def _operator(data: Tensor, b: Tensor, *options: Any) -> Tensor:
    return solve_untracked(data[None], Pattern(*options[:4]), b, options[4], None)[0].detach()


def _operator_context(ctx: Any, inputs: Any, output: Tensor) -> None:
    ctx.options = Pattern(*inputs[2:6]), inputs[6], None
    ctx.save_for_backward(inputs[0], output)


def _operator_vmap(info: Any, axes: Any, data: Tensor, b: Tensor, *options: Any) -> Any:
    data, b, axis = _flatten_mapped(info.batch_size, axes, data, b)
    x = torch.ops.torch_mfn.band_solve(data, b, *options)
    return x.unflatten(axis, (info.batch_size, -1)), axis


torch.library.register_fake(_NAME, lambda data, b, *options: b.new_empty(b.shape))
torch.library.register_vmap(_NAME, _operator_vmap)
torch.library.register_autograd(
    _NAME, lambda ctx, grad: (*_gradients(ctx, grad), *[None] * 5), setup_context=_operator_context
)
