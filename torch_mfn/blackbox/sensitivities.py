"""First derivatives of a black box's solutions, from dx = J^-1 (dy - F_p dp).

The Jacobian that guided a solve may be old or rough. So J is measured at the solution by central
differences, and is used only if one more such difference bears it out.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mfn.linalg.linear_solver import LinearSolver
from torch_mfn.modes import is_tracked
from torch_mfn.newton.derivative_limit import known_to_order
from torch_mfn.newton.problem import Problem
from torch_mfn.newton.solution import Solution, Status
from torch_mfn.newton.vectors import to_device, to_host

from .finite_differences import Probe
from .jacobians import Matrix
from .log import Record
from .sample import OutOfEvaluations, Sample
from .search import CUT_OFF
from .sizes import norm
from .sources import Sources, step_sizes
from .strategy import Strategy
from .tasks import Calls, Task

# The relative error of the derivatives in float64, and in float32, which has too few digits for it.
_ACCURACY: dict[Any, float] = {np.float64: 1e-5, np.float32: 1e-2}
# The slopes on the two sides of a solution differ by more than this fraction only at a kink.
_KINK = 0.1
# The steps of iterative refinement, since a user's linear solver may be inexact.
_REFINEMENTS = 8


def wanted(problem: Problem) -> int | None:
    """Return how many numbers of the context need derivatives, or None if nothing does."""
    if problem.context is not None and is_tracked(problem.context):
        if problem.context.is_complex():
            raise TypeError(
                "The context is complex, but only real ones get a gradient. Give its real and "
                "imaginary parts as separate numbers."
            )
        return problem.context.shape[1]
    return 0 if is_tracked(problem.y) else None


class Slopes(NamedTuple):
    """For each sample that has converged: its row, J, and the `(p, n)` slopes of F in p."""

    rows: list[int]
    jacobians: list[Matrix]
    in_context: np.ndarray

    def attached(self, solution: Solution, problem: Problem) -> Solution:
        """Return the solution with its derivatives. A sample that failed is a constant."""
        rows = to_device(np.array(self.rows, np.int64), problem.y)
        change = problem.y[rows]
        if problem.context is not None and self.in_context.shape[1]:
            slopes = to_device(self.in_context, problem.y)
            change = change - (problem.context[rows, None].to(slopes) @ slopes)[:, 0]
        change = change - change.detach()
        step = _Solves(self.jacobians).solve(change.new_empty(0), change[:, None], False)[:, 0]
        step = step + known_to_order(change, 1, _only_first)
        whole = torch.zeros_like(problem.y).index_copy(0, rows, step)
        return replace(solution, x=solution.x + whole.reshape(solution.x.shape))


def _only_first() -> Exception:
    return NotImplementedError(
        "The solution of a black box has only first derivatives. For more, write F in torch and "
        "use trace and invert."
    )


class _Solves(LinearSolver):
    def __init__(self, jacobians: list[Matrix]) -> None:
        self.jacobians = {False: jacobians, True: [each.transposed() for each in jacobians]}

    def substitute(self, entries: Tensor, b: Tensor, transposed: bool) -> Tensor:
        x = to_host(b)
        for jacobian, sides in zip(self.jacobians[transposed], x, strict=True):
            for side in sides:
                side[:] = _refined(jacobian, side) if side.any() else 0
        return to_device(x, b)


@np.errstate(all="ignore")
def _refined(jacobian: Matrix, b: np.ndarray) -> np.ndarray:
    x = jacobian.inverse(b)
    for _ in range(_REFINEMENTS if jacobian.linear_solver else 0):
        x = x + jacobian.inverse(b - jacobian.matrix @ x)
    return x


def measure(strategy: Strategy, samples: list[Sample], p: int) -> Calls[Slopes]:
    """Measure the slopes of each sample that has converged, and add that to the log."""
    solved = [sample for sample in samples if sample.status == Status.CONVERGED]
    in_context = np.empty((len(solved), p, strategy.sources.n))
    try:
        tasks = {sample: _jacobian(sample, strategy.sources, 4 * p) for sample in solved}
        jacobians = yield from strategy.run(tasks)
        for slopes, sample, jacobian in zip(in_context, solved, jacobians, strict=True):
            for j in range(p):
                slopes[j] = yield from _in_context(strategy, sample, jacobian, j)
    except OutOfEvaluations:
        raise RuntimeError(
            f"The derivatives would cost more than the {samples[0].limit} evaluations that a "
            "sample may have. They take two for each colour of the Jacobian, or for each unknown "
            "if it is dense, and four for each number of a context that requires a gradient. Give "
            "sparsity or jacobian, or raise max_evaluations."
        ) from None
    finally:
        _amend(strategy.log, samples)
    return Slopes([sample.row for sample in solved], jacobians, in_context)


def _amend(log: deque[Record], samples: Iterable[Sample]) -> None:
    for place, sample in zip(range(len(log))[::-1], [*samples][::-1], strict=False):
        log[place] = Record.of(sample)


def _jacobian(sample: Sample, sources: Sources, reserve: int) -> Task[Matrix]:
    """Return the first Jacobian that is accurate: the user's, one with a pattern, or a full one."""
    accuracy = _ACCURACY[sample.dtype]
    if sources.function or not sources.differences:
        # This searches for the pattern, unless the user's function makes that needless.
        jacobian = yield from sources.buy(sample, math.inf, None)
    else:
        jacobian = sources.measured()
    sizes = step_sizes(sample, jacobian)
    error = (yield from _error(sample, jacobian)) if jacobian and sources.function else math.inf
    coloured = sources.differences
    for differences in (coloured, None) if coloured and coloured.tolerance != CUT_OFF else (None,):
        colours = differences.substitution.colours.max() + 1 if differences else sources.n
        if not error > accuracy or 2 * colours + 2 + reserve > sample.left:
            break
        sides = []
        for sign in (1, -1):
            probe = Probe(sample, sample.point, sign * sizes, "jacobian")
            probe.use_length(sample.precision ** (1 / 3))
            measured = differences.measure(probe, False) if differences else probe.by_columns()
            sides.append(probe.slopes((yield from measured)))
        jacobian = Matrix(sum(sides) / 2, sample.x, sizes, "differences", sources.linear_solver)
        error = yield from _error(sample, jacobian)
    if jacobian is None or error == math.inf or reserve > sample.left:
        raise OutOfEvaluations
    _require_accuracy(sample, error, "x")
    return jacobian


def _error(sample: Sample, jacobian: Matrix) -> Task[float]:
    """Return the relative error of a solve with J, by one central difference, or NaN at a kink."""
    random = np.random.default_rng(0)
    sizes = jacobian.sizes
    # Half of the direction is what F feels least, as the derivatives are largest there.
    weak = _refined(jacobian, random.uniform(-1, 1, len(sizes)) / jacobian.row_weights) / sizes
    if not 0 < norm(weak) < math.inf:
        return math.nan
    direction = sizes * (weak / abs(weak).max() + random.uniform(-1, 1, len(sizes)))
    step = sample.precision**0.3 * direction
    ends = sample.inside(np.array([sample.x + step, sample.x - step]))
    changes = (yield from sample.probe(ends, "jacobian")) - sample.residual
    misses = [
        (_refined(jacobian, change) - (end - sample.x)) / sizes
        for change, end in zip(changes, ends, strict=True)
    ]
    length = norm((ends[0] - ends[1]) / sizes)
    is_smooth = norm(misses[0] + misses[1]) < _KINK * length
    return norm(misses[0] - misses[1]) / length if is_smooth else math.nan


def _in_context(strategy: Strategy, sample: Sample, jacobian: Matrix, j: int) -> Calls[np.ndarray]:
    """Return the slopes of F in one number of the context, by Richardson's extrapolation."""
    assert sample.given_context is not None
    length = sample.precision**0.3 * (abs(sample.context[j]) or 1)
    contexts = sample.given_context.detach().repeat(4, 1)
    contexts[:, j] += to_device(length * np.array([1, -1, 2, -2]), contexts)
    values = yield from strategy.residual.evaluate(np.tile(sample.x, (4, 1)), contexts)
    sample.charge(4, "jacobian")
    places = to_host(contexts[:, j])
    with np.errstate(all="ignore"):
        near, far = (values[::2] - values[1::2]) / (places[::2] - places[1::2])[:, None]
        slope, doubt = (norm(_refined(jacobian, v) / jacobian.sizes) for v in (near, near - far))
    # A derivative that is all but zero is measured by x itself.
    least = 1e-2 * norm(sample.x / jacobian.sizes) / (abs(sample.context[j]) or 1)
    _require_accuracy(sample, doubt and doubt / 3 / max(slope, least), "the context")
    return (4 * near - far) / 3


def _require_accuracy(sample: Sample, error: float, variable: str) -> None:
    if not error <= _ACCURACY[sample.dtype]:
        found = f"are off by {error:.0e}" if error < math.inf else "are singular, or jump"
        raise RuntimeError(
            f"The derivatives of sample {sample.row} would be too rough: at its solution, the "
            f"slopes in {variable} {found}. F may have noise or a kink there, or x may be at a "
            "fold or on a bound. Give an exact jacobian, or solve without differentiable=True."
        )
