"""One Newton step."""

import torch
from torch import Tensor

from torch_mfn.checks import REAL_OR_COMPLEX, check_state, name_samples, sums_to_finite
from torch_mfn.layers import Layer, base
from torch_mfn.linalg import SingularError
from torch_mfn.modes import is_plain
from torch_mfn.precision import full_precision

from .checkpointing.memory_plan import STEP_VECTORS, plan_memory
from .checkpointing.recomputation import within
from .problem import Problem, as_problem


def newton_step(
    model: Layer,
    x: Tensor,
    y: Tensor | None = None,
    *,
    context: Tensor | None = None,
    memory_limit: int | None = None,
    check: bool = True,
) -> Tensor:
    r"""Return :math:`-F'(x)^{-1} (F(x) - y)` without forming :math:`F'`.

    Each layer's band is factorised on its own, and the factors are applied in reverse order. No
    autograd graph is built: for a step to differentiate, use `model.linearize` and `solve`.

    Args:
        model: F, a layer or a chain.
        x: The points, `(..., n)`.
        y: The targets. The default is zero.
        context: Known parameters, `(..., p)`, for the layers that ask for them.
        memory_limit: Bytes of working memory, beside the arguments and the result. The batch is
            split and layers are recomputed to fit.
        check: Whether it is an error if a sample with finite inputs has no finite step.

    Raises:
        SingularError: If a layer's Jacobian is singular for some sample, and `check` is true.

    Example:
        >>> from torch_mfn import FunctionLayer
        >>> double = FunctionLayer(lambda x: 2 * x, lower=0, upper=0)
        >>> newton_step(double, torch.ones(3))
        tensor([-1., -1., -1.])
    """
    check_state("x", x, REAL_OR_COMPLEX)
    base.check_layer_type("The model", model)
    y = x.new_zeros(model._for_samples(x)[1]) if y is None else y
    problem, rows, shapes = as_problem(model, y, x, context, "x")
    assert rows is not None
    with torch.no_grad(), full_precision(x):
        if memory_limit is None:
            step, finite = _step(problem, rows)
        else:
            plan = plan_memory(problem, rows, memory_limit, STEP_VECTORS)
            step = rows.new_empty(rows.shape)
            finite = False
            for part in plan.chunks(len(rows)):
                step[part] = _step(within(plan, problem, part), rows[part])[0]
            problem = within(plan, problem, slice(None))
        if check and not finite and is_plain(step) and not sums_to_finite(step):
            _explain(problem, rows, step, shapes.batch)
    return step.view(shapes.batch + shapes.sample)


def _step(problem: Problem, x: Tensor) -> tuple[Tensor, bool]:
    """Return the step, and True if it is known to be finite."""
    fused = problem.model._newton(x, problem.y, problem.context, None)
    if fused is None:
        return _solved(problem, x)
    step, finite = fused
    if not is_plain(step):
        return step, False
    if finite or sums_to_finite(step):
        return step, True
    rows = (~step.isfinite().all(-1)).nonzero()[:, 0]
    if len(rows):
        step[rows] = _solved(problem.take(rows), x[rows])[0]
    return step, False


def _solved(problem: Problem, x: Tensor) -> tuple[Tensor, bool]:
    # Nothing here can back off from an inner solve that fails, so that raises its own error.
    value, jacobian = base.linearize(problem.model, x, problem.context)
    return jacobian._solve(problem.y - value, False)


def _explain(problem: Problem, x: Tensor, step: Tensor, batch: tuple[int, ...]) -> None:
    """Raise for the samples whose step is not finite through no fault of their inputs."""
    failed = ~step.isfinite().all(-1)
    for given in (x, problem.y, problem.context):
        failed &= True if given is None else given.isfinite().all(-1)
    if not failed.any():
        return
    samples, _ = name_samples(failed.view(batch))
    first = failed.nonzero()[0]
    layer, info = problem.take(first).linearize(x[first])[1]._first_zero_pivot()
    remedy = "Try another x, or pass check=False to get the other samples' steps."
    if info.any():
        raise SingularError(
            f"There is no Newton step for {samples}. In the first, the Jacobian of layer "
            f"{int(layer)} is singular at row {int(info) - 1}. {remedy}"
        )
    raise FloatingPointError(
        f"The model or its Jacobian gives NaN or infinity for {samples}. {remedy}"
    )
