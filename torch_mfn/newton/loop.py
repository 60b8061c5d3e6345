"""The general iteration under `invert`.

Each turn of the loop makes one trial: the method proposes points, the loop evaluates the residual
there, the method says what it makes of that, and the convergence test judges any candidates. What a
sample does never depends on the rest of its batch.
"""

import numpy as np
import torch
from torch import Tensor

from .progress import RUNNING, Progress
from .safeguards.damped_newton import DampedNewton, Outcome
from .solution import Status
from .stopping.convergence import ConvergenceTest
from .vectors import to_device, to_host


def iterate(test: ConvergenceTest, samples: np.ndarray, scaled: bool) -> None:
    """Run these samples until each has a status in `test.progress`."""
    method = DampedNewton(test, scaled)
    progress = test.progress
    progress.status[samples] = RUNNING
    test.equations_met[samples] = False
    while len(running := np.flatnonzero(progress.status == RUNNING)):
        _make_trial(method, test, running)


def _make_trial(method: DampedNewton, test: ConvergenceTest, running: np.ndarray) -> None:
    progress = test.progress
    samples, problem, trial = method.propose(running)
    outcome = method.update(trial, progress.evaluate(problem, samples, trial))
    starting = np.isnan(progress.state["residual_norm"][samples])
    candidates = outcome.candidates
    if candidates is not None:
        method.refused(candidates.samples[~test.judge(candidates)])
    exhausted = progress.exhausted(samples)
    accepted = outcome.accepted & ~exhausted
    _advance(progress, samples, trial, outcome._replace(accepted=accepted), starting)
    _end_failures(test, samples, outcome, exhausted)


def _advance(
    progress: Progress, samples: np.ndarray, trial: Tensor, outcome: Outcome, starting: np.ndarray
) -> None:
    """Count the accepted steps, and move the samples that go on."""
    state = progress.state
    converged = progress.status[samples] == Status.CONVERGED
    accepted = outcome.accepted
    state["steps"][samples] += accepted & ~starting & ~(converged & outcome.polish)
    state["step_length"][samples] = np.where(
        accepted, outcome.step_length, state["step_length"][samples]
    )
    moved = accepted & ~converged
    if moved.any():
        x = trial if moved.all() else trial[to_device(np.flatnonzero(moved), trial)]
        progress.move(samples[moved], x, outcome.residual_norm[moved])
    if converged.any():
        progress.measure(samples[converged], state["residual_norm"][samples[converged]])


def _end_failures(
    test: ConvergenceTest, samples: np.ndarray, outcome: Outcome, exhausted: np.ndarray
) -> None:
    """Give a status to the samples that cannot go on, and say why as exactly as is known."""
    progress = test.progress
    bounds = test.problem.bounds
    status = np.where(
        progress.status[samples] == RUNNING, outcome.failure, progress.status[samples]
    )
    status[(status == RUNNING) & exhausted] = Status.STEP_LIMIT
    status[(status == Status.STALLED) & test.equations_met[samples]] = Status.PRECISION_LIMIT
    finite = np.isfinite(progress.state["residual_norm"][samples])
    broken = (status == Status.NON_FINITE) & finite
    if broken.any():
        layer, info = to_host(torch.stack(outcome.jacobian.first_zero_pivot())).astype(np.int64)
        status[broken & (info > 0)] = Status.SINGULAR
        progress.state["singular_layer"][samples[broken]] = layer[broken]
        progress.state["singular_row"][samples[broken]] = info[broken] - 1
    stuck = np.isin(status, (Status.STALLED, Status.SINGULAR, Status.NON_FINITE)) & finite
    if bounds is not None and stuck.any():
        rows = to_device(samples, progress.x)
        touches = to_host(bounds.take(rows).touches(progress.x[rows], progress.largest[rows]))
        status[stuck & touches] = Status.AT_BOUND
    progress.status[samples] = status
