"""Solving a black box, with a surrogate for the start and for the Jacobian."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..checks import as_count
from ..layers import Layer
from ..ranks import Ranks
from .blackbox import call_residual
from .control import Tolerances
from .problem import Problem, check_tolerance, norms, pose
from .search import activity, search
from .secants import Secants
from .sharing import shared
from .solution import Solution, Status

# A sample stalls after this many evaluations in a row that fail to beat its best by a hundredth.
_PATIENCE = 30


def root(
    residual: Callable[..., Any],
    y: Tensor,
    surrogate: Layer,
    x0: Tensor | None = None,
    *,
    context: Tensor | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_evaluations: int = 200,
    distributed: bool = False,
    check: bool = True,
) -> Solution:
    """Solve `residual(x) = y` for a function that can only be called, in few calls.

    It starts from the surrogate's inverse. Each correction is a Newton step of the surrogate,
    improved by what the calls so far have shown of its error. A sample has converged when
    `|residual(x) - y| <= atol + rtol * |y|`, as measured by a call at that very x.

    Args:
        residual: Gets a `(k, n)` tensor of the unfinished samples, and their `(k, p)` context if
            there is one. Returns a tensor or an array of that shape.
        y: The targets, `(..., n)`. Where one is zero, `|surrogate(0)|` stands in for `|y|`, or
            if that is zero too, the first residual.
        surrogate: A layer or a chain that is close to `residual`, usually from `fit`.
        x0: The starts, in place of the surrogate's inverse.
        context: Known parameters, `(..., p)`.
        rtol: By default 1e-8 in float64 and 1e-5 in float32.
        atol: By default 0.
        max_evaluations: The limit on calls for each sample.
        distributed: Share the samples among the ranks of torch.distributed, which all make this
            call and get the whole result.
        check: Whether a failed sample raises `ConvergenceError`. Its `.solution` holds them all.

    Example:
        >>> from torch_mfn import FunctionLayer
        >>> cubic = FunctionLayer(lambda x: x + x**3 / 6, 0, 0)
        >>> root(torch.sinh, torch.tensor([1.0], dtype=torch.float64), cubic).x
        tensor([0.8814], dtype=torch.float64)
    """
    check_tolerance("rtol", rtol)
    check_tolerance("atol", atol)
    if not callable(residual):
        raise TypeError(f"residual is a {type(residual).__name__}, but must be a function.")
    limit = as_count("max_evaluations", max_evaluations, 1)
    problem, start, batch = pose(surrogate, y, x0, context)
    if rtol is None:
        rtol = 1e-8 if y.dtype == torch.float64 else 1e-5

    @torch.no_grad()
    def solve(problem: Problem, start: Tensor | None) -> Solution:
        progress = _Progress(problem, start, rtol, atol or 0.0)
        try:
            while len(progress.rows):
                progress.advance(residual, limit)
        except BaseException as error:
            # Evaluations are costly, so whatever stops the search carries away what it found.
            found = progress.solution if distributed else progress.solution._reshaped(batch)
            error.solution = found  # type: ignore[attr-defined]
            raise
        return progress.solution

    solution = (
        shared(solve, problem, start, Ranks.of(True)) if distributed else solve(problem, start)
    )
    return solution._reshaped(batch)._checked(check)


class _Progress:
    """`solution` holds each sample's best point. All else is for the unfinished `rows` alone."""

    def __init__(self, problem: Problem, x0: Tensor | None, rtol: float, atol: float) -> None:
        self.rtol, self.atol = rtol, atol
        with activity.solve():
            guess = problem.model._guess(problem.y, problem.context)
        if x0 is None:
            x0 = search(problem, guess, Tolerances.of(torch.finfo(guess.dtype).eps, 1e-5, 0), 50).x
        self.solution = Solution._blank(x0.detach().clone(memory_format=torch.contiguous_format))
        posed = problem.y.isfinite().all(-1) & x0.isfinite().all(-1)
        self.solution.status[~posed] = Status.NON_FINITE
        self.rows = posed.nonzero()[:, 0]
        self.problem, self.trial = problem.take(self.rows), self.solution.x[self.rows]
        self.secants = Secants(self.trial, fallback=guess[self.rows])
        self.scale = norms(self.problem.y)[0]
        if (unscaled := self.scale == 0).any():
            with activity.solve():
                constant = norms(self.problem.residual(torch.zeros_like(self.trial)))[0]
            self.scale = constant.nan_to_num(0, 0).where(unscaled, self.scale)
        self.idle = torch.zeros_like(self.rows)

    def advance(self, function: Callable[..., Any], limit: int) -> None:
        self.solution = self.solution._with_history(self.solution.history.shape[1] + 1)
        solution, rows, problem = self.solution, self.rows, self.problem
        solution.evaluations[rows] += 1
        residual = call_residual(function, self.trial, problem.context) - problem.y
        solution.history[rows, -1] = size = norms(residual)[0].nan_to_num(torch.inf, torch.inf)
        self.scale = self.scale.where((self.scale > 0) | size.isinf(), size)

        best = solution.residual_norm[rows].nan_to_num(torch.inf, torch.inf)
        better = size < best
        solution.x[rows[better]], solution.residual_norm[rows[better]] = (
            self.trial[better],
            size[better],
        )
        solution.steps[rows] += better & best.isfinite()
        solution.step_length[rows[better]] = self.secants.share[better]
        self.idle = (self.idle + 1) * ~(size < 0.99 * best)

        converged = size <= self.atol + self.rtol * self.scale
        stalled = self.idle >= _PATIENCE
        done = converged | stalled | (solution.evaluations[rows] >= limit)
        solution.status[rows[stalled]] = Status.STALLED
        solution.status[rows[done & size.minimum(best).isinf()]] = Status.NON_FINITE
        solution.status[rows[converged]] = Status.CONVERGED

        left = (~done).nonzero()[:, 0]
        self.rows, self.problem = rows[left], problem.take(left)
        self.scale, self.idle = self.scale[left], self.idle[left]
        if len(left):
            self.secants.keep(left)
            with activity.solve():
                self.trial = self.secants.propose(self.problem, self.trial[left], residual[left])
