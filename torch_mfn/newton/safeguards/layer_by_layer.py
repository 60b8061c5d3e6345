"""Inverting a chain one layer at a time, where Newton's method has failed on the whole of it.

The inverse of a chain is the inverses of its layers in reverse order. Each is a far easier problem
than the whole, but takes its own iteration, so this is the fallback and not the default. A layer on
which Newton's method still fails is solved by continuation along its homotopy.
"""

import torch
from torch import Tensor

from torch_mfn.layers import Layer, base
from torch_mfn.newton.checkpointing.schedule import reversed_states
from torch_mfn.newton.problem import Problem
from torch_mfn.newton.progress import Progress
from torch_mfn.newton.solution import Solution, Status
from torch_mfn.newton.stopping.criteria import Tolerances

from .restarts import RestartedSolve

# The steps that a run may take before an easier problem is tried in its place.
PATIENCE = 30
# Continuation starts at t = 2 to minus this power, and doubles t at each stage.
_STAGES = 40
# Its last stage may be run this many times.
_LAST_STAGE_RUNS = 8


def invert_layer_by_layer(
    problem: Problem, start: Tensor, layers: list[Layer], steps: int, tolerances: Tolerances
) -> tuple[Tensor, Tensor]:
    """Invert each layer from its input at the start. Return x or NaN, and the most evaluations."""

    def advance(i: int, state: Tensor) -> Tensor:
        return problem._replace(model=layers[i]).tolerantly(base.evaluate, state)

    checkpoints = problem.checkpoints or len(layers)
    states = reversed_states(advance, start, len(layers), checkpoints)
    x = problem.y
    atol = 0.0 if isinstance(problem.atol, Tensor) else problem.atol
    evaluations = x.new_zeros(len(x), dtype=torch.int64)
    for i, state in zip(reversed(range(len(layers))), states, strict=True):
        part = problem._replace(model=layers[i], y=x, atol=atol)
        part = part._replace(bounds=None) if i else part
        guess = part.tolerantly(type(layers[i]).exact_inverse, x)
        if guess is None:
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

    layer = problem.model
    brief = min(steps, PATIENCE)
    if layer.homotopy(1.0) is None:
        solution = attempt(problem, start, steps, recover=True)
        return reached(solution), solution.evaluations
    solution = attempt(problem, start, brief)
    rows = (~solution.converged & problem.y.isfinite().all(-1)).nonzero()[:, 0]
    x = reached(solution)
    evaluations = solution.evaluations
    problem = problem.take(rows)
    point = start[rows]
    del solution
    for stage in [*range(_STAGES, 0, -1), *[0] * _LAST_STAGE_RUNS]:
        if not len(rows):
            break
        soft = problem._replace(model=layer.homotopy(2.0**-stage) or layer)
        solution = attempt(soft, point, brief if stage else steps)
        point = solution.x
        x[rows] = reached(solution)
        evaluations[rows] += solution.evaluations
        if not stage:
            # Continuation has come close, so a run that ends early is only slow, and goes on.
            slow = (solution.status == Status.STALLED) | (solution.status == Status.STEP_LIMIT)
            left = slow.nonzero()[:, 0]
            problem = problem.take(left)
            point = point[left]
            rows = rows[left]
    return x, evaluations
