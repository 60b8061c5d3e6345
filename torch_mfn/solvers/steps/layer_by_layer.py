"""Inverting a model: Newton's method on the whole of it, and if that fails on one layer at a time.

The inverse of a chain is the inverses of its layers in reverse order. Each is a far easier problem
than the whole, but takes its own iteration, so this is the fallback and not the default. A layer on
which Newton's method still fails is solved by continuation along its homotopy.
"""

import numpy as np
import torch
from torch import Tensor

from torch_mfn.kernels import Iterates, NewtonLoop
from torch_mfn.layers import Layer, base
from torch_mfn.layers.constant_weights import constant_weights
from torch_mfn.modes import untracked
from torch_mfn.precision import full_precision
from torch_mfn.solvers.checkpointing.schedule import reversed_states
from torch_mfn.solvers.iteration.criteria import Tolerances
from torch_mfn.solvers.iteration.progress import Progress
from torch_mfn.solvers.iteration.restarts import RestartedSolve
from torch_mfn.solvers.problem import Problem
from torch_mfn.solvers.solution import Solution, Status
from torch_mfn.solvers.vectors import to_device, to_host

MAX_STEPS = 200
# Steps on a whole chain before its layers are inverted one by one.
_PATIENCE = 30
# Continuation starts at t = 2 to minus this power. Its last stage may be run this many times.
_STAGES, _LAST_STAGE_RUNS = 40, 8


def solve_model(
    problem: Problem, x0: Tensor | None, tolerances: Tolerances, max_steps: int = MAX_STEPS
) -> Solution:
    """Invert a model by damped Newton, and where that fails on a chain, one layer at a time."""
    with untracked(), full_precision(problem.y), constant_weights():
        start = problem.start(x0)
        iterates = _in_compiled_code(problem, start, tolerances, min(max_steps, _PATIENCE))
        progress = Progress(start, max_steps, iterates)
        if iterates and not progress.status.any():
            return progress.solution()
        whole = RestartedSolve(problem, start, tolerances, progress)
        layers = problem.model._flattened()
        layered = len(layers) > 1 or any(layer.homotopy(1.0) is not None for layer in layers)
        progress.limit = min(max_steps, _PATIENCE) if layered else max_steps
        whole.run()
        if progress.limit < max_steps:
            progress.status[progress.status == Status.STEP_LIMIT] = Status.STALLED
        progress.limit = max_steps
        if layered and (chosen := whole.failed(*list(Status)[1:])).any():
            samples = np.flatnonzero(chosen)
            rows = slice(None) if chosen.all() else to_device(samples, problem.y)
            x, evaluations = _layer_by_layer(
                problem.take(rows), whole.start[rows], layers, max_steps, tolerances
            )
            start = whole.progress.x.clone()
            start[rows] = x.where(x.isfinite().all(-1, keepdim=True), start[rows])
            del x
            whole.progress.state["evaluations"][samples] += to_host(evaluations).astype(np.int64)
            whole.restart(chosen, start)
        whole.recover()
        return whole.solution()


def _in_compiled_code(
    problem: Problem, start: Tensor, tolerances: Tolerances, limit: int
) -> Iterates | None:
    """Run the back end's own iteration, if it has one for this model."""
    if not start.numel():
        return None
    typical = problem.model._typical_size(start)
    loop = NewtonLoop(
        tolerances.norm,
        tolerances.equation,
        tolerances.unknown,
        tolerances.rounding,
        torch.finfo(start.dtype).tiny ** 0.3,
        limit,
        problem.bounds,
        typical if isinstance(typical, Tensor) else None,
    )
    return problem.model._newton(start, problem.y, problem.context, loop)


def _layer_by_layer(
    problem: Problem, start: Tensor, layers: list[Layer], steps: int, tolerances: Tolerances
) -> tuple[Tensor, Tensor]:
    """Invert each layer from its input at the start. Return x or NaN, and the most evaluations."""

    def advance(i: int, state: Tensor) -> Tensor:
        return problem._replace(model=layers[i]).tolerantly(base.evaluate, state)

    checkpoints = problem.model._checkpoints or len(layers)
    states, x = reversed_states(advance, start, len(layers), checkpoints), problem.y
    atol = 0.0 if isinstance(problem.atol, Tensor) else problem.atol
    evaluations = x.new_zeros(len(x), dtype=torch.int64)
    for i, state in zip(reversed(range(len(layers))), states, strict=True):
        part = problem._replace(model=layers[i], y=x, atol=atol)
        part = part._replace(bounds=None) if i else part
        if (guess := part.tolerantly(type(layers[i]).exact_inverse, x)) is None:
            finite = advance(i, state).isfinite().all(-1, keepdim=True)
            guess = state if finite.all() else state.where(finite, x)
        guess = part.project(guess)
        x, spent = _invert_layer(part, guess, steps, tolerances)
        evaluations = evaluations.maximum(spent)
    return x, evaluations + 2


def _invert_layer(
    problem: Problem, start: Tensor, steps: int, tolerances: Tolerances
) -> tuple[Tensor, Tensor]:
    """Solve one layer, and return x or NaN, and the evaluations.

    Large weights make a hidden unit a step function, and damping must creep up to each step that it
    meets. So where a brief run fails and the layer has a homotopy, the solution is followed along
    it.
    """

    def attempt(problem: Problem, start: Tensor, steps: int, recover: bool = False) -> Solution:
        one = RestartedSolve(problem, start, tolerances, Progress(start, steps))
        one.run()
        if recover:
            one.recover()
        return one.solution()

    def reached(solution: Solution) -> Tensor:
        near = solution.converged | (solution.status == Status.PRECISION_LIMIT)
        return solution.x.where(near[:, None], torch.nan)

    layer, brief = problem.model, min(steps, _PATIENCE)
    if layer.homotopy(1.0) is None:
        solution = attempt(problem, start, steps, recover=True)
        return reached(solution), solution.evaluations
    solution = attempt(problem, start, brief)
    rows = (~solution.converged & problem.y.isfinite().all(-1)).nonzero()[:, 0]
    x, evaluations = reached(solution), solution.evaluations
    problem, point = problem.take(rows), start[rows]
    del solution
    for stage in [*range(_STAGES, 0, -1), *[0] * _LAST_STAGE_RUNS]:
        if not len(rows):
            break
        soft = problem._replace(model=layer.homotopy(2.0**-stage) or layer)
        solution = attempt(soft, point, brief if stage else steps)
        point, x[rows] = solution.x, reached(solution)
        evaluations[rows] += solution.evaluations
        if not stage:
            # Continuation has come close, so a run that ends early is only slow, and goes on.
            slow = (solution.status == Status.STALLED) | (solution.status == Status.STEP_LIMIT)
            left = slow.nonzero()[:, 0]
            problem, point, rows = problem.take(left), point[left], rows[left]
    return x, evaluations
