"""How a surrogate is trained and judged on a reference problem.

It is trained on 1,024 random inputs, with four evaluations of the residual for each. Fresh inputs
then give targets, and each solve is charged the evaluations that it needs to bring the residual to
1e-8 of its target, in float64.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import torch_mfn as mfn

from .problems import Problem

TRAINING_INPUTS, TOLERANCE = 1024, 1e-8
# Targets come from seeds that no training run uses.
_TARGET_SEEDS = 1_000_000


class Outcome(NamedTuple):
    """For each target, the relative residual at every evaluation, in order."""

    traces: list[list[float]]

    @property
    def solved(self) -> int:
        return sum(trace[-1] <= TOLERANCE for trace in self.traces)

    @property
    def costs(self) -> list[int]:
        return [len(trace) for trace in self.traces]

    @property
    def median(self) -> float:
        return float(np.median(self.costs))


def train(problem: Problem, seconds: float, seed: int) -> mfn.Chain:
    inputs = problem.inputs(TRAINING_INPUTS, seed)
    return mfn.fit(inputs, problem.residual, seconds=seconds, seed=seed)


def targets(problem: Problem, count: int, seed: int) -> Tensor:
    return problem.residual(problem.inputs(count, _TARGET_SEEDS + seed))


def solve_with_surrogate(problem: Problem, surrogate: mfn.Layer, y: Tensor) -> Outcome:
    traces: list[list[float]] = [[] for _ in y]

    def watched(x: Tensor, context: Tensor) -> Tensor:
        value, rows = problem.residual(x), context[:, 0]
        sizes = (value - y[rows]).norm(dim=1) / y[rows].norm(dim=1)
        for row, size in zip(rows.tolist(), sizes.tolist(), strict=True):
            traces[row].append(size)
        return value

    # The context tells the watcher which samples are left.
    mfn.root(watched, y, surrogate, context=torch.arange(len(y))[:, None], check=False)
    return Outcome(traces)


def solve_with_hybr(problem: Problem, y: Tensor, seed: int) -> Outcome:
    """SciPy's hybr from the mean training input, stopped as soon as it meets the tolerance."""
    start = problem.inputs(TRAINING_INPUTS, seed).mean(0).numpy()
    return Outcome([_hybr(problem.residual, target, start) for target in y])


def _hybr(residual: Callable[[Tensor], Tensor], y: Tensor, start: np.ndarray) -> list[float]:
    trace: list[float] = []

    def watched(x: np.ndarray) -> np.ndarray:
        with torch.inference_mode():
            error = residual(torch.tensor(x)) - y
        trace.append(float(error.norm() / y.norm()))
        if trace[-1] <= TOLERANCE:
            raise StopIteration
        return error.numpy()

    with suppress(StopIteration):
        scipy.optimize.root(watched, start, method="hybr", tol=1e-14)
    return trace


def break_even(training_evaluations: int, ours: Outcome, theirs: Outcome) -> float:
    """The number of solves after which the training evaluations have paid for themselves."""
    saved = np.mean(theirs.costs) - np.mean(ours.costs)
    return math.ceil(training_evaluations / saved) if saved > 0 else math.inf
