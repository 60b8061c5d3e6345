"""The one Newton loop: it moves the vectors, and `Control` makes the decisions.

Each trial waits for the device once, for its norms. What a sample does never depends on the rest of
its batch.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..kernels import on_values
from ..linalg import Jacobian
from .control import Control, Tolerances, Trial
from .problem import Problem, norms
from .solution import Solution, Status


def iterate(problem: Problem, x0: Tensor, budgets: Tensor, tolerances: Tolerances) -> Solution:
    """Solve from `(samples, n)` starts, in at most `budgets` steps for each sample."""
    solution = Solution._blank(x0.clone(memory_format=torch.contiguous_format))
    previous = solution.x.clone()
    control = Control(_to_host(norms(problem.y)[0]), _to_host(budgets), tolerances)
    while len(samples := control.linearize()):
        _use_new_factors(problem, solution, previous, control, samples)

    state, singular = control.state, solution.singular_row >= 0
    for name in ("status", "steps", "evaluations"):
        getattr(solution, name).copy_(torch.from_numpy(state[name].copy()))
    solution.status.masked_fill_(singular, Status.SINGULAR)
    solution.residual_norm.copy_(torch.from_numpy(state["residual"].copy()))
    solution.step_length.copy_(torch.from_numpy(state["share"].copy()))
    return replace(solution, history=torch.from_numpy(control.history).to(x0))


def _use_new_factors(
    problem: Problem, solution: Solution, previous: Tensor, control: Control, samples: np.ndarray
) -> None:
    """Linearise, then make trials until every sample is done or needs new factors."""
    rows = _to_device(samples, solution.x)
    problem, x, size = problem.take(rows), solution.x[rows], len(samples)
    residual, jacobian = problem.linearize(x)
    jacobian, places = jacobian._factored(), torch.arange(size, device=x.device)

    def correct(residual: Tensor) -> Tensor:
        if len(residual) == size:
            return jacobian._solve(-residual, False)[0]
        spread = residual.new_zeros(size, x.shape[1]).index_copy_(0, places, -residual)
        return jacobian._solve(spread, False)[0][places]

    correction = correct(residual)
    here = norms(x, residual, correction)
    while True:
        length, most, weight = _to_device(control.orders(samples), x).to(x.dtype)
        share = torch.minimum(length / here[2], most).nan_to_num_(0)
        move = (share[:, None] * correction).nan_to_num_(0, 0, 0)
        new_x = move.addcmul_(weight[:, None], x)
        residual = problem.residual(new_x)
        new_correction = correct(residual)
        deviation = torch.addcmul(new_correction, share[:, None] - 1, correction)
        there = norms(new_x, residual, new_correction, deviation)
        verdict = control.judge(samples, Trial(*_to_host(torch.cat([share[None], here, there]))))

        if verdict.accept.any():
            moved = _to_device(np.flatnonzero(verdict.accept), x)
            previous[rows[moved]], solution.x[rows[moved]] = x[moved], new_x[moved]
            correction[moved], here[:, moved] = new_correction[moved], there[:3, moved]
        if verdict.retreat.any():
            back = _to_device(samples[verdict.retreat], x)
            solution.x[back] = (solution.x[back] + previous[back]) / 2
        if (broken := control.state["status"][samples] == Status.NON_FINITE).any():
            chosen = _to_device(np.flatnonzero(broken), x)
            chosen = chosen[here[1, chosen].isfinite()]
            _locate_singular(jacobian, size, places[chosen], rows[chosen], solution)
        if not verdict.stay.any():
            return
        if not verdict.stay.all():
            kept, samples = _to_device(np.flatnonzero(verdict.stay), x), samples[verdict.stay]
            problem, rows, places = problem.take(kept), rows[kept], places[kept]
            correction, here = correction[kept], here[:, kept]
        x = solution.x[rows]


def _locate_singular(
    jacobian: Jacobian, size: int, places: Tensor, rows: Tensor, solution: Solution
) -> None:
    layer, info = (part.expand(size)[places] for part in jacobian._first_zero_pivot())
    solution.singular_layer[rows], solution.singular_row[rows] = layer.where(info > 0, -1), info - 1


def _to_host(values: Tensor) -> np.ndarray:
    return on_values(lambda bare: bare.numpy(force=True).astype(np.float64), values)


def _to_device(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like.device, non_blocking=True)
