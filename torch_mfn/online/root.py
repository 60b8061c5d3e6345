"""`root`: solving a black box once, with a surrogate or without."""

from collections.abc import Callable
from typing import Any

from torch_mfn.checks import as_count
from torch_mfn.layers import Layer
from torch_mfn.layers.constant_weights import constant_weights_of
from torch_mfn.modes import eager, untracked
from torch_mfn.precision import full_precision
from torch_mfn.solvers.arrays import OnArrays, as_tensors, is_numpy, numpy_solutions
from torch_mfn.solvers.black_box import check_residual
from torch_mfn.solvers.corrections import attach, solve_black_box, suits_alone
from torch_mfn.solvers.iteration.criteria import Tolerances
from torch_mfn.solvers.problem import Problem, as_problem, check_tolerance
from torch_mfn.solvers.solution import Shapes, Solution
from torch_mfn.solvers.vectors import to_device

from .evaluator import Evaluator
from .journal import Journal
from .solver import Solver


@eager
def root(
    residual: Callable[..., Any],
    y: Any,
    surrogate: Layer | None = None,
    x0: Any = None,
    *,
    context: Any = None,
    rtol: float | None = None,
    atol: Any = None,
    bounds: tuple[Any, Any] | None = None,
    max_evaluations: int | None = None,
    distributed: bool = False,
    check: bool = True,
) -> Solution:
    """Solve `residual(x) = y` for a function that can only be called, in few calls.

    It starts from the surrogate's inverse. Each correction is a Newton step of the surrogate,
    improved by Anderson acceleration (1965) on what the calls so far have shown of its error.
    Where the surrogate guides badly, it measures the true Jacobian, or else takes Krylov steps.
    With no surrogate, this is one solve of a new `Solver`.

    A sample has converged when a call at that very x gives
    `|residual(x) - y| <= atol + rtol * |y|`, each equation is as small beside its own terms, and
    each unknown has settled. So a poor surrogate costs evaluations, but gives no false answer.

    Args:
        residual: Gets a `(k, n)` tensor of the unfinished samples, and their `(k, p)` context if
            there is one. Returns a tensor or an array of that shape, in which each row depends on
            its own input alone. One more evaluation checks that, unless it is a `Simulator`.
            If the surrogate has a domain, samples have its shape here and in every other argument.
        y: The targets, `(..., n)`. Where one is zero, `|surrogate(0)|` stands in for `|y|`.
            If they are a NumPy array, the residual gets those too, and the solution holds them.
        surrogate: A layer or a chain that is close to `residual`, usually from `fit`, or None.
        x0: The starts, in place of the surrogate's inverse.
        context: Known parameters, `(..., p)`.
        rtol: By default 1e-8 in float64 and 1e-5 in float32.
        atol: For the residual. It is 0 by default, and may be a tensor that broadcasts against `y`.
        bounds: `(low, high)`, where each side is None, a number or a tensor that broadcasts against
            `y`. The residual is never called outside them, and a start outside is moved onto them.
        max_evaluations: The limit on calls for each sample. It is 200 with a surrogate, and
            600 + n without.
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
    if surrogate is None:
        if distributed:
            raise ValueError(
                "distributed=True needs a surrogate, as a Solver learns from one target after "
                "another. Fit one first, or give each rank its own targets."
            )
        return Solver(residual, bounds=bounds, progress=False).solve(
            y, x0, context=context, rtol=rtol, atol=atol,
            max_evaluations=max_evaluations, check=check,
        )  # fmt: skip
    check_tolerance("rtol", rtol)
    check_residual(residual)
    limit = as_count("max_evaluations", 200 if max_evaluations is None else max_evaluations, 1)
    numpy, (y, x0, context) = is_numpy(y, x0), as_tensors(y, x0, context)
    problem, start, shapes = as_problem(surrogate, y, x0, context, atol=atol, bounds=bounds)
    residual, tolerances = (
        OnArrays.wrap(residual) if numpy else residual,
        Tolerances.for_black_box(y.dtype, rtol),
    )
    with numpy_solutions(numpy) as convert:
        solution = None
        if start is None and not distributed and suits_alone(problem):
            solution = _solve_alone(residual, problem, shapes, tolerances, limit)
        if solution is None:
            solution = solve_black_box(
                residual, problem, start, shapes, tolerances, limit, distributed
            )
        return convert(solution)._checked(check)


def _solve_alone(
    residual: Callable[..., Any],
    problem: Problem,
    shapes: Shapes,
    tolerances: Tolerances,
    limit: int,
) -> Solution | None:
    """Solve one target, or return None before any evaluation if the surrogate is hard to invert."""
    # These stand on SciPy's sparse matrices, which take long to import.
    from torch_mfn.solvers.quasi_newton.model_jacobian import model_inverse

    from . import waves

    with untracked(), full_precision(problem.y), constant_weights_of(problem.model):
        if (inverse := model_inverse(problem)) is None:
            return None
        (start, jacobian), evaluator = inverse, Evaluator(residual, Journal(None), shapes.sample)
        evaluator.noise = tolerances.noise
        sample = (samples := waves.as_samples(problem, tolerances, limit))[0]
        try:
            waves.guide_alone(sample, jacobian, start, problem, evaluator)
            if not sample.converged and sample.left > 0:
                best = to_device(sample.x[None], problem.y)
                waves.guide(samples, problem.model, best, sample.left, problem, evaluator)
        except BaseException as error:
            attach(error, waves.assemble(samples, problem.y, shapes))
            raise
    return waves.assemble(samples, problem.y, shapes)
