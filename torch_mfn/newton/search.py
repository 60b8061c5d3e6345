"""A whole solve: one run of a method, and the restarts that a sample gets if that run fails."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..layers import Layer, base
from ..layers.colouring import irregular
from ..layers.network import NetworkLayer, can_fuse
from ..settings import full_precision
from .bounds import Bounds
from .convergence import ConvergenceTest
from .criteria import Tolerances
from .damped_newton import DampedNewton
from .loop import Method, iterate
from .memory import flattened
from .modes import activity
from .problem import Problem, to_device, to_host
from .progress import Progress
from .recomputed import Recomputed
from .reversal import reversed_states
from .solution import Solution, Status

MAX_STEPS = 200
# Steps on a whole chain before its layers are inverted one by one.
_PATIENCE = 30
# A layer that defeats Newton has its units softened by 2 to this power, then sharpened in stages.
_STAGES, _LAST_STAGE_RUNS = 40, 8
# How far a start that allows no step is moved, relative to itself, in one try after another.
_MOVES = (1e-2, -1e-2, 0.9, -0.9, 4, -4)
_STUCK = (Status.SINGULAR, Status.NON_FINITE, Status.STALLED, Status.AT_BOUND)


class Search:
    """Runs a method on a problem, as often as its samples need, and keeps one record of it all."""

    def __init__(
        self, problem: Problem, start: Tensor, tolerances: Tolerances, limit: int,
        method: Callable[[ConvergenceTest, bool], Method] = DampedNewton,
    ) -> None:  # fmt: skip
        self.problem, self.start, self.method = problem, start, method
        self.progress = Progress(problem, start, limit)
        self.test = ConvergenceTest(problem, tolerances, self.progress)
        self.posed = to_host(problem.y.isfinite().all(-1) & start.isfinite().all(-1))
        # Whether a sample's latest run ended where it began.
        self.unmoved = np.zeros(len(start), bool)

    def run(self) -> None:
        """The first run, from the start."""
        self.progress.status[~self.posed] = Status.NON_FINITE
        self._iterate(np.flatnonzero(self.posed), False)

    def _iterate(self, samples: np.ndarray, scaled: bool) -> None:
        steps = self.progress.state["steps"][samples]
        iterate(self.method(self.test, scaled), self.test, samples)
        self.unmoved[samples] = self.progress.state["steps"][samples] == steps

    def failed(self, *statuses: Status) -> np.ndarray:
        """Which samples have one of these statuses, and may still be worked on."""
        left = ~self.progress.exhausted(np.arange(len(self.posed)))
        return np.isin(self.progress.status, statuses) & self.posed & left

    def restart(self, chosen: np.ndarray, start: Tensor, scaled: bool = False) -> None:
        """Run the chosen samples again, each from its row of `start`. The jump counts as a step.

        A sample that fails again keeps whichever failure has the smaller residual.
        """
        if not len(samples := np.flatnonzero(chosen)):
            return
        progress, rows = self.progress, to_device(samples, start)
        x, before, met = progress.x[rows], progress.state[samples], self.test.equations_met[samples]
        progress.state["steps"][samples] += 1
        progress.move(samples, start[rows], np.full(len(samples), np.nan))
        self._iterate(samples, scaled)
        after = progress.state[samples]
        better = after["residual_norm"] < 0.99 * np.nan_to_num(before["residual_norm"], nan=np.inf)
        worse = ~better & (after["status"] != Status.CONVERGED)
        before[["steps", "evaluations"]] = after[["steps", "evaluations"]]
        progress.state[samples[worse]] = before[worse]
        self.test.equations_met[samples[worse]] = met[worse]
        progress.x[rows] = x.where(to_device(worse, x)[:, None], progress.x[rows])

    def recover(self) -> None:
        """Move off starts that allow no step, and then try scaled norms from the start."""
        origin = self.start
        for move in _MOVES:
            # Newton's method never leaves the real axis, so a complex start gets one move anyway.
            off_axis = origin.is_complex() and move == _MOVES[0]
            if (chosen := self.failed(*_STUCK) & (self.unmoved | off_axis)).any():
                self.restart(chosen, moved := _moved(origin, move, self.problem.bounds))
                useful = to_device(chosen & ~self.unmoved, moved)
                self.start = moved.where(useful[:, None], self.start)
        chosen = self.failed(*_STUCK, Status.PRECISION_LIMIT) & ~self.test.equations_met
        if self.start.shape[1] > 1 and chosen.any():
            self.restart(chosen, self.start, scaled=True)
            # Rounding in one unknown is not the cause if some equation is far from met.
            chosen &= (self.progress.status == Status.PRECISION_LIMIT) & ~self.test.equations_met
            self.progress.status[chosen] = Status.STALLED

    def solution(self) -> Solution:
        return self.progress.solution()


def _moved(x: Tensor, move: float, bounds: Bounds | None) -> Tensor:
    """Move each unknown unevenly, in proportion to its size, or if it is zero to the largest."""
    largest = x.abs().amax(-1, keepdim=True)
    step = move * x.abs().where(x != 0, largest.where(largest > 0, 1)) * irregular(x[0]) / 3
    if bounds is None:
        return x + step
    # From a bound the only way is inwards, and no further than the middle.
    half = (bounds.high - bounds.low) / 2
    step = step.where(bounds.free_part(x, step) != 0, -step).clamp(-half, half)
    return bounds.advance(x, step)


def search(
    problem: Problem, x0: Tensor | None, tolerances: Tolerances, max_steps: int = MAX_STEPS
) -> Search:
    """Invert a model by damped Newton, and where that fails on a chain, one layer at a time."""
    with activity.solve(), full_precision(problem.y):
        whole = Search(problem, problem.start(x0), tolerances, max_steps)
        layers, checkpoints = _layers(problem.model)
        layered = len(layers) > 1 or any(map(can_fuse, layers))
        whole.progress.limit = min(max_steps, _PATIENCE) if layered else max_steps
        whole.run()
        whole.progress.limit = max_steps
        if layered and (chosen := whole.failed(*list(Status)[1:])).any():
            samples = np.flatnonzero(chosen)
            rows, start = to_device(samples, problem.y), whole.progress.x.clone()
            x, evaluations = _layer_by_layer(
                problem.take(rows), whole.start[rows], layers, checkpoints, max_steps, tolerances
            )
            start[rows] = x.where(x.isfinite().all(-1, keepdim=True), start[rows])
            whole.progress.state["evaluations"][samples] += to_host(evaluations).astype(np.int64)
            whole.restart(chosen, start)
        whole.recover()
        return whole


def _layers(model: Layer) -> tuple[list[Layer], int]:
    """The layers, and how many of their inputs may be kept."""
    if isinstance(model, Recomputed):
        layers = [layer for block in model.plan.blocks for layer in flattened(block)]
        return layers, model.plan.checkpoints
    layers = flattened(model)
    return layers, len(layers)


def _layer_by_layer(
    problem: Problem, start: Tensor, layers: list[Layer], checkpoints: int,
    steps: int, tolerances: Tolerances,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """Invert each layer from its input at the start. Return x or NaN, and the most evaluations."""
    context, x = problem.context, problem.y
    states = reversed_states(
        lambda i, state: base.evaluate(layers[i], state, context), start, len(layers), checkpoints
    )
    atol = 0.0 if isinstance(problem.atol, Tensor) else problem.atol
    evaluations = x.new_zeros(len(x), dtype=torch.int64)
    for i, state in zip(reversed(range(len(layers))), states, strict=True):
        inside = base.evaluate(layers[i], state, context).isfinite().all(-1, keepdim=True)
        part = Problem(layers[i], x, context, atol, None if i else problem.bounds)
        x, spent = _invert_layer(part, part.project(state.where(inside, x)), steps, tolerances)
        evaluations = evaluations.maximum(spent)
    return x, evaluations + 2


def _invert_layer(
    problem: Problem, start: Tensor, steps: int, tolerances: Tolerances
) -> tuple[Tensor, Tensor]:
    """Large weights make a unit a step, and damping must creep up to each step that it meets."""

    def attempt(problem: Problem, start: Tensor, steps: int, recover: bool = False) -> Solution:
        one = Search(problem, start, tolerances, steps)
        one.run()
        if recover:
            one.recover()
        return one.solution()

    def reached(solution: Solution) -> Tensor:
        near = solution.converged | (solution.status == Status.PRECISION_LIMIT)
        return solution.x.where(near[:, None], torch.nan)

    layer, brief = problem.model, min(steps, _PATIENCE)
    if not (isinstance(layer, NetworkLayer) and can_fuse(layer)):
        solution = attempt(problem, start, steps, recover=True)
        return reached(solution), solution.evaluations
    solution = attempt(problem, start, brief)
    rows = (~solution.converged & problem.y.isfinite().all(-1)).nonzero()[:, 0]
    x, evaluations = reached(solution), solution.evaluations
    problem, point = problem.take(rows), start[rows]
    for stage in [*range(_STAGES, 0, -1), *[0] * _LAST_STAGE_RUNS]:
        if not len(rows):
            break
        soft = problem._replace(model=layer._softened(point, 2.0**-stage))
        solution = attempt(soft, point, brief if stage else steps)
        point, x[rows] = solution.x, reached(solution)
        evaluations[rows] += solution.evaluations
        if not stage:
            # The layer is a bijection, so a run that ends early is only slow, and goes on afresh.
            slow = (solution.status == Status.STALLED) | (solution.status == Status.STEP_LIMIT)
            left = slow.nonzero()[:, 0]
            problem, point, rows = problem.take(left), point[left], rows[left]
    return x, evaluations
