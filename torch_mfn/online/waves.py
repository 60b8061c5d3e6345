"""Solving some targets side by side, so that each call of F serves all that are still running."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mfn.layers import Layer
from torch_mfn.solvers.corrections import correct, prepare
from torch_mfn.solvers.iteration.criteria import Tolerances
from torch_mfn.solvers.problem import Problem
from torch_mfn.solvers.quasi_newton.frozen_jacobian import Colouring, FrozenJacobian
from torch_mfn.solvers.quasi_newton.model_jacobian import ModelJacobian
from torch_mfn.solvers.quasi_newton.multisecant import Multisecant, Points, run_together
from torch_mfn.solvers.quasi_newton.secants import Secants
from torch_mfn.solvers.quasi_newton.stopping import Target
from torch_mfn.solvers.solution import Shapes, Solution, Status
from torch_mfn.solvers.steps.anderson import FEW_UNKNOWNS
from torch_mfn.solvers.vectors import to_device, to_host

from .evaluator import Evaluator
from .jacobians import linear_layer

# The largest n for a dense Jacobian, and the evaluations in which an answer must pass again.
_MOST_DENSE, _CONFIRMING = 2048, 10
# The evaluations after which a target that is solved alone goes to the general loop.
_BRIEF = 14
# The fields of a solution that only the general loop can fill, and their values otherwise.
_DETAILS = {"singular_layer": -1, "singular_row": -1, "slope_error": np.nan, "noise": np.nan}


class Sample(Multisecant):
    """One target of a batch, and all that has been done for it, by whichever method.

    Attributes:
        row: Its place in the batch.
        context: Its known parameters, of which there may be none.
        guesses: The starts that were on offer, by their source.
        probes: How many of its evaluations went to a search for the Jacobian or to training.
    """

    def __init__(self, target: Target, row: int, context: np.ndarray) -> None:
        super().__init__(target)
        self.row, self.context, self.probes = row, context, 0
        self.status, self.details = Status.STEP_LIMIT, dict(_DETAILS)
        self.guesses: dict[str, np.ndarray] = {}

    @property
    def is_finite(self) -> bool:
        """Whether its target and its start are finite. If not, the residual never sees it."""
        return bool(np.isfinite(self.target.y).all() and np.isfinite(self.x).all())

    def charge(self, probes: int) -> None:
        """Count evaluations that were made for the solver's sake, and did not move this sample."""
        self.history += [self.size] * probes
        self.probes += probes

    def take_over(self, solution: Solution, i: int) -> None:
        """Go on from a sample of a solution that the general loop has returned."""
        self.history += solution.history[i, : solution.evaluations[i]].tolist()
        self.steps, self.status = (
            self.steps + int(solution.steps[i]),
            Status(int(solution.status[i])),
        )
        self.converged, self.size = (
            self.status == Status.CONVERGED,
            float(solution.residual_norm[i].nan_to_num(np.inf, np.inf)),
        )
        self.x = solution.x[i].cpu().double().numpy(force=True)
        self.fraction = float(solution.step_length[i])
        self.details = {name: getattr(solution, name)[i].item() for name in _DETAILS}


def residuals(
    samples: list[Sample], problem: Problem, evaluator: Evaluator,
    owners: list[int], points: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Return F - y at these points, each for the sample that owns it."""
    context, first = problem.context, samples[owners[0]]
    is_double = (
        problem.y.dtype == torch.float64 == (problem.y if context is None else context).dtype
    )
    if is_double and owners[0] == owners[-1]:
        known = () if context is None else (first.context[None].repeat(len(points), 0),)
        if (found := evaluator.on_arrays(points, *known)) is not None:
            return found - first.target.y
    x = to_device(points, problem.y)
    if context is not None:
        context = context[[samples[i].row for i in owners]]
    values = evaluator(x, context)
    if owners[0] == owners[-1]:
        return values.numpy(force=True) - first.target.y
    if first.left > 2 + owners.count(owners[0]):
        first.charge(evaluator.check_rows(x, context, values))
    return values.numpy(force=True) - np.array([samples[i].target.y for i in owners])


def as_samples(problem: Problem, tolerances: Tolerances, limit: int) -> list[Sample]:
    """Return the samples of a batch, on the host."""
    y, count = to_host(problem.y), len(problem.y)
    known = np.empty((count, 0)) if problem.context is None else to_host(problem.context)
    atol = to_host(problem.atol) if isinstance(problem.atol, Tensor) else [problem.atol] * count
    box = [to_host(side) for side in problem.bounds or ()]
    targets = (Target(y[i], tolerances, atol[i], limit, *(b[i] for b in box)) for i in range(count))
    with np.errstate(all="ignore"):
        return [Sample(target, i, known[i]) for i, target in enumerate(targets)]


def guide_alone(
    sample: Sample,
    jacobian: ModelJacobian,
    start: np.ndarray,
    problem: Problem,
    evaluator: Evaluator,
) -> None:
    """Take the few steps in which a good surrogate solves a target, with little overhead."""
    target = sample.target
    sample.target = target._replace(limit=min(target.limit, len(sample.history) + _BRIEF))
    try:
        run = sample.run(
            [start], lambda x: Secants(jacobian.renewed(x) or jacobian), lambda _: None
        )
        run_together([run], partial(residuals, [sample], problem, evaluator))
    finally:
        sample.target, sample.secants = target, None


def guide(
    samples: list[Sample], model: Layer, starts: Tensor, limit: int,
    problem: Problem, evaluator: Evaluator, restarts: Tensor | None = None,
) -> None:  # fmt: skip
    """Solve these samples as `root` does with this surrogate, in at most `limit` evaluations each.

    Those that fail begin again from the `restarts`, which are by default the starts.
    """

    def function(x: Tensor, context: Tensor | None) -> Tensor:
        values = evaluator(x, context)
        if samples[0].left >= limit + 2:
            samples[0].charge(evaluator.check_rows(x, context, values))
        return values

    part = problem.take(torch.tensor([sample.row for sample in samples], device=starts.device))
    part = part._replace(model=model, function=function)
    solve = prepare(part, starts, samples[0].target.tolerances, limit)
    solve.start = solve.start if restarts is None else part.start(restarts)
    largest = to_device(np.array([sample.largest for sample in samples]), starts)
    solve.progress.largest = solve.progress.largest.fmax(largest)
    # Where y is zero, no method may be content with a larger residual than another.
    scales = np.array([sample.scale or np.inf for sample in samples])
    solve.test.target = np.where(solve.test.target > 0, np.minimum(solve.test.target, scales), 0)
    try:
        correct(solve)
    finally:
        solution = solve.solution()
        for i, sample in enumerate(samples):
            sample.take_over(solution, i)
            sample.largest = to_host(solve.progress.largest[i])


def finish(
    sample: Sample, first: FrozenJacobian | None, problem: Problem, evaluator: Evaluator
) -> None:
    """Hand a sample that is no clear success to the general loop, to solve it or to say why not.

    That loop's test makes allowances for zeros and for rounding, which need the slopes where it
    ends. So its answer stands only if it passes again under a Jacobian that is measured there.
    """
    jacobian, n = sample.secants.jacobian if sample.secants else None, len(sample.x)
    jacobian = jacobian if jacobian and jacobian.colouring else first
    colouring = jacobian.colouring if jacobian and n > FEW_UNKNOWNS else None
    colouring = colouring or (Colouring.dense(n) if n <= _MOST_DENSE else None)
    at = partial(residuals, [sample], problem, evaluator)

    def measure() -> FrozenJacobian | None:
        found: list[FrozenJacobian | None] = [None]

        def run(colouring: Colouring) -> Points:
            sample.residual = (yield sample.x[None])[0]
            sample.history.append(sample.size)
            found[0] = yield from sample.measured(colouring)

        if colouring and sample.size < np.inf and colouring.cost + 2 <= sample.left:
            run_together([run(colouring)], at)
        return found[0]

    def follow(jacobian: FrozenJacobian | None, limit: int, restart: np.ndarray) -> None:
        x, y, again = (to_device(v, problem.y) for v in (sample.x, sample.target.y, restart))
        guide(
            [sample], linear_layer(jacobian, x, y), x[None], limit, problem, evaluator, again[None]
        )

    if jacobian is None or n <= FEW_UNKNOWNS:
        jacobian = measure() or jacobian
    if sample.left > 0:
        follow(jacobian, sample.left, sample.guesses["hint"])
    if sample.converged and colouring and not sample.size < np.min(sample.target.atol):
        if colouring.cost + 2 > sample.left:
            sample.converged, sample.status = False, Status.STEP_LIMIT
        elif jacobian := measure():
            follow(jacobian, min(sample.left, _CONFIRMING), sample.x)
            if sample.status == Status.STEP_LIMIT and sample.left > 0:
                sample.status = Status.STALLED
        else:
            sample.converged, sample.status = False, Status.STALLED


def assemble(samples: list[Sample], like: Tensor, shapes: Shapes, numpy: bool = False) -> Solution:
    """Return the solution of a batch as far as it has come, in the user's shapes and kind."""
    history = np.full((len(samples), max((len(s.history) for s in samples), default=0)), np.nan)
    for row, sample in zip(history, samples, strict=True):
        row[: len(sample.history)] = sample.history
    real = np.float64 if like.dtype == torch.float64 else np.float32
    with np.errstate(over="ignore"):
        columns = {
            "x": np.array([s.x for s in samples], real).reshape(len(samples), *shapes.sample),
            "status": np.array([0 if s.converged else s.status for s in samples], np.int64),
            "steps": np.array([s.steps for s in samples], np.int64),
            "evaluations": np.array([len(s.history) for s in samples], np.int64),
            "residual_norm": np.array([s.size for s in samples], real),
            "step_length": np.array([s.fraction for s in samples], real),
            "history": history.astype(real),
        }
    for name, usual in _DETAILS.items():
        columns[name] = np.array(
            [s.details[name] for s in samples], np.int64 if usual < 0 else real
        )
    shaped: dict[str, Any] = {k: v.reshape(shapes.batch + v.shape[1:]) for k, v in columns.items()}
    solution = Solution(**shaped)
    return solution if numpy else solution._map(lambda v: torch.from_numpy(v).to(like.device))
