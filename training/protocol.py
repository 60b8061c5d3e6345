"""How a surrogate is trained and judged on a reference problem.

It is trained on 1,024 random inputs, with four evaluations of the residual for each. Fresh inputs
then give targets, and each solve is charged the evaluations that it needs to bring the residual to
1e-8 of its target, in float64. A peer is stopped the moment that it gets there.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torch_mfn as mfn
from torch_mfn.domain import Line
from torch_mfn.surrogate.dataset import Dataset
from torch_mfn.surrogate.structure import probing
from torch_mfn.surrogate.structure.channels import count_channels

from . import baselines
from .problems import Problem

TRAINING_INPUTS, TOLERANCE = 1024, 1e-8
# Evaluations after which a solve has failed. `root` gets the smaller by default.
_PRECONDITIONED_LIMIT, _LIMIT = 200, 2000
# Targets come from seeds that no training run uses.
_TARGET_SEEDS = 1_000_000


class Targets(NamedTuple):
    y: Tensor
    context: Tensor | None

    def known(self, rows: Any) -> Tensor | None:
        return None if self.context is None else self.context[rows]


class Outcome(NamedTuple):
    """For each target, the relative residual at every evaluation, in order."""

    traces: list[list[float]]

    @property
    def solved(self) -> int:
        return sum(min(trace) <= TOLERANCE for trace in self.traces)

    @property
    def costs(self) -> list[int]:
        return [len(trace) for trace in self.traces]

    @property
    def median(self) -> float:
        """The evaluations until the 2-norm is met. A solve that failed counts as endless."""
        reached = ((k + 1 for k, size in enumerate(t) if size <= TOLERANCE) for t in self.traces)
        return float(np.median([next(counts, math.inf) for counts in reached]))


def train(
    problem: Problem, seconds: float | None, seed: int, count: int = TRAINING_INPUTS, **options: Any
) -> mfn.Chain:
    inputs, context = problem.inputs(count, seed), problem.context(count, seed)
    return mfn.fit(inputs, problem.residual, context=context, seconds=seconds, seed=seed, **options)


def training_data(problem: Problem, seed: int, count: int = TRAINING_INPUTS) -> Dataset:
    """The very values and probes that `train` gives its surrogate."""
    inputs, context = problem.inputs(count, seed), problem.context(count, seed)
    known = inputs[:, :0] if context is None else context
    torch.manual_seed(seed)
    y = problem(inputs, context)
    channels = count_channels(inputs, y)
    line = Line(inputs.shape[1] // channels, channels)
    return probing.sample(
        lambda x, p: problem(x, p if p.shape[1] else None), inputs, y, known, line
    )[0]


def targets(problem: Problem, count: int, seed: int, n: int = 64) -> Targets:
    context = problem.context(count, _TARGET_SEEDS + seed)
    return Targets(problem(problem.inputs(count, _TARGET_SEEDS + seed, n), context), context)


def solve_with_surrogate(problem: Problem, surrogate: mfn.Layer, goal: Targets) -> Outcome:
    given = 0

    def counted(x: Tensor, context: Tensor | None = None) -> Tensor:
        nonlocal given
        given += len(x)
        return problem(x, context)

    solution = mfn.root(counted, goal.y, surrogate, context=goal.context, check=False)
    sizes = goal.y.norm(dim=1)
    left = (problem(solution.x, goal.context) - goal.y).norm(dim=1) / sizes
    if given != solution.evaluations.sum() or (solution.converged & (left > 2 * TOLERANCE)).any():
        raise RuntimeError("What root reports is not what the residual saw.")
    pairs = zip(solution.history / sizes[:, None], solution.evaluations, strict=True)
    return Outcome([trace[:count].tolist() for trace, count in pairs])


def solve_with_scipy(
    problem: Problem, goal: Targets, seed: int, method: Callable[..., None] = baselines.hybr
) -> Outcome:
    """From the mean training input."""
    n = goal.y.shape[1]
    start = problem.inputs(TRAINING_INPUTS, seed, n).mean(0).numpy()
    return _each(problem, goal, max(_LIMIT, 8 * n), lambda watched, _: method(watched, start))


def solve_with_same_data(problem: Problem, goal: Targets, data: Dataset) -> Outcome:
    """From the input with the nearest output, by Anderson on the least-squares mean Jacobian."""
    inverse = baselines.mean_inverse_jacobian(data.dx, data.dy)
    starts = data.x[torch.cdist(goal.y, data.y).argmin(1)].numpy()
    return _each(
        problem, goal, _PRECONDITIONED_LIMIT, lambda f, i: baselines.anderson(f, starts[i], inverse)
    )


def solve_with_dense_network(
    problem: Problem, goal: Targets, data: Dataset, seconds: float
) -> Outcome:
    """From a dense network's inverse, by Anderson on that network's Jacobian at the target."""
    n, p = goal.y.shape[1], data.context.shape[1]
    given, changes = torch.cat([data.y, data.context], 1), torch.nn.functional.pad(data.dy, (0, p))
    network = baselines.train_dense(data.x, given, data.dx, changes, seconds)
    asked = goal.y if goal.context is None else torch.cat([goal.y, goal.context], 1)
    with torch.no_grad():
        starts, columns = network(asked, torch.eye(n, n + p).expand(len(asked), -1, -1))
    inverses = columns.mT.double().numpy()
    return _each(
        problem, goal, _PRECONDITIONED_LIMIT,
        lambda f, i: baselines.anderson(f, starts[i].double().numpy(), inverses[i]),
    )  # fmt: skip


def watch(
    error: baselines.Watched, limit: int, solve: Callable[[baselines.Watched], None]
) -> list[float]:
    """Run a solver until the norm of a relative error is small, and return that at each call."""
    trace: list[float] = []

    def watched(x: np.ndarray) -> np.ndarray:
        trace.append(float(np.linalg.norm(value := error(x))))
        if trace[-1] <= TOLERANCE or len(trace) >= limit:
            raise StopIteration
        return value

    # SciPy raises ValueError where a solve has gone to NaN, and LinAlgError is one too.
    with suppress(StopIteration, ValueError), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        solve(watched)
    return trace


def _each(
    problem: Problem, goal: Targets, limit: int, solve: Callable[[baselines.Watched, int], None]
) -> Outcome:
    def one(i: int) -> list[float]:
        size = float(goal.y[i].norm())

        @torch.inference_mode()
        def error(x: np.ndarray) -> np.ndarray:
            return (problem(torch.tensor(x), goal.known(i)) - goal.y[i]).numpy() / size

        return watch(error, limit, lambda watched: solve(lambda x: size * watched(x), i))

    return Outcome([one(i) for i in range(len(goal.y))])
