"""What a solver returns, and how it tells of failure."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any, NamedTuple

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

_FLAT_EQUATION = (
    "equation {row} depends on no unknown there, so the Jacobian is singular. Check that "
    "equation, or try another x0"
)
_FOLD = (
    "it stalled where the Jacobian is nearly singular. A fold is likely, past which this branch "
    "has no solution. Solver.follow goes round folds, or try another x0"
)
# If damping lets less than this fraction of a step through, the Jacobian is nearly singular.
AT_A_FOLD = 1e-2
# From this error of its slopes on, a surrogate is the likelier cause of a failure.
POOR_GUIDE = 0.5
_UNKNOWN = torch.tensor(torch.nan, device="cpu")


class Shapes(NamedTuple):
    """The shape of the user's batch, and that of one sample, both of which a solver flattens."""

    batch: tuple[int, ...]
    sample: tuple[int, ...]


@dataclass(frozen=True)
class Solution:
    """The result of `invert` or `root`. Fields have the shape of the batch, unless stated.

    They are tensors, or NumPy arrays if the targets were.

    Attributes:
        x: The solution, `(..., n)` or in the shape of a domain, or for a sample that failed the
            point where it stopped. For `root` that is the one with the least residual.
        status: A `Status`.
        steps: How many times `x` was moved. A restart counts as one.
        evaluations: How often the model, or for `root` the residual, was given this sample.
        residual_norm: The 2-norm of F(x) - y.
        step_length: The fraction of the last step that damping let through.
        singular_layer: Where the status is SINGULAR the layer, counted from 0, and elsewhere -1.
            A black box has no layers, so for `root` it is always -1.
        singular_row: Where the status is SINGULAR the row, and elsewhere -1.
        history: `(..., k)`: the residual norm at the start and after each step, or for `root` at
            each evaluation. NaN pads it.
        slope_error: For `root`, the relative error of a surrogate's slopes, as the first steps
            showed it. It is NaN with no surrogate, or if the sample failed under true slopes too.
        noise: Where noise or too few digits in the residual's values kept a sample from the
            tolerance, their error beside their size. Otherwise NaN.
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
    slope_error: Tensor = _UNKNOWN
    noise: Tensor = _UNKNOWN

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
        layer = int(self.singular_layer[index])
        is_flat = status == Status.SINGULAR and layer < 0
        cause = _FLAT_EQUATION if is_flat else _EXPLANATIONS.get(status, "it converged")
        if status == Status.STALLED and 0 < self.step_length[index] < AT_A_FOLD:
            cause = _FOLD
        cause = cause.format(layer=layer, row=int(self.singular_row[index]), dtype=self.x.dtype)
        residual = float(self.residual_norm[index])
        steps = int(self.steps[index])
        words = f"After {steps} steps, with a residual of {residual:.3g}, {cause}."
        error, noise = (
            float(torch.as_tensor(field).expand(self.status.shape)[index])
            for field in (self.slope_error, self.noise)
        )
        if noise > 0:
            return (
                f"After {steps} steps, with a residual of {residual:.3g}, it is as close as it can "
                f"get: the values of F are noisy or rounded, to about {noise:.0e} of their size. "
                f"Ask for rtol={4 * noise:.0e}, or if some are near zero for "
                f"atol={2 * residual:.0e} too. Or have F give more digits."
            )
        if status == Status.CONVERGED or math.isnan(error):
            return words
        if error >= POOR_GUIDE:
            return (
                f"{words} The surrogate is the likelier cause, as its slopes were off by "
                f"{error:.0%}. Train it on inputs like this one."
            )
        return (
            f"{words} The problem is the likelier cause, as the slopes were right to {error:.0%}."
        )

    def _map(self, function: Any) -> "Solution":
        return Solution(*map(function, vars(self).values()))

    def _as_numpy(self) -> "Solution":
        return self._map(lambda field: field.numpy(force=True) if torch.is_tensor(field) else field)

    def _reshaped(self, shapes: Shapes) -> "Solution":
        if len(shapes.batch) == len(shapes.sample) == 1:
            return self
        shaped = self._map(lambda tensor: tensor.reshape(shapes.batch + tensor.shape[1:]))
        return replace(shaped, x=shaped.x.unflatten(-1, shapes.sample))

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
        if check and self.status.any():
            raise ConvergenceError(self)
        return self


@dataclass(frozen=True)
class Branch:
    """The result of `Solver.follow`. It holds tensors, or NumPy arrays if the start was one.

    Attributes:
        x: The `(m, n)` solutions in their order along the branch. Each fold is among them.
        parameter: The `(m,)` values of p. Unless it failed, the last is an end of the interval.
        folds: The values of p at which the branch turned, in order.
        status: A `Status`. Any but CONVERGED says why the branch ends early.
        evaluations: The calls of the residual that it took.
    """

    x: Any
    parameter: Any
    folds: Any
    status: Status
    evaluations: int


class ConvergenceError(RuntimeError):
    """Some samples did not converge. `.solution` holds every sample, the converged ones too."""

    def __init__(self, solution: Solution) -> None:
        samples, first = name_samples(torch.as_tensor(solution.status) != Status.CONVERGED)
        cause = f"The first: {solution.explain(first)}" if first else solution.explain(first)
        super().__init__(
            f"Did not converge: {samples}. {cause} Pass check=False to get every status."
        )
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return ConvergenceError, (self.solution,)
