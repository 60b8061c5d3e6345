"""Autograd for the compiled kernels of consecutive learned layers.

The kernels give first derivatives. Where autograd asks for more, or for a batch of them, the same
mathematics in plain torch is differentiated instead.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_mfn.kernels import Factors, NetworkKernels
from torch_mfn.linalg import Jacobian, Product
from torch_mfn.linalg.linear_solver import LinearSolver, as_systems
from torch_mfn.linalg.product import Packed
from torch_mfn.modes import is_plain, is_tracked

Plain = Callable[[Tensor, Tensor, Tensor | None, bool], tuple[Tensor, list[Tensor]]]
# For each layer, the function that makes its Jacobian from its band storage.
Matrices = list[Callable[[Tensor], Jacobian]]


def sweep(
    kernels: NetworkKernels,
    plain: Plain,
    weights: Tensor,
    x: Tensor,
    modulation: Tensor | None,
    jacobian: bool,
) -> tuple[Tensor, Tensor]:
    """Return the value and, if asked, the packed bands. `plain` does the same in torch."""
    rows = x.reshape(-1, x.shape[-1])
    modulation = None if modulation is None else modulation.reshape(len(rows), -1)
    if is_tracked(weights, x, x if modulation is None else modulation):
        y, bands = _Sweep.apply(weights, rows, modulation, kernels, plain, jacobian)
    else:
        y, _, bands = kernels.sweep(weights, rows, modulation, states=False, bands=jacobian)
    return y.view(x.shape), bands


def kernels_suffice(*grads: Tensor | None) -> bool:
    """Return whether a backward pass wants only first derivatives, of ordinary tensors."""
    return not torch.is_grad_enabled() and is_plain(*(grad for grad in grads if grad is not None))


def differentiate_in_torch(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    grads: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """Return the gradients of a function's inputs, by running it again under autograd."""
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
        ctx: Any,
        weights: Tensor,
        x: Tensor,
        modulation: Tensor | None,
        kernels: NetworkKernels,
        plain: Plain,
        jacobian: bool,
    ) -> Any:
        y, states, bands = kernels.sweep(weights, x, modulation, states=True, bands=jacobian)
        ctx.kernels = kernels
        ctx.plain = plain
        ctx.jacobian = jacobian
        ctx.save_for_backward(weights, x, modulation, states)
        ctx.set_materialize_grads(False)
        return y, bands

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        weights, x, modulation, states = ctx.saved_tensors
        y_grad, bands_grad = grads
        if y_grad is None and bands_grad is None:
            return (None,) * 6
        if kernels_suffice(*grads):
            y_grad = torch.zeros_like(x) if y_grad is None else y_grad
            found = ctx.kernels.pull_back(weights, states, modulation, y_grad, bands_grad)
            return *found, None, None, None

        def plain(weights: Tensor, x: Tensor, modulation: Tensor | None = None) -> list[Tensor]:
            y, bands = ctx.plain(weights, x, modulation, ctx.jacobian)
            return [y, ctx.kernels.pack(bands)] if ctx.jacobian else [y]

        inputs = [tensor for tensor in (weights, x, modulation) if tensor is not None]
        return *differentiate_in_torch(plain, inputs, grads), *[None] * (6 - len(inputs))


class _FusedSolver(LinearSolver):
    """Solves with the product of the bands that the kernels have packed, which are its entries."""

    pulls_back_from_b = True

    def __init__(self, kernels: NetworkKernels, matrices: Matrices, factors: Factors) -> None:
        self.kernels = kernels
        self.matrices = matrices
        self.factors = factors

    def _by_band(self, entries: Tensor, b: Tensor, transposed: bool) -> Tensor:
        pairs = zip(self.kernels.unpack(entries), self.matrices, strict=True)
        product = Product(make(data[:, None]) for data, make in pairs)
        return product._solve(b, transposed)[0]

    def substitute(self, entries: Tensor, b: Tensor, transposed: bool) -> Tensor:
        return self.factors.solve(b, transposed)

    def solve(self, entries: Tensor, b: Tensor, transposed: bool) -> Tensor:
        # No kernel gives tangents, or the gradient of the bands in a transposed solve.
        if not is_plain(b) or (transposed and is_tracked(entries)):
            return self._by_band(entries, b, transposed)
        return super().solve(entries, b, transposed)

    def pull_back(
        self, entries: Tensor, b: Tensor, x_grad: Tensor, transposed: bool
    ) -> tuple[Tensor | None, Tensor | None]:
        if kernels_suffice(x_grad):
            return self.kernels.pull_back_solve(self.factors, b, x_grad)
        grads = differentiate_in_torch(
            lambda a, b: [self._by_band(a, b, False)], (entries, b), [x_grad]
        )
        return grads[0], grads[1]


class FusedProduct(Packed):
    """The Jacobian of fused layers, whose bands stay in the kernels' layout until needed."""

    def __init__(
        self, kernels: NetworkKernels, bands: Tensor, matrices: Matrices, shape: torch.Size
    ) -> None:
        self._run = kernels
        self._like = bands
        self._matrices = matrices
        self.n = shape[-1]
        self.batch_shape = shape[:-1]

    def _pieces(self) -> tuple[Jacobian, ...]:
        return tuple(
            make(data.reshape(*self.batch_shape, *data.shape[1:]))
            for data, make in zip(self._run.unpack(self._like), self._matrices, strict=True)
        )

    def _factorise(self) -> Factors:
        return self._run.factor(self._like)

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        shape = (*self.batch_shape, self.n)
        if transposed or self._by_band(v) or v.shape[-len(shape) :] != shape or not v.numel():
            return super()._multiply(v, transposed)
        sides = v.reshape(-1, math.prod(self.batch_shape), self.n)
        return self._run.multiply(self._like, sides).view(v.shape)

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        if not (self._by_band(b) and is_plain(b) and b.numel()):
            return super()._solve(b, transposed)
        sides, restore = as_systems(self.batch_shape, b)
        solver = _FusedSolver(self._run, self._matrices, self._factors or self._factorise())
        return restore(solver.solve(self._like, sides, transposed)), False

    def _factored(self) -> Jacobian:
        factored = copy.copy(self)
        factored._factors = self._factors or self._factorise()
        return factored
