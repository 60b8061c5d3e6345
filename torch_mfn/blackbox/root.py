"""`root`: one call of a `Solver` that does not learn."""

from collections.abc import Callable
from typing import Any

from torch_mfn.layers import Layer
from torch_mfn.modes import eager
from torch_mfn.newton.solution import Solution
from torch_mfn.simulator.black_box import check_residual

from .solver import Options, Solver

# The default limit on evaluations, where a surrogate should make a search needless.
_LIMIT_WITH_SURROGATE = 200


@eager
def root(
    residual: Callable[..., Any],
    y: Any = None,
    surrogate: Layer | None = None,
    x0: Any = None,
    *,
    context: Any = None,
    sparsity: Any = None,
    jacobian: Callable[..., Any] | None = None,
    linear_solver: Callable[[Any], Any] | None = None,
    scale: Any = None,
    fixed_point: bool = False,
    rtol: float | None = None,
    atol: Any = None,
    until: Callable[[Any, Any], Any] | None = None,
    warm_start: bool = False,
    bounds: tuple[Any, Any] | None = None,
    max_evaluations: int | None = None,
    differentiable: bool = False,
    distributed: bool = False,
    check: bool = True,
) -> Solution:
    """Solve `residual(x) = y` for a function that can only be called, in few calls.

    This is one call of a new `Solver` that never trains. It starts from `x0`, or else from the
    surrogate's inverse. Each step is Anderson acceleration (1965) under the surrogate's Jacobian,
    or under one that it measures where there is no surrogate or that guides badly.

    A sample has converged when a call at that very x gives
    `|residual(x) - y| <= atol + rtol * |y|`, each equation is as small beside its own terms, and
    each unknown has settled. The slopes for that come from values of the residual near x.

    Args:
        residual: Gets a `(k, n)` tensor of the unfinished samples, and their `(k, p)` context if
            there is one. Returns a tensor or an array of that shape, in which each row depends on
            its own input alone. One more evaluation checks that, unless it is a `Simulator`.
            If the surrogate has a domain, samples have its shape here and in every other argument.
        y: The targets, `(..., n)`, or a number if `x0` is given. Where one is zero, the residual at
            the start stands in for `|y|`. Unless they are a tensor, the residual gets NumPy arrays,
            and the solution holds them.
        surrogate: A layer or a chain that is close to `residual`, usually from `fit`, or None.
        x0: The starts, in place of the surrogate's inverse or of zero.
        context: Known parameters, `(..., p)` or a number.
        sparsity: Where the Jacobian may be nonzero, as for `Solver`.
        jacobian: A function that gives the Jacobian, as for `Solver`.
        linear_solver: What to use in place of SciPy's `splu`, as for `Solver`.
        scale: The typical size of each unknown, as for `Solver`.
        fixed_point: Whether to solve x = residual(x), as for `Solver`.
        rtol: By default 1e-8 in float64 and 1e-5 in float32.
        atol: For the residual. It is 0 by default, and may be a tensor that broadcasts against `y`.
        until: `until(x, r)` for one sample, in place of the default test.
        warm_start: Whether a sample may start from the solutions of those before it in the batch.
        bounds: `(low, high)`, where each side is None, a number or a tensor that broadcasts against
            `y`. The residual is never called outside them, and a start outside is moved onto them.
        max_evaluations: The limit on calls for each sample. It is 200 with a surrogate, and
            600 + n without.
        differentiable: Whether x has first derivatives with respect to y and the context.
        distributed: Divide the samples among the ranks of torch.distributed, which all make this
            call and get the whole result.
        check: Whether a failed sample raises `ConvergenceError`. Its `.solution` holds them all.

    Returns:
        A `Solution`, whose `evaluations` count the calls of `residual` for each sample.

    Raises:
        ConvergenceError: If a sample fails, and `check` is true.

    Example:
        >>> from torch_mfn import FunctionLayer
        >>> cubic = FunctionLayer(lambda x: x + x**3 / 6, 0, 0)
        >>> root(torch.sinh, torch.tensor([1.0], dtype=torch.float64), cubic).x
        tensor([0.8814], dtype=torch.float64)
    """
    if surrogate is None and distributed:
        raise ValueError(
            "distributed=True needs a surrogate, as a Solver learns from one target after "
            "another. Fit one first, or give each rank its own targets."
        )
    if differentiable and distributed:
        raise ValueError("No gradient passes between ranks. Give each its own targets instead.")
    check_residual(residual)
    if surrogate is not None and max_evaluations is None:
        max_evaluations = _LIMIT_WITH_SURROGATE
    solver = Solver(
        residual,
        surrogate,
        sparsity=sparsity,
        jacobian=jacobian,
        linear_solver=linear_solver,
        scale=scale,
        fixed_point=fixed_point,
        bounds=bounds,
        seconds=0,
        progress=False,
    )
    at_once = surrogate is not None and not warm_start
    options = Options(rtol, atol, until, warm_start, max_evaluations, differentiable, at_once)
    return solver._solve(y, x0, context, options, distributed)._checked(check)
