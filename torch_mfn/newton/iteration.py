"""The iteration of `invert`: Newton's method, then each safeguard for the samples that need it."""

import numpy as np
import torch
from torch import Tensor

from torch_mfn.kernels import Iterates, NewtonLoop
from torch_mfn.layers.constant_weights import constant_weights
from torch_mfn.modes import untracked
from torch_mfn.precision import full_precision

from .problem import Problem
from .progress import Progress
from .safeguards.layer_by_layer import PATIENCE, invert_layer_by_layer
from .safeguards.restarts import RestartedSolve
from .solution import Solution, Status
from .stopping.criteria import Tolerances
from .vectors import to_device, to_host

MAX_STEPS = 200


def solve_model(
    problem: Problem, x0: Tensor | None, tolerances: Tolerances, max_steps: int = MAX_STEPS
) -> Solution:
    """Invert a model. Each stage after the first works only on the samples that are left."""
    with untracked(), full_precision(problem.y), constant_weights():
        start = problem.start(x0)
        iterates = _in_compiled_code(problem, start, tolerances, min(max_steps, PATIENCE))
        progress = Progress(start, max_steps, iterates)
        if iterates and not progress.status.any():
            return progress.solution()
        solve = RestartedSolve(problem, start, tolerances, progress)
        layers = problem.model._flattened()
        if len(layers) > 1 or any(layer.homotopy(1.0) is not None for layer in layers):
            _run_briefly(solve)
            _restart_layer_by_layer(solve, tolerances)
        else:
            solve.run()
        solve.recover()
        return solve.solution()


def _in_compiled_code(
    problem: Problem, start: Tensor, tolerances: Tolerances, limit: int
) -> Iterates | None:
    """Run the back end's own iteration, if it has one for this model."""
    if not start.numel():
        return None
    typical = problem.model._typical_size(start)
    loop = NewtonLoop(
        norm=tolerances.norm,
        equation=tolerances.equation,
        unknown=tolerances.unknown,
        rounding=tolerances.rounding,
        least=torch.finfo(start.dtype).tiny ** 0.3,
        limit=limit,
        bounds=problem.bounds,
        typical=typical if isinstance(typical, Tensor) else None,
    )
    return problem.model._newton(start, problem.y, problem.context, loop)


def _run_briefly(solve: RestartedSolve) -> None:
    """Run the general loop, and count a sample that is slow as one that has stalled."""
    progress = solve.progress
    limit = progress.limit
    progress.limit = min(limit, PATIENCE)
    solve.run()
    if progress.limit < limit:
        progress.status[progress.status == Status.STEP_LIMIT] = Status.STALLED
    progress.limit = limit


def _restart_layer_by_layer(solve: RestartedSolve, tolerances: Tolerances) -> None:
    """Run each sample that has failed again, from where the inverses of the layers lead."""
    problem = solve.problem
    progress = solve.progress
    chosen = solve.failed(*(status for status in Status if status != Status.CONVERGED))
    if not chosen.any():
        return
    samples = np.flatnonzero(chosen)
    rows = slice(None) if chosen.all() else to_device(samples, problem.y)
    x, evaluations = invert_layer_by_layer(
        problem.take(rows),
        solve.start[rows],
        problem.model._flattened(),
        progress.limit,
        tolerances,
    )
    start = progress.x.clone()
    start[rows] = x.where(x.isfinite().all(-1, keepdim=True), start[rows])
    # A memory limit has no room for this during the restart.
    del x
    progress.state["evaluations"][samples] += to_host(evaluations).astype(np.int64)
    solve.restart(chosen, start)
