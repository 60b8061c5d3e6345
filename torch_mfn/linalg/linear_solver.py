r"""The one rule by which autograd differentiates a linear solve, and the batch axes of a solve.

If :math:`A x = b`, then :math:`dx = A^{-1} (db - dA \, x)`. The gradient of b is therefore
:math:`\bar b = A^{-H} \bar x`, and that of A is :math:`-\bar b \, x^H`. Both are written with the
solve itself, so they can be differentiated again, to any order and in either mode.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_mfn.checks import common_batch
from torch_mfn.modes import is_plain, is_tracked

from .jacobian import Jacobian


def as_systems(batch: tuple[int, ...], b: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Return `b` as `(systems, sides, n)` for matrices of shape `batch`, and the way back.

    The axes along which the matrices are broadcast become right-hand sides, so that nothing is
    factorised twice.
    """
    n = b.shape[-1]
    if b.shape[:-1] == batch:
        return b.reshape(-1, 1, n), lambda x: x.reshape(b.shape)
    full = common_batch(("the matrix", batch), ("b", b.shape[:-1]))
    sizes = (1,) * (len(full) - len(batch)) + tuple(batch)
    kept = [axis for axis in range(len(full)) if sizes[axis] != 1]
    shared = [axis for axis in range(len(full)) if sizes[axis] == 1]
    order = [*kept, *shared, len(full)]
    moved = b.expand(*full, n).permute(order)
    back = [order.index(axis) for axis in range(len(order))]
    sides = moved.reshape(math.prod(sizes), math.prod([full[axis] for axis in shared]), n)
    return sides, lambda x: x.reshape(moved.shape).permute(back)


class LinearSolver:
    """A way to store and to solve a batch of matrices, which `solve` makes differentiable.

    `entries` is the tensor that holds the matrices, and vectors are `(systems, sides, n)`. A
    subclass writes `substitute`, and if the entries can have derivatives `multiply` and `outer`.
    """

    # Whether `pull_back` is given b in place of x.
    pulls_back_from_b = False

    def substitute(self, entries: Tensor, b: Tensor, transposed: bool) -> Tensor:
        """Return the solution, with no regard for autograd."""
        raise NotImplementedError

    def multiply(self, entries: Tensor, v: Tensor, transposed: bool) -> Tensor:
        """Return the product with `v`."""
        raise NotImplementedError

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        """Return the stored entries of the sum of `u v^T` over the sides."""
        raise NotImplementedError

    def solve(self, entries: Tensor, b: Tensor, transposed: bool) -> Tensor:
        """Return the solution, differentiably."""
        return _Solve.apply(entries, b, self, transposed)

    def adjoint(self, entries: Tensor, x_grad: Tensor, transposed: bool) -> Tensor:
        """Return the gradient of b."""
        b_grad = self.solve(entries, x_grad.conj(), not transposed).conj()
        return _without_unused_failures(b_grad, x_grad)

    def pull_back(
        self, entries: Tensor, x: Tensor, x_grad: Tensor, transposed: bool
    ) -> tuple[Tensor | None, Tensor | None]:
        """Return the gradients of the entries and of b."""
        b_grad = self.adjoint(entries, x_grad, transposed)
        x = _without_unused_failures(x, x_grad).conj()
        return -(self.outer(x, b_grad) if transposed else self.outer(b_grad, x)), b_grad


def _without_unused_failures(v: Tensor, x_grad: Tensor) -> Tensor:
    """A sample that the loss leaves out has no gradient, even if its matrix is singular or NaN."""
    return v.masked_fill((x_grad == 0).all(-1, True) & ~v.isfinite().all(-1, True), 0)


def merge_mapped(size: int, axes: Any, entries: Tensor, b: Tensor) -> tuple[Tensor, Tensor, int]:
    """Merge vmap's axis into the systems, or if only `b` has it into the sides, and say which."""
    if axes[0] is None:
        return entries, b.movedim(axes[1], 1).flatten(1, 2), 1
    b = b.expand(size, *b.shape) if axes[1] is None else b.movedim(axes[1], 0)
    return entries.movedim(axes[0], 0).flatten(0, 1), b.flatten(0, 1), 0


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(entries: Tensor, b: Tensor, solver: LinearSolver, transposed: bool) -> Tensor:
        x = solver.substitute(entries, b, transposed)
        # Autograd restricts what may be done with a view that is made in here.
        return x.detach() if is_plain(x) else x

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        entries, b, ctx.solver, ctx.transposed = inputs
        saved = b if ctx.solver.pulls_back_from_b else output
        ctx.save_for_backward(entries, None if is_plain(b) and not entries.requires_grad else saved)
        ctx.save_for_forward(entries, output)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        if grads[0] is None:
            return (None,) * 4
        entries, saved = ctx.saved_tensors
        if not ctx.needs_input_grad[0]:
            return None, ctx.solver.adjoint(entries, grads[0], ctx.transposed), None, None
        return *ctx.solver.pull_back(entries, saved, grads[0], ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        # Torch turns forward mode off here, which would hide this rule from an outer tangent.
        with forward_ad._set_fwd_grad_enabled(True):
            entries, x = (forward_ad.unpack_dual(saved).primal for saved in ctx.saved_tensors)
            b = torch.zeros_like(x) if tangents[1] is None else tangents[1]
            if tangents[0] is not None:
                b = b - ctx.solver.multiply(tangents[0], x, ctx.transposed)
            return ctx.solver.solve(entries, b, ctx.transposed)

    @staticmethod
    def vmap(info: Any, axes: Any, *inputs: Any) -> tuple[Tensor, int]:
        entries, b, axis = merge_mapped(info.batch_size, axes, *inputs[:2])
        x = inputs[2].solve(entries, b, inputs[3])
        return x.unflatten(axis, (info.batch_size, -1)), axis


class StoredMatrix(Jacobian):
    """Matrices whose entries lie in the one tensor `_like`, and that a `LinearSolver` works on."""

    _factors: Any = None

    @abstractmethod
    def _solver(self, factors: Any) -> LinearSolver:
        """Return the solver, which uses these factors unless they are None."""

    @abstractmethod
    def _factorise(self) -> Any:
        """Return the factors of all systems."""

    def _systems(self) -> Tensor:
        return self._like.reshape(-1, *self._like.shape[len(self.batch_shape) :])

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        sides, restore = as_systems(self.batch_shape, v)
        return restore(self._solver(None).multiply(self._systems(), sides, transposed))

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        sides, restore = as_systems(self.batch_shape, b)
        entries = self._systems()
        if not is_tracked(entries, b):
            x = self._solver(self._factors).substitute(entries, sides, transposed)
            return restore(x), False
        # The backward pass will want the factors too.
        factors = self._factors or (self._factorise() if is_plain(entries) else None)
        return restore(self._solver(factors).solve(entries, sides, transposed)), False

    def _factored(self) -> Jacobian:
        factored = copy.copy(self)
        if self._factors is None:
            factored._like = self._like.clone()
            factored._factors = self._factorise()
        return factored
