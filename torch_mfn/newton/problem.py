"""A batch of equations F(x; context) = y, checked and flattened to one batch axis."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_mfn.checks import (
    REAL_OR_COMPLEX,
    check_alike,
    check_length,
    check_state,
    common_batch,
    from_array,
)
from torch_mfn.distributed import ProcessGroup
from torch_mfn.layers import Layer, base
from torch_mfn.linalg import Jacobian
from torch_mfn.modes import is_plain, untracked

from .bounds import Bounds, as_bounds
from .solution import ConvergenceError, Shapes, Solution

Result = TypeVar("Result")


class Problem(NamedTuple):
    """The equations of each sample, which is a row of every tensor here.

    Attributes:
        model: F itself.
        atol: One absolute tolerance, or one for each entry of `y`.
        is_limited: Whether a memory limit holds, so that no vector may be spent on speed.
        checkpoints: How many states the model keeps, if it recomputes its layers for that limit.
    """

    model: Layer
    y: Tensor
    context: Tensor | None
    atol: float | Tensor = 0.0
    bounds: Bounds | None = None
    is_limited: bool = False
    checkpoints: int | None = None

    def take(self, rows: Tensor | slice) -> "Problem":
        """Return the equations of some of the samples, whose `rows` ascend."""
        if isinstance(rows, Tensor) and rows.dtype != torch.bool and len(rows) == len(self.y):
            return self
        return self._replace(
            y=self.y[rows],
            context=None if self.context is None else self.context[rows],
            atol=self.atol[rows] if isinstance(self.atol, Tensor) else self.atol,
            bounds=self.bounds and self.bounds.take(rows),
        )

    def residual(self, x: Tensor) -> Tensor:
        """Return F(x) - y."""
        return self.tolerantly(base.evaluate, x) - self.y

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        """Return the residual and the Jacobian of the model."""
        value, jacobian = self.tolerantly(base.linearize, x)
        return value - self.y, jacobian

    def confirm(self, solution: Solution) -> None:
        """Have a model that stands for a user's function compare itself with that, if need be."""
        check = self.model._confirmation()
        if check and is_plain(solution.x) and solution.converged.any():
            rows = slice(None) if solution.converged.all() else solution.converged
            with untracked():
                check(solution.x[rows], self.take(rows).context)

    def project(self, x: Tensor) -> Tensor:
        """Return the nearest points within the bounds."""
        return x if self.bounds is None else self.bounds.project(x)

    def start(self, x0: Tensor | None) -> Tensor:
        """Return `x0`, or else the model's own guess, within the bounds."""
        if x0 is None:
            x0 = self.tolerantly(type(self.model).initial_guess, self.y)
        return self.project(x0).detach()

    def tolerantly(self, call: Callable[..., Result], x: Tensor) -> Result:
        """Return `call(model, x, context)`, with NaN for the samples on which an inner solve fails.

        An `Inverse` inside the model raises for those. A solver must back off from them and go on
        with the others, so the call is repeated with NaN in their place, which `Inverse` lets pass.
        """
        while True:
            try:
                return call(self.model, x, self.context)
            except ConvergenceError as error:
                failed = ~error.solution.converged
                if failed.shape != x.shape[:-1]:
                    # The model has reshaped the batch, so each sample must be tried alone.
                    rows = [slice(i, i + 1) for i in range(len(x))]
                    failed = failed.new_tensor([self.take(i)._fails(call, x[i]) for i in rows])
                if not (failed & x.isfinite().all(-1)).any():
                    raise
                x = x.masked_fill(failed[:, None], torch.nan)

    def _fails(self, call: Callable[..., Any], x: Tensor) -> bool:
        try:
            call(self.model, x, self.context)
        except ConvergenceError:
            return True
        return False


def as_problem(
    model: Layer,
    y: Tensor,
    x: Tensor | None,
    context: Tensor | None,
    x_name: str = "x0",
    atol: float | Tensor | None = None,
    bounds: Any = None,
) -> tuple[Problem, Tensor | None, Shapes]:
    """Check a user's arguments, and flatten the batch axes that they broadcast to.

    Returns:
        The problem, the points `x` as `(samples, n)` if there are any, and the user's shapes.
    """
    base.check_layer_type("The model", model)
    check_state("y", y, REAL_OR_COMPLEX)
    model, sample = model._for_samples(y)
    atol = _as_atol(atol, y)
    box = as_bounds(bounds, y)
    if len(sample) > 1:
        if x is not None:
            check_state(x_name, x, REAL_OR_COMPLEX)
        y = y.flatten(-len(sample))
        x = None if x is None else _flattened(x_name, x, sample)
        atol = _flattened("atol", atol, sample) if isinstance(atol, Tensor) else atol
        box = box and Bounds(*(_flattened("bounds", side, sample) for side in box))
    n = y.shape[-1]
    shapes = [("y", y.shape[:-1])]
    if x is not None:
        check_state(x_name, x, REAL_OR_COMPLEX)
        check_alike(x_name, x, "y", y)
        check_length(x_name, x, "y", n)
        shapes.append((x_name, x.shape[:-1]))
    if context is not None:
        _check_context(context, y)
        shapes.append(("context", context.shape[:-1]))
    for name, given in [("atol", atol), *(("bounds", side) for side in box or ())]:
        if isinstance(given, Tensor) and given.ndim:
            if given.shape[-1] != 1:
                check_length(name, given, "y", n)
            shapes.append((name, given.shape[:-1]))
    batch = common_batch(*shapes)

    def flat(tensor: Tensor, length: int = n) -> Tensor:
        return tensor.expand(*batch, length).reshape(math.prod(batch), length)

    problem = Problem(
        model,
        flat(y),
        None if context is None else flat(context, context.shape[-1]),
        flat(atol) if isinstance(atol, Tensor) else atol,
        box and Bounds(*map(flat, box)),
    )
    return problem, None if x is None else flat(x), Shapes(batch, sample)


def _check_context(context: Any, y: Tensor) -> None:
    if not isinstance(context, Tensor) or context.ndim == 0:
        raise TypeError("context must be a tensor (..., p): p numbers for each sample.")
    if context.is_floating_point():
        check_alike("context", context, "y", y.real)


def _flattened(name: str, values: Tensor, sample: tuple[int, ...]) -> Tensor:
    """Return values that broadcast against fields of this shape as flat vectors."""
    last_axes = zip(values.shape[::-1], sample[::-1], strict=False)
    if any(size not in (1, whole) for size, whole in last_axes):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but a sample has {sample}. Its last axes "
            "must be those, or 1."
        )
    return values.expand(*values.shape[: -len(sample)], *sample).flatten(-len(sample))


def _as_atol(atol: Any, y: Tensor) -> float | Tensor:
    if atol is None or np.ndim(atol) == 0:
        check_tolerance("atol", atol)
        return float(atol or 0)
    values = torch.as_tensor(from_array(atol), dtype=y.real.dtype, device=y.device).detach()
    valid = (values >= 0) & values.isfinite()
    if not valid.all():
        raise ValueError(
            f"atol holds {float(values[~valid][0])}, but must be finite and at least 0."
        )
    return values


def check_tolerance(name: str, value: float | None) -> None:
    """Require that a tolerance, if it is given, is finite and not negative."""
    if value is not None and not 0 <= value < math.inf:
        raise ValueError(f"{name} is {value}, but must be finite and at least 0.")


def solve_distributed(
    solve: Callable[[Problem, Tensor | None], Solution],
    problem: Problem,
    x0: Tensor | None,
    group: ProcessGroup,
) -> Solution:
    """Have each rank call `solve` on its shard of the samples, and return the whole solution."""
    weights = [value for value in problem.model.state_dict().values() if isinstance(value, Tensor)]
    given = problem.y, problem.context, x0, *(problem.bounds or ())
    group.check_same("targets, starts or models", *given, *weights)

    def solve_shard(rows: slice) -> Solution:
        solution = solve(problem.take(rows), None if x0 is None else x0[rows])
        return solution._map(lambda field: field.detach().cpu())

    whole = Solution._assembled(group.map_shards(solve_shard), len(problem.y))
    return whole._map(lambda field: field.to(problem.y.device))
