"""Solving a black box, with a surrogate for the start and for the Jacobian."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from torch_mfn.checks import as_count
from torch_mfn.distributed import ProcessGroup
from torch_mfn.layers import Layer
from torch_mfn.modes import eager, untracked
from torch_mfn.precision import full_precision
from torch_mfn.solvers.iteration import mixing
from torch_mfn.solvers.iteration.criteria import Tolerances
from torch_mfn.solvers.iteration.restarts import RestartedSolve
from torch_mfn.solvers.steps.anderson import FEW_UNKNOWNS, GOOD_SLOPES, Anderson
from torch_mfn.solvers.steps.layer_by_layer import solve_model
from torch_mfn.solvers.steps.refresh import Refresher

from .black_box import RowByRow, call_residual
from .problem import Problem, as_problem, check_tolerance, solve_distributed
from .solution import Shapes, Solution, Status
from .vectors import to_device


@eager
def root(
    residual: Callable[..., Any],
    y: Tensor,
    surrogate: Layer,
    x0: Tensor | None = None,
    *,
    context: Tensor | None = None,
    rtol: float | None = None,
    atol: float | Tensor | None = None,
    bounds: tuple[Any, Any] | None = None,
    max_evaluations: int = 200,
    distributed: bool = False,
    check: bool = True,
) -> Solution:
    """Solve `residual(x) = y` for a function that can only be called, in few calls.

    It starts from the surrogate's inverse. Each correction is a Newton step of the surrogate,
    improved by Anderson acceleration (1965) on what the calls so far have shown of its error.
    Where the surrogate guides badly, it measures the true Jacobian, or else takes Krylov steps.

    A sample has converged when a call at that very x gives
    `|residual(x) - y| <= atol + rtol * |y|`, each equation is as small beside its own terms, and
    each unknown has settled. So a poor surrogate costs evaluations, but gives no false answer.

    Args:
        residual: Gets a `(k, n)` tensor of the unfinished samples, and their `(k, p)` context if
            there is one. Returns a tensor or an array of that shape, in which each row depends on
            its own input alone. One more evaluation checks that, unless it is a `Simulator`.
            If the surrogate has a domain, samples have its shape here and in every other argument.
        y: The targets, `(..., n)`. Where one is zero, `|surrogate(0)|` stands in for `|y|`.
        surrogate: A layer or a chain that is close to `residual`, usually from `fit`.
        x0: The starts, in place of the surrogate's inverse.
        context: Known parameters, `(..., p)`.
        rtol: By default 1e-8 in float64 and 1e-5 in float32.
        atol: For the residual. It is 0 by default, and may be a tensor that broadcasts against `y`.
        bounds: `(low, high)`, where each side is None, a number or a tensor that broadcasts against
            `y`. The residual is never called outside them, and a start outside is moved onto them.
        max_evaluations: The limit on calls for each sample.
        distributed: Divide the samples among the ranks of torch.distributed, which all make this
            call and get the whole result.
        check: Whether a failed sample raises `ConvergenceError`. Its `.solution` holds them all.

    Returns:
        A `Solution`, whose `evaluations` count the calls of `residual` for each sample. No gradient
        flows through it.

    Raises:
        ConvergenceError: If a sample fails, and `check` is true.

    Example:
        >>> from torch_mfn import FunctionLayer
        >>> cubic = FunctionLayer(lambda x: x + x**3 / 6, 0, 0)
        >>> root(torch.sinh, torch.tensor([1.0], dtype=torch.float64), cubic).x
        tensor([0.8814], dtype=torch.float64)
    """
    check_tolerance("rtol", rtol)
    if not callable(residual):
        raise TypeError(f"residual is a {type(residual).__name__}, but must be a function.")
    limit = as_count("max_evaluations", max_evaluations, 1)
    problem, start, shapes = as_problem(surrogate, y, x0, context, atol=atol, bounds=bounds)
    tolerances = Tolerances.for_black_box(y.dtype, rtol)

    group, runs = ProcessGroup.of(distributed), []

    def solve(problem: Problem, start: Tensor | None) -> Solution:
        if start is None:
            start = _surrogate_start(problem._replace(atol=0.0))
        problem = problem._replace(function=partial(call_residual, residual, shapes.sample))
        refresher = Refresher(problem)
        method = partial(Anderson, refresh_cost=refresher.cost)
        runs.append(
            whole := RestartedSolve(problem, problem.start(start), tolerances, limit, method)
        )
        try:
            whole.run()
            # A restart is the likelier remedy where the surrogate's slopes were right.
            guided = whole.progress.state["slope_error"] < GOOD_SLOPES
            guided |= refresher.n <= FEW_UNKNOWNS
            refresher.rescue(whole, ~guided)
            whole.method = Anderson
            whole.recover()
            refresher.rescue(whole, guided)
        except BaseException as error:
            _attach(error, whole.solution() if distributed else whole.solution()._reshaped(shapes))
            raise
        return whole.solution()

    with untracked(), full_precision(y):
        solution = (
            solve_distributed(solve, problem, start, group)
            if distributed
            else solve(problem, start)
        )
        if not isinstance(residual, RowByRow):
            solution = _check_rows(solution, runs[0], group, shapes)
    return solution._reshaped(shapes)._checked(check)


def _surrogate_start(problem: Problem) -> Tensor:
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
    if (sample := mixing.sample_to_check(solution, local.progress.limit)) is None:
        return solution
    place, rank = divmod(sample, group.size)
    calls: list[int] = []

    def check() -> int:
        if rank == group.rank and (record := local.progress.batches):
            mixing.check_sample(local.problem, record, place, local.test.tolerances, calls)
        return len(calls)

    try:
        return mixing.with_checks_counted(solution, [sample] * sum(group.all_gather(check)))
    except BaseException as error:
        if isinstance(error, mixing.MixingError):
            # No answer that such a residual gave can be believed.
            solution.status[solution.converged] = Status.STALLED
        _attach(
            error, mixing.with_checks_counted(solution, [sample] * len(calls))._reshaped(shapes)
        )
        raise


def _attach(error: BaseException, solution: Solution) -> None:
    """Evaluations are costly, so whatever stops the iteration carries away what it found."""
    error.solution = solution  # type: ignore[attr-defined]
