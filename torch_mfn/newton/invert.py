"""Inverting a model."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ..checks import as_count
from ..layers import Chain, Layer, base
from .control import Tolerances
from .loop import iterate
from .problem import Problem, check_tolerance, pose
from .solution import Solution, Status

MAX_STEPS = 200
# Steps on a whole chain before its layers are inverted one by one.
_PATIENCE = 30


class _Activity(threading.local):
    """Whether a solver is calling the model, and will take NaN as a reason to back off."""

    solving = False

    @contextmanager
    def solve(self) -> Iterator[None]:
        before, self.solving = self.solving, True
        try:
            with torch.no_grad():
                yield
        finally:
            self.solving = before


activity = _Activity()


def invert(
    model: Layer,
    y: Tensor,
    x0: Tensor | None = None,
    *,
    context: Tensor | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    check: bool = True,
) -> Solution:
    """Solve `model(x) = y` by damped Newton, with each sample on its own course.

    A sample has converged when its residual is within `atol + rtol * |y|` and its Newton correction
    within `atol + rtol * |x|`, in the 2-norm.

    Args:
        model: A layer or a chain.
        y: The targets, `(..., n)`.
        x0: The starts. The default is `y`, in the units of x if the model came from `fit`.
        context: Known parameters, `(..., p)`, for the layers that ask for them.
        rtol: By default 1e-10 in float64 and 1e-5 in float32. If rounding is shown to allow no
            better, the default settles for 1e-7 and 1e-3. A value that you give is never relaxed.
        atol: By default 0, so that units do not matter.
        max_steps: The limit for each sample.
        check: Whether a failed sample raises `ConvergenceError`. Its `.solution` holds them all.

    Example:
        >>> from torch_mfn import FunctionLayer
        >>> invert(FunctionLayer(lambda x: x**3 + x, 0, 0), torch.tensor([1.0, 3.0])).x
        tensor([0.6823, 1.2134])
    """
    check_tolerance("rtol", rtol)
    check_tolerance("atol", atol)
    problem, start, batch = pose(model, y, x0, context)
    tolerances = Tolerances.of(torch.finfo(y.dtype).eps, rtol, atol)
    solution = solve(problem, start, tolerances, as_count("max_steps", max_steps))
    return solution._reshaped(batch)._checked(check)


def solve(
    problem: Problem, x0: Tensor | None, tolerances: Tolerances, max_steps: int = MAX_STEPS
) -> Solution:
    with activity.solve():
        start = problem.model._guess(problem.y) if x0 is None else x0
        return _solve(
            problem, start, torch.full((len(start),), max_steps, device="cpu"), tolerances
        )


def _solve(problem: Problem, x0: Tensor, budgets: Tensor, tolerances: Tolerances) -> Solution:
    if not isinstance(problem.model, Chain) or len(problem.model) < 2:
        return iterate(problem, x0, budgets, tolerances)
    solution = iterate(problem, x0, budgets.clamp(max=_PATIENCE), tolerances)
    left = budgets.to(x0.device) - solution.steps
    hopeless = (solution.status == Status.PRECISION_LIMIT) | ~problem.y.isfinite().all(-1)
    rows = (~solution.converged & ~hopeless & (left > 0)).nonzero()[:, 0]
    if not len(rows):
        return solution

    problem, first, left = problem.take(rows), solution._map(lambda field: field[rows]), left[rows]
    x, steps, evaluations = _layer_by_layer(problem, x0[rows], left, tolerances)
    found = x.isfinite().all(-1)
    # Steps that led nowhere still leave the whole chain the rest of its budget.
    steps = steps * found
    second = iterate(problem, x.where(found[:, None], first.x), left - steps, tolerances)
    second.steps.add_(first.steps + steps)
    second.evaluations.add_(first.evaluations + evaluations)
    solution._overwrite(rows, second)
    return solution


def _layer_by_layer(
    problem: Problem, x0: Tensor, budgets: Tensor, tolerances: Tolerances
) -> tuple[Tensor, Tensor, Tensor]:
    """Invert each layer in turn. Return x or NaN, and the counts of the costliest layer."""
    layers: list[Layer] = list(problem.model)  # type: ignore[call-overload]
    starts = [x0]
    for layer in layers[:-1]:
        starts.append(base.evaluate(layer, starts[-1], problem.context))
    x, steps, evaluations = problem.y, torch.zeros_like(budgets), torch.zeros_like(budgets)
    for layer, start in zip(reversed(layers), reversed(starts), strict=True):
        start = start.where(start.isfinite().all(-1, keepdim=True), x)
        own = _solve(Problem(layer, x, problem.context), start, budgets, tolerances)
        reached = own.converged | (own.status == Status.PRECISION_LIMIT)
        x = own.x.where(reached[:, None], torch.nan)
        steps, evaluations = steps.maximum(own.steps), evaluations.maximum(own.evaluations)
    return x, steps, evaluations + 1
