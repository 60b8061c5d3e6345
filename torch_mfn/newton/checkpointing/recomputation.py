"""A chain whose Jacobian keeps a few states in place of its factors, and recomputes the rest."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torch_mfn.layers import Layer, base, differentiation
from torch_mfn.linalg import Jacobian
from torch_mfn.linalg.linear_solver import LinearSolver
from torch_mfn.modes import call_uncompiled, is_plain, is_tracked
from torch_mfn.newton.derivative_limit import known_to_order
from torch_mfn.newton.problem import Problem

from .memory_plan import MemoryPlan
from .schedule import reversed_states


class Recomputed(Layer):
    """The blocks of a plan as one layer, for `(samples, n)` points. Autograd keeps none of them."""

    def __init__(self, plan: MemoryPlan) -> None:
        super().__init__()
        self.plan = plan

    @staticmethod
    def second_derivative() -> Exception:
        return NotImplementedError(
            "With memory_limit, a solution has only first derivatives, in reverse mode. "
            "Leave it out to get more."
        )

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        if not is_plain(x):
            raise self.second_derivative()
        if not torch.is_grad_enabled():
            return _evaluate(self.plan, x, context)
        return _Evaluate.apply(self.plan, x, context, *self._weights(x, context))

    def _weights(self, x: Tensor, context: Tensor | None) -> list[Tensor]:
        """Return every tensor that wants a gradient from the blocks, which one sample shows."""
        found: dict[int, Tensor] = {}
        x = x[:1]
        context = None if context is None else context[:1].detach()
        for block in self.plan.blocks:
            x = base.evaluate(block, x.detach(), context)
            found |= {id(leaf): leaf for leaf in differentiation.leaves(x)}
        return list(found.values())

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        jacobian = _Jacobian(self.plan, x, context)
        return jacobian.value(), jacobian

    def _flattened(self) -> list[Layer]:
        return [layer for block in self.plan.blocks for layer in block._flattened()]

    def _typical_size(self, like: Tensor) -> Tensor | float:
        return self.plan.blocks[0]._typical_size(like)


def _evaluate(plan: MemoryPlan, x: Tensor, context: Tensor | None) -> Tensor:
    for block in plan.blocks:
        x = base.evaluate(block, x, context)
    return x


def within(plan: MemoryPlan, problem: Problem, rows: slice) -> Problem:
    """Return the equations of some rows, with the model as the plan would have it run."""
    part = problem.take(rows)._replace(is_limited=True)
    if len(plan.blocks) == 1:
        return part._replace(model=plan.blocks[0])
    return part._replace(model=Recomputed(plan), checkpoints=plan.checkpoints)


class _RecomputingSolver(LinearSolver):
    """Its entries are the points at which the blocks are linearised, and are constants."""

    def __init__(self, plan: MemoryPlan, context: Tensor | None) -> None:
        self.plan = plan
        self.context = None if context is None else context.detach()

    def substitute(self, entries: Tensor, b: Tensor, transposed: bool) -> Tensor:
        jacobian = _Jacobian(self.plan, entries, self.context)
        return jacobian._solve(b[:, 0], transposed)[0][:, None]


class _Jacobian(Jacobian):
    """Each product and each solve linearises every block again."""

    def __init__(self, plan: MemoryPlan, x: Tensor, context: Tensor | None) -> None:
        self.plan = plan
        self.context = context
        self._like = x
        self.n = x.shape[-1]
        self.batch_shape = x.shape[:-1]
        self.begun: Iterator[Tensor] | None = None

    def backwards(self) -> Iterator[Tensor]:
        """Return each block's input, from the last block's."""
        # The closure must not hold `self`: a cycle would keep checkpoints alive until a collection.
        blocks = self.plan.blocks
        context = self.context
        return reversed_states(
            lambda i, x: base.evaluate(blocks[i], x, context),
            self._like,
            len(blocks),
            self.plan.checkpoints,
        )

    def value(self) -> Tensor:
        """The pass that gives the value also lays the checkpoints for the first solve."""
        states = self.backwards()
        last = next(states)
        self.begun = chain([last], states)
        return base.evaluate(self.plan.blocks[-1], last, self.context)

    def _forwards(self, apply: Callable[[Jacobian, Any], Any], value: Any) -> Any:
        """Pass `value` through `apply` with each block's Jacobian, from the first block's."""
        x = self._like
        for block in self.plan.blocks:
            x, jacobian = base.linearize(block, x, self.context)
            value = apply(jacobian, value)
            del jacobian
        return value

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        if not transposed:
            return self._forwards(lambda jacobian, v: jacobian._multiply(v, False), v)
        for block, x in zip(reversed(self.plan.blocks), self.backwards(), strict=True):
            v = base.linearize(block, x, self.context)[1]._multiply(v, True)
        return v

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        if is_tracked(b):
            # The checkpoints of the value would otherwise live as long as the graph.
            solver = _RecomputingSolver(self.plan, self.context)
            return solver.solve(self._like.detach(), b[:, None], transposed)[:, 0], False
        if transposed:
            return self._forwards(lambda jacobian, b: jacobian._solve(b, True)[0], b), False
        states = self.begun or self.backwards()
        self.begun = None
        for block, x in zip(reversed(self.plan.blocks), states, strict=True):
            b = base.linearize(block, x, self.context)[1]._solve(b, False)[0]
        return b, False

    def _factored(self) -> Jacobian:
        return self

    def _zero_pivots(self) -> Tensor:
        found = self._forwards(lambda jacobian, found: [*found, jacobian._zero_pivots()], [])
        return torch.cat(
            [info.reshape(len(info), -1).expand(-1, *self.batch_shape) for info in found]
        )


class _Evaluate(torch.autograd.Function):
    """The value of the blocks, whose backward pass evaluates each again, from the last."""

    @staticmethod
    def forward(
        ctx: Any, plan: MemoryPlan, x: Tensor, context: Tensor | None, *weights: Tensor
    ) -> Tensor:
        # Saving the weights makes autograd notice if they are changed before the backward pass.
        ctx.save_for_backward(x, context, *weights)
        ctx.plan = plan
        return _evaluate(plan, x, context)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        x, context, *weights = ctx.saved_tensors
        with torch.no_grad():
            found = _pull_back(ctx.plan, x, context, weights, grads[0])
        if torch.is_grad_enabled():
            given = [t.flatten()[:1].real for t in (*ctx.saved_tensors, *grads) if t is not None]
            unknown = known_to_order(torch.cat(given).sum(), 0, Recomputed.second_derivative)
            found = [None if grad is None else grad + unknown for grad in found]
        return None, *found


def _pull_back(
    plan: MemoryPlan, x: Tensor, context: Tensor | None, weights: list[Tensor], adjoint: Tensor
) -> list[Tensor | None]:
    """Return the gradients of `x`, of the context and of the weights."""
    wanted = list(weights)
    if context is not None and context.requires_grad:
        context = context.detach().requires_grad_()
        wanted.append(context)
    sums = {id(tensor): torch.zeros_like(tensor) for tensor in wanted}
    states = _Jacobian(plan, x, context).backwards()
    for block, state in zip(reversed(plan.blocks), states, strict=True):
        with torch.enable_grad():
            point = state.detach().requires_grad_()
            value = call_uncompiled(partial(base.evaluate, block, context=context), point)
        used = [leaf for leaf in differentiation.leaves(value) if id(leaf) in sums]
        # The graph may reach into that of a tensor in a closure, which others still need.
        adjoint, *found = torch.autograd.grad(
            value, [point, *used], adjoint, retain_graph=True, materialize_grads=True
        )
        for leaf, grad in zip(used, found, strict=True):
            sums[id(leaf)] += grad
        del value
    return [adjoint, sums.get(id(context)), *(sums[id(weight)] for weight in weights)]
