"""Inverting a model."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mfn.checks import as_count, from_array
from torch_mfn.distributed import ProcessGroup
from torch_mfn.layers import Chain, Layer, base
from torch_mfn.layers.constant_weights import constant_weights_of
from torch_mfn.modes import eager, inverter, is_plain, untracked
from torch_mfn.precision import full_precision

from .checkpointing.memory_plan import LOOP_VECTORS, plan_memory
from .checkpointing.recomputation import Recomputed, within
from .implicit import differentiable
from .iteration import MAX_STEPS, solve_model
from .problem import Problem, as_problem, check_tolerance, solve_distributed
from .solution import Solution
from .stopping.criteria import Tolerances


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
    """Solve `model(x) = y` by Newton's method, with each sample on its own course.

    Steps are damped as in Deuflhard (2004). A sample on which that fails is started again, and a
    chain is then inverted one layer at a time.

    A sample has converged when its residual and its Newton correction are small, both in the 2-norm
    and in each equation and each unknown, so that no choice of units can hide an error. `.x` is
    differentiable with respect to `y`, the context and the weights; under `torch.no_grad()` that
    costs nothing.

    Args:
        model: A layer or a chain.
        y: The targets, `(..., n)`. They may be complex if the model is holomorphic. If they are a
            NumPy array, the solution holds those too.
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
        distributed: Divide the samples among the ranks of torch.distributed, which all make this
            call and get the whole result. That result has no gradient.
        check: Whether a failed sample raises `ConvergenceError`. Its `.solution` holds them all.

    Returns:
        A `Solution`, whose `x` has the shape that the arguments broadcast to.

    Raises:
        ConvergenceError: If a sample fails, and `check` is true.

    Example:
        >>> from torch_mfn import FunctionLayer
        >>> invert(FunctionLayer(lambda x: x**3 + x, 0, 0), torch.tensor([1.0, 3.0])).x
        tensor([0.6823, 1.2134])
    """
    check_tolerance("rtol", rtol)
    record = inverter()
    if record is not None:
        options = {"rtol": rtol, "atol": atol, "bounds": bounds, "max_steps": max_steps}
        return record(model, y, x0, context, check=check, **options)
    numpy = isinstance(x0 if isinstance(y, Real) else y, np.ndarray)
    y, x0, context = map(from_array, (y, x0, context))
    if isinstance(y, Real) and isinstance(x0, Tensor):
        y = torch.full_like(x0, float(y))
    problem, start, shapes = as_problem(model, y, x0, context, atol=atol, bounds=bounds)
    tolerances = Tolerances.for_model(y.dtype, rtol)
    max_steps = as_count("max_steps", max_steps)

    def solve(problem: Problem, start: Tensor | None) -> Solution:
        if memory_limit is not None:
            return _bounded(problem, start, tolerances, max_steps, memory_limit)
        with constant_weights_of(model, y):
            solution = solve_model(problem, start, tolerances, max_steps)
        return replace(solution, x=differentiable(problem, solution.x, solution.converged))

    tracked = torch.is_grad_enabled() and not (distributed or numpy)
    with torch.set_grad_enabled(tracked), full_precision(y):
        if distributed:
            solution = solve_distributed(solve, problem, start, ProcessGroup.of(True))
        else:
            solution = solve(problem, start)
    problem.confirm(solution)
    if isinstance(model, Chain) and base.has_hooks(model):
        x = solution.x[solution.converged].unflatten(1, shapes.sample)
        with untracked():
            base.check_hooks(model, x, problem.take(solution.converged).context)
    solution = solution._reshaped(shapes)
    return (solution._as_numpy() if numpy else solution)._checked(check)


def _bounded(
    problem: Problem, x0: Tensor | None, tolerances: Tolerances, max_steps: int, limit: int
) -> Solution:
    """Solve in chunks of the batch, with layers recomputed, so as to use at most `limit` bytes."""

    def solve(rows: slice) -> tuple[slice, Solution]:
        start = problem.take(rows).start(None if x0 is None else x0[rows])
        return rows, solve_model(within(plan, problem, rows), start, tolerances, max_steps)

    with untracked():
        point = problem.project(problem.y if x0 is None else x0)
        plan = plan_memory(problem, point, limit, LOOP_VECTORS)
        del point
        solution = Solution._assembled(map(solve, plan.chunks(len(problem.y))), len(problem.y))
    if not torch.is_grad_enabled() and is_plain(solution.x):
        return solution
    problem = problem._replace(model=Recomputed(plan), checkpoints=plan.checkpoints)
    parts = [
        differentiable(problem.take(rows), solution.x[rows], solution.converged[rows])
        for rows in plan.chunks(len(problem.y))
    ]
    return replace(solution, x=torch.cat(parts))
