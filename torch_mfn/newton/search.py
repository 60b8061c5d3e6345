"""Newton on the whole model, and for the samples where that fails, on one layer at a time."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..layers import Layer, base
from ..layers.network import NetworkLayer, can_fuse
from .control import Tolerances
from .loop import iterate
from .memory import flattened
from .problem import Problem
from .recomputed import Recomputed
from .reversal import reversed_states
from .solution import Solution, Status

MAX_STEPS = 200
# Steps on a whole chain before its layers are inverted one by one.
_PATIENCE = 30
# A layer that defeats Newton has its units softened by 2 to this power, then sharpened in stages.
_STAGES = 40


class _Activity(threading.local):
    """Whether a solver is calling the model, and will take NaN as a reason to back off."""

    solving = False

    @contextmanager
    def solve(self) -> Iterator[None]:
        before, self.solving = self.solving, True
        try:
            # Tangents that come in are of no use to the search, but a layer may make its own.
            with torch.no_grad(), forward_ad._set_fwd_grad_enabled(forward_ad._current_level < 0):
                yield
        finally:
            self.solving = before


activity = _Activity()


def search(
    problem: Problem, x0: Tensor | None, tolerances: Tolerances, max_steps: int = MAX_STEPS
) -> Solution:
    with activity.solve():
        start = problem.model._guess(problem.y, problem.context) if x0 is None else x0
        budgets = start.new_full((len(start),), max_steps, dtype=torch.int64)
        layers, checkpoints = _layers(problem.model)
        if len(layers) < 2 and not any(map(can_fuse, layers)):
            return iterate(problem, start, budgets, tolerances)
        solution = iterate(problem, start, budgets.clamp(max=_PATIENCE), tolerances)
        left = budgets - solution.steps
        rows = (~solution.converged & problem.y.isfinite().all(-1) & (left > 0)).nonzero()[:, 0]
        if not len(rows):
            return solution

        problem, first, left = problem.take(rows), solution._map(lambda f: f[rows]), left[rows]
        states = reversed_states(
            lambda i, x: base.evaluate(layers[i], x, problem.context),
            start[rows], len(layers), checkpoints,
        )  # fmt: skip
        x, evaluations = _layer_by_layer(
            problem, zip(layers[::-1], states, strict=True), max_steps, tolerances
        )
        found = x.isfinite().all(-1)
        second = iterate(problem, x.where(found[:, None], first.x), left - found.long(), tolerances)
        return solution._overwritten(rows, _continued(first, second, found, evaluations))


def _layers(model: Layer) -> tuple[list[Layer], int]:
    """The layers, and how many of their inputs may be kept."""
    if isinstance(model, Recomputed):
        layers = [layer for block in model.plan.blocks for layer in flattened(block)]
        return layers, model.plan.checkpoints
    layers = flattened(model)
    return layers, len(layers)


def _layer_by_layer(
    problem: Problem, backwards: Iterator[tuple[Layer, Tensor]], steps: int, tolerances: Tolerances
) -> tuple[Tensor, Tensor]:
    """Invert each layer from its input at the start. Return x or NaN, and the most evaluations."""
    x = problem.y
    evaluations = x.new_zeros(len(x), dtype=torch.int64)
    for layer, start in backwards:
        inside = base.evaluate(layer, start, problem.context).isfinite().all(-1, keepdim=True)
        start = start.where(inside, x)
        x, spent = _invert_layer(Problem(layer, x, problem.context), start, steps, tolerances)
        evaluations = evaluations.maximum(spent)
    return x, evaluations + 2


def _invert_layer(
    problem: Problem, start: Tensor, steps: int, tolerances: Tolerances
) -> tuple[Tensor, Tensor]:
    """Large weights make a unit a step, and damping must creep up to each step that it meets."""

    def attempt(problem: Problem, start: Tensor, steps: int, tolerances: Tolerances) -> Solution:
        return iterate(problem, start, start.new_full((len(start),), steps).long(), tolerances)

    def reached(solution: Solution) -> Tensor:
        near = solution.converged | (solution.status == Status.PRECISION_LIMIT)
        return solution.x.where(near[:, None], torch.nan)

    layer, brief = problem.model, min(steps, _PATIENCE)
    if not (isinstance(layer, NetworkLayer) and can_fuse(layer)):
        solution = attempt(problem, start, steps, tolerances)
        return reached(solution), solution.evaluations
    solution = attempt(problem, start, brief, tolerances)
    rows = (~solution.converged & problem.y.isfinite().all(-1)).nonzero()[:, 0]
    x, evaluations, problem, point = (
        reached(solution),
        solution.evaluations,
        problem.take(rows),
        start[rows],
    )
    for stage in range(_STAGES if len(rows) else -1, -1, -1):
        soft = problem._replace(model=layer._softened(point, 2.0**-stage))
        solution = attempt(soft, point, brief if stage else steps, tolerances)
        point, x[rows] = solution.x, reached(solution)
        evaluations[rows] += solution.evaluations
    return x, evaluations


def _continued(first: Solution, second: Solution, jumped: Tensor, evaluations: Tensor) -> Solution:
    """Two searches as one. A jump between them, to the layers' own answer, counts as a step."""
    before, length = first.steps + jumped, second.history.shape[1]
    history = first._with_history(int(before.max()) + length).history
    places = before[:, None] + torch.arange(length, device=before.device)
    return replace(
        second,
        steps=before + second.steps,
        evaluations=first.evaluations + evaluations + second.evaluations,
        history=history.scatter(1, places, second.history),
    )
