"""What a solver returns, and how it tells of failure."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from torch_mfn.checks import name_samples


class Status(IntEnum):
    """How a sample ended. `Solution.status` holds these as integers."""

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    SINGULAR = 3
    NON_FINITE = 4
    PRECISION_LIMIT = 5
    AT_BOUND = 6


_EXPLANATIONS = {
    Status.STEP_LIMIT: "it reached the limit on steps or evaluations. Raise that, or start closer",
    Status.STALLED: (
        "it stalled, as no step brings it closer. There may be no solution near x0. If the "
        "residual is only noise, set rtol or atol above it"
    ),
    Status.SINGULAR: "the Jacobian of layer {layer} is singular at row {row}. Try another x0",
    Status.NON_FINITE: "it met non-finite values (NaN or infinity). Check y, the context and x0",
    Status.PRECISION_LIMIT: (
        "rounding in {dtype} keeps it from the tolerance. Loosen rtol, use float64, or if an "
        "unknown is near zero set atol"
    ),
    Status.AT_BOUND: (
        "it stopped on a bound, where there is no root. There may be no solution within the "
        "bounds. Widen them, or try another x0"
    ),
}


@dataclass(frozen=True)
class Solution:
    """The result of `invert` or `root`. Fields have the shape of the batch, unless stated.

    Attributes:
        x: `(..., n)`: the solution, or for a sample that failed the point where it stopped.
        status: A `Status`.
        steps: How many times `x` was moved. A restart counts as one.
        evaluations: How often the model, or for `root` the residual, was given this sample.
        residual_norm: The 2-norm of F(x) - y.
        step_length: The fraction of the last step that damping let through.
        singular_layer: Where the status is SINGULAR the layer, counted from 0, and elsewhere -1.
        singular_row: Likewise, the row.
        history: `(..., k)`: the residual norm at the start and after each step, or for `root` at
            each evaluation. NaN pads it.
    """

    x: Tensor
    status: Tensor
    steps: Tensor
    evaluations: Tensor
    residual_norm: Tensor
    step_length: Tensor
    singular_layer: Tensor
    singular_row: Tensor
    history: Tensor

    @property
    def converged(self) -> Tensor:
        """Whether each sample's `x` is an answer."""
        return self.status == Status.CONVERGED

    def explain(self, index: int | tuple[int, ...] = ()) -> str:
        """Say in a sentence how one sample ended, and what may help.

        Args:
            index: The sample's index in the batch. Leave it out if there is no batch.
        """
        status = Status(int(self.status[index]))
        cause = _EXPLANATIONS.get(status, "it converged").format(
            layer=int(self.singular_layer[index]),
            row=int(self.singular_row[index]),
            dtype=self.x.dtype,
        )
        residual, steps = float(self.residual_norm[index]), int(self.steps[index])
        return f"After {steps} steps, with a residual of {residual:.3g}, {cause}."

    def _map(self, function: Any) -> "Solution":
        return Solution(*(function(getattr(self, field.name)) for field in fields(self)))

    def _reshaped(self, batch: tuple[int, ...]) -> "Solution":
        return self._map(lambda tensor: tensor.reshape(batch + tensor.shape[1:]))

    def _with_history(self, length: int) -> "Solution":
        """Return the same solution, with its history padded to at least this length."""
        room = (0, max(0, length - self.history.shape[1]))
        return replace(self, history=torch.nn.functional.pad(self.history, room, value=torch.nan))

    @staticmethod
    def _assembled(parts: "Iterable[tuple[slice, Solution]]", samples: int) -> "Solution":
        """Return the solution of a batch, from those of its rows, taken one at a time."""
        whole = None
        for rows, part in parts:
            whole = whole or part._map(lambda field: field.new_empty(samples, *field.shape[1:]))
            whole = whole._with_history(part.history.shape[1])
            part = part._with_history(whole.history.shape[1])
            for field in fields(whole):
                getattr(whole, field.name)[rows] = getattr(part, field.name)
        assert whole is not None
        return whole

    def _checked(self, check: bool) -> "Solution":
        if check and not self.converged.all():
            raise ConvergenceError(self)
        return self


class ConvergenceError(RuntimeError):
    """Some samples did not converge. `.solution` holds every sample, the converged ones too."""

    def __init__(self, solution: Solution) -> None:
        samples, first = name_samples(~solution.converged)
        super().__init__(
            f"Did not converge: {samples}. {'The first: ' * bool(first)}{solution.explain(first)} "
            "Pass check=False to get every status."
        )
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return ConvergenceError, (self.solution,)
