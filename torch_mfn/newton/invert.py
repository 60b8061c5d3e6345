"""Inverting a model."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..checks import as_count
from ..kernels import is_plain
from ..layers import Layer
from ..ranks import Ranks
from ..settings import full_precision
from .criteria import Tolerances
from .implicit import differentiable
from .memory import LOOP_VECTORS, plan_memory
from .modes import activity, eager
from .problem import Problem, check_tolerance, pose
from .recomputed import Recomputed, within
from .search import MAX_STEPS, search
from .sharing import shared
from .solution import Solution


@eager
def invert(
    model: Layer,
    y: Tensor,
    x0: Tensor | None = None,
    *,
    context: Tensor | None = None,
    rtol: float | None = None,
    atol: float | Tensor | None = None,
    bounds: tuple[Any, Any] | None = None,
    max_steps: int = MAX_STEPS,
    memory_limit: int | None = None,
    distributed: bool = False,
    check: bool = True,
) -> Solution:
    """Solve `model(x) = y` by damped Newton, with each sample on its own course.

    A sample has converged when its residual and its Newton correction are small, both in the 2-norm
    and in each equation and each unknown, so that no choice of units can hide an error. `.x` is
    differentiable with respect to `y`, the context and the weights; under `torch.no_grad()` that
    costs nothing.

    Args:
        model: A layer or a chain.
        y: The targets, `(..., n)`. They may be complex if the model is holomorphic.
        x0: The starts. The default is `y`, in the units of x if the model came from `fit`.
        context: Known parameters, `(..., p)`, for the layers that ask for them.
        rtol: By default 1e-10 in float64 and 1e-5 in float32. If rounding is shown to allow no
            better, the default settles for 1e-7 and 1e-3. A value that you give is never relaxed.
        atol: By default 0, so that units do not matter. It is for the residual and the correction
            alike, and may be a tensor that broadcasts against `y`.
        bounds: `(low, high)`, where each side is None, a number or a tensor that broadcasts against
            `y`. The model is never called outside them, and a start outside is moved onto them.
        max_steps: The limit for each sample.
        memory_limit: Bytes of working memory, beside the arguments and the result. The batch is
            split and layers are recomputed to fit.
        distributed: Share the samples among the ranks of torch.distributed, which all make this
            call and get the whole result. That result has no gradient.
        check: Whether a failed sample raises `ConvergenceError`. Its `.solution` holds them all.

    Example:
        >>> from torch_mfn import FunctionLayer
        >>> invert(FunctionLayer(lambda x: x**3 + x, 0, 0), torch.tensor([1.0, 3.0])).x
        tensor([0.6823, 1.2134])
    """
    check_tolerance("rtol", rtol)
    problem, start, batch = pose(model, y, x0, context, atol=atol, bounds=bounds)
    tolerances = Tolerances.for_model(y.dtype, rtol)
    max_steps = as_count("max_steps", max_steps)

    def solve(problem: Problem, start: Tensor | None) -> Solution:
        if memory_limit is not None:
            return _bounded(problem, start, tolerances, max_steps, memory_limit)
        solution = search(problem, start, tolerances, max_steps).solution()
        return replace(solution, x=differentiable(problem, solution.x, solution.converged))

    with torch.set_grad_enabled(torch.is_grad_enabled() and not distributed), full_precision(y):
        solution = (
            shared(solve, problem, start, Ranks.of(True)) if distributed else solve(problem, start)
        )
    return solution._reshaped(batch)._checked(check)


def _bounded(
    problem: Problem, x0: Tensor | None, tolerances: Tolerances, max_steps: int, limit: int
) -> Solution:
    with activity.solve():
        plan = plan_memory(
            problem, problem.project(problem.y if x0 is None else x0), limit, LOOP_VECTORS
        )
        solution = Solution._blank(problem.y.new_empty(problem.y.shape))
        for rows in plan.chunks(len(problem.y)):
            start = problem.take(rows).start(None if x0 is None else x0[rows])
            part = search(within(plan, problem, rows), start, tolerances, max_steps).solution()
            solution = solution._overwritten(rows, part)
    if not torch.is_grad_enabled() and is_plain(solution.x):
        return solution
    problem = problem._replace(model=Recomputed(plan))
    parts = [
        differentiable(problem.take(rows), solution.x[rows], solution.converged[rows])
        for rows in plan.chunks(len(problem.y))
    ]
    return replace(solution, x=torch.cat(parts))
