"""A chain whose Jacobian keeps a few states in place of its factors, and recomputes the rest."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ..layers import Layer, base
from ..linalg import Jacobian
from .memory import Plan
from .problem import Problem
from .reversal import reversed_states


class Recomputed(Layer):
    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self.plan = plan

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        for block in self.plan.blocks:
            x = base.evaluate(block, x, context)
        return x

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        jacobian = _Jacobian(self.plan, x, context)
        return jacobian.value(), jacobian


def within(plan: Plan, problem: Problem, rows: slice) -> Problem:
    model = plan.blocks[0] if len(plan.blocks) == 1 else Recomputed(plan)
    return problem.take(rows)._replace(model=model)


class _Jacobian(Jacobian):
    """It serves the solvers, which only ever solve with it."""

    def __init__(self, plan: Plan, x: Tensor, context: Tensor | None) -> None:
        self.plan, self.context, self._like = plan, context, x
        self.n, self.batch_shape = x.shape[-1], x.shape[:-1]
        self.begun: Iterator[Tensor] | None = None

    def backwards(self) -> Iterator[Tensor]:
        """Each block's input, from the last block's."""
        # The closure must not hold `self`: a cycle would keep checkpoints alive until a collection.
        blocks, context = self.plan.blocks, self.context
        return reversed_states(
            lambda i, x: base.evaluate(blocks[i], x, context),
            self._like, len(blocks), self.plan.checkpoints,
        )  # fmt: skip

    def value(self) -> Tensor:
        """The pass that gives the value also lays the checkpoints for the first solve."""
        states = self.backwards()
        last = next(states)
        self.begun = chain([last], states)
        return base.evaluate(self.plan.blocks[-1], last, self.context)

    def _forwards(self, function: Any) -> None:
        x = self._like
        for block in self.plan.blocks:
            x, jacobian = base.linearize(block, x, self.context)
            function(jacobian)
            del jacobian

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        if transposed:
            side = [b]
            self._forwards(lambda jacobian: side.append(jacobian._solve(side.pop(), True)[0]))
            return side[0], False
        states, self.begun = self.begun or self.backwards(), None
        for block, x in zip(reversed(self.plan.blocks), states, strict=True):
            b = base.linearize(block, x, self.context)[1]._solve(b, False)[0]
        return b, False

    def _factored(self) -> Jacobian:
        return self

    def _zero_pivots(self) -> Tensor:
        found: list[Tensor] = []
        self._forwards(lambda jacobian: found.append(jacobian._zero_pivots()))
        return torch.cat(
            [info.reshape(len(info), -1).expand(-1, *self.batch_shape) for info in found]
        )


class BoundedGradient(torch.autograd.Function):
    """A solution's first derivatives, block by block, with nothing kept from the solve."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, solved: Tensor, plan: Plan, context: Tensor | None, y: Tensor,
        *weights: Tensor,
    ) -> Tensor:  # fmt: skip
        # Saving the weights makes autograd notice if they are changed before the backward pass.
        ctx.save_for_backward(x, solved, context, *weights)
        ctx.plan = plan
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> Any:
        x, solved, context, *weights = ctx.saved_tensors
        y_grad, sums = torch.zeros_like(x), {id(w): torch.zeros_like(w) for w in weights}
        context_grad = torch.zeros_like(context) if ctx.needs_input_grad[3] else None
        for rows in (solved & grads[0].any(-1)).nonzero()[:, 0].split(ctx.plan.samples):
            own = None if context is None else context[rows]
            jacobian = _Jacobian(ctx.plan, x[rows], own)
            y_grad[rows] = adjoint = jacobian._solve(grads[0][rows], True)[0]
            for block, state in zip(reversed(ctx.plan.blocks), jacobian.backwards(), strict=True):
                inputs = [state.detach().requires_grad_()]
                if context_grad is not None and own is not None:
                    inputs.append(own := own.detach().requires_grad_())
                learned = [weight for weight in block.parameters() if id(weight) in sums]
                with torch.enable_grad():
                    value = base.evaluate(block, inputs[0], own)
                adjoint, *found = torch.autograd.grad(
                    value, inputs + learned, adjoint, materialize_grads=True
                )
                if context_grad is not None:
                    context_grad[rows] -= found.pop(0)
                for weight, grad in zip(learned, found, strict=True):
                    sums[id(weight)] -= grad
        return None, None, None, context_grad, y_grad, *sums.values()
