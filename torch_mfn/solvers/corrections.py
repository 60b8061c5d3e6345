"""Solving a black box, with a surrogate for the start and for the Jacobian."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torch_mfn.distributed import ProcessGroup
from torch_mfn.layers.constant_weights import constant_weights
from torch_mfn.modes import untracked
from torch_mfn.precision import full_precision
from torch_mfn.solvers.iteration import mixing
from torch_mfn.solvers.iteration.criteria import Tolerances
from torch_mfn.solvers.iteration.restarts import RestartedSolve
from torch_mfn.solvers.steps.anderson import FEW_UNKNOWNS, GOOD_SLOPES, Anderson
from torch_mfn.solvers.steps.layer_by_layer import solve_model
from torch_mfn.solvers.steps.refresh import Refresher

from . import noise
from .black_box import RowByRow, call_residual
from .problem import Problem, solve_distributed
from .solution import Shapes, Solution, Status
from .vectors import to_device, to_host


def solve_black_box(
    residual: Callable[..., Any], problem: Problem, start: Tensor | None, shapes: Shapes,
    tolerances: Tolerances, limit: int, distributed: bool,
) -> Solution:  # fmt: skip
    """Do the work of `root`, for a problem whose model is the surrogate."""
    group, runs = ProcessGroup.of(distributed), []

    def solve(problem: Problem, start: Tensor | None) -> Solution:
        if start is None:
            start = surrogate_start(problem._replace(atol=0.0))
        problem = problem._replace(function=partial(call_residual, residual, shapes.sample))
        runs.append(whole := prepare(problem, start, tolerances, limit))
        try:
            correct(whole)
        except BaseException as error:
            attach(error, whole.solution() if distributed else whole.solution()._reshaped(shapes))
            raise
        return whole.solution()

    with untracked(), full_precision(problem.y), constant_weights():
        if distributed:
            solution = solve_distributed(solve, problem, start, group)
        else:
            solution = solve(problem, start)
        if not isinstance(residual, RowByRow):
            solution = _check_rows(solution, runs[0], group, shapes)
    return solution._reshaped(shapes)


def suits_alone(problem: Problem) -> bool:
    """Return whether this is one plain target with a fitted surrogate, where overhead is most."""
    y, is_fitted = problem.y, getattr(problem.model, "report", None) is not None
    return len(y) == 1 and is_fitted and y.is_cpu and problem.bounds is None and bool(y.any())


def prepare(problem: Problem, start: Tensor, tolerances: Tolerances, limit: int) -> RestartedSolve:
    """Return the solve of a black box, before its first evaluation."""
    return RestartedSolve(problem, problem.start(start), tolerances, limit, Anderson)


def correct(solve: RestartedSolve) -> None:
    """Run a solve under its surrogate, and then rescue the samples that fail."""
    refresher = Refresher(solve.problem)
    solve.method = partial(Anderson, refresh_cost=refresher.cost)
    solve.run()
    _measure_noise(solve)
    # A restart is the likelier remedy where the surrogate's slopes were right.
    guided = (solve.progress.state["slope_error"] < GOOD_SLOPES) | (refresher.n <= FEW_UNKNOWNS)
    refresher.rescue(solve, ~guided)
    solve.method = Anderson
    solve.recover()
    refresher.rescue(solve, guided)
    progress = solve.progress
    stuck = np.isin(progress.status, (Status.STALLED, Status.PRECISION_LIMIT)) & solve.at_noise()
    progress.state["noise"][stuck] = progress.noise.relative
    progress.status[stuck] = (
        Status.PRECISION_LIMIT if progress.noise.is_rounding else Status.STALLED
    )


def _measure_noise(solve: RestartedSolve) -> None:
    """Once, find out whether noise explains why a sample has stalled close to its target."""
    progress, test, state = solve.progress, solve.test, solve.progress.state
    close = solve.failed(Status.STALLED) & (state["residual_norm"] < 1e-2 * test.target)
    close &= state["evaluations"] + noise.COST <= progress.limit
    if close.any() and not progress.noise.measured:
        rows = slice(first := int(close.argmax()), first + 1)
        problem = solve.problem.take(rows)
        evaluate = partial(progress.evaluate, problem, np.array([first]))
        progress.noise.measure(evaluate, progress.x[rows], test.target[first], problem.project)


def surrogate_start(problem: Problem) -> Tensor:
    """Return the surrogate's inverse, or its own guess where the search for that went astray."""
    found = solve_model(problem, None, Tolerances.for_model(problem.y.dtype, 1e-5), 50).progress
    astray = (found.status != Status.CONVERGED) & (
        found.state["residual_norm"] > found.history[:, 0]
    )
    if not astray.any():
        return found.x
    return problem.start(None).where(to_device(astray, found.x)[:, None], found.x)


def _check_rows(
    solution: Solution, local: RestartedSolve, group: ProcessGroup, shapes: Shapes
) -> Solution:
    """Check one sample of the whole batch for mixing, on the rank that solved it."""
    if len(solution.x) < 2:
        return solution
    # A single process has these on the host already.
    evaluations, sizes, status = (
        to_host(getattr(solution, name)) if group.size > 1 else local.progress.state[name]
        for name in ("evaluations", "residual_norm", "status")
    )
    if (sample := mixing.sample_to_check(evaluations, sizes, status, local.progress.limit)) is None:
        return solution
    counted = partial(mixing.with_checks_counted, solution, sample, int(evaluations[sample]))
    place, rank = divmod(sample, group.size)
    calls: list[int] = []

    def check() -> int:
        if rank == group.rank and (record := local.progress.batches):
            mixing.check_sample(local.problem, record, place, local.test.tolerances, calls)
        return len(calls)

    try:
        return counted(sum(group.all_gather(check)))
    except BaseException as error:
        if isinstance(error, mixing.MixingError):
            # No answer that such a residual gave can be believed.
            solution.status[solution.converged] = Status.STALLED
        attach(error, counted(len(calls))._reshaped(shapes))
        raise


def attach(error: BaseException, solution: Solution) -> None:
    """Let whatever stops the iteration carry away what it found, as evaluations are costly."""
    error.solution = solution  # type: ignore[attr-defined]
