"""Autograd for compiled runs of layers.

The kernels give first derivatives. Where autograd asks for more, or for a batch of them, the same
mathematics in plain torch is differentiated instead.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels import Factors, Pattern, Run, is_plain
from ..linalg import Band, Jacobian, Product
from ..linalg.product import Packed
from ..linalg.solving import arranged, is_tracked

Plain = Callable[[Tensor, Tensor, Tensor | None, bool], tuple[Tensor, list[Tensor]]]


def sweep(
    run: Run, plain: Plain, weights: Tensor, x: Tensor, drive: Tensor | None, jacobian: bool
) -> tuple[Tensor, Tensor]:
    """The value, and if asked the packed bands."""
    rows = x.reshape(-1, x.shape[-1])
    drive = None if drive is None else drive.reshape(len(rows), -1)
    if is_tracked(weights, x, x if drive is None else drive):
        y, bands = _Sweep.apply(weights, rows, drive, run, plain, jacobian)
    else:
        y, _, bands = run.sweep(weights, rows, drive, states=False, bands=jacobian)
    return y.view(x.shape), bands


def _kernels_suffice(*grads: Tensor | None) -> bool:
    return not torch.is_grad_enabled() and is_plain(*(grad for grad in grads if grad is not None))


def _differentiate(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    grads: Sequence[Tensor | None],
) -> list[Tensor | None]:
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases keep the derivatives partial, even if one input was computed from another.
        inputs = [tensor.view_as(tensor) for tensor in inputs]
        pairs = [
            pair for pair in zip(function(*inputs), grads, strict=False) if pair[1] is not None
        ]
    outputs, given = zip(*pairs, strict=True)
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    found = iter(torch.autograd.grad(outputs, wanted, given, create_graph=again, allow_unused=True))
    return [next(found) if tensor.requires_grad else None for tensor in inputs]


class _Sweep(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, weights: Tensor, x: Tensor, drive: Tensor | None,
        run: Run, plain: Plain, jacobian: bool,
    ) -> Any:  # fmt: skip
        y, states, bands = run.sweep(weights, x, drive, states=True, bands=jacobian)
        ctx.run, ctx.plain, ctx.jacobian = run, plain, jacobian
        ctx.save_for_backward(weights, x, drive, states)
        ctx.set_materialize_grads(False)
        return y, bands

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        (weights, x, drive, states), (y_grad, bands_grad) = ctx.saved_tensors, grads
        if y_grad is None and bands_grad is None:
            return (None,) * 6
        if _kernels_suffice(*grads):
            y_grad = torch.zeros_like(x) if y_grad is None else y_grad
            return *ctx.run.pull_back(weights, states, drive, y_grad, bands_grad), None, None, None

        def plain(weights: Tensor, x: Tensor, drive: Tensor | None = None) -> list[Tensor]:
            y, bands = ctx.plain(weights, x, drive, ctx.jacobian)
            return [y, ctx.run.pack(bands)] if ctx.jacobian else [y]

        inputs = [tensor for tensor in (weights, x, drive) if tensor is not None]
        return *_differentiate(plain, inputs, grads), *[None] * (6 - len(inputs))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, bands: Tensor, b: Tensor, run: Run, patterns: Any, factors: Any) -> Any:
        ctx.run, ctx.patterns, ctx.factors = run, patterns, factors
        ctx.save_for_backward(bands, b)
        ctx.set_materialize_grads(False)
        return factors.solve(b, False)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        if grads[0] is None:
            return (None,) * 5
        if _kernels_suffice(*grads):
            return *ctx.run.pull_back_solve(ctx.factors, ctx.saved_tensors[1], *grads), *[None] * 3

        def plain(bands: Tensor, b: Tensor) -> list[Tensor]:
            pairs = zip(ctx.run.unpack(bands), ctx.patterns, strict=True)
            product = Product(Band._of(data[:, None], pattern) for data, pattern in pairs)
            return [product._solve(b, False)[0]]

        return *_differentiate(plain, ctx.saved_tensors, grads), None, None, None


class FusedProduct(Packed):
    """The Jacobian of a compiled run, whose bands stay in the kernels' layout until asked for."""

    def __init__(self, run: Run, bands: Tensor, patterns: list[Pattern], shape: torch.Size) -> None:
        self._run, self._like, self._patterns = run, bands, patterns
        self.n, self.batch_shape = shape[-1], shape[:-1]

    def _pieces(self) -> tuple[Jacobian, ...]:
        return tuple(
            Band._of(data.reshape(*self.batch_shape, *data.shape[1:]), pattern)
            for data, pattern in zip(self._run.unpack(self._like), self._patterns, strict=True)
        )

    def _factorise(self) -> Factors:
        return self._run.factor(self._like)

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        if transposed or not (self._by_band(b) and is_plain(b) and b.numel()):
            return super()._solve(b, transposed)
        (sides, restore), factors = (
            arranged(self.batch_shape, b),
            self._factors or self._factorise(),
        )
        return restore(_Solve.apply(self._like, sides, self._run, self._patterns, factors)), False

    def _factored(self) -> Jacobian:
        factored = copy.copy(self)
        factored._factors = self._factors or self._factorise()
        return factored
