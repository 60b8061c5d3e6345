r"""Undamped Newton steps, for a model whose kernel takes a whole step and keeps no factors.

Beside such a kernel, the general loop would take most of the time. So these steps come first, for
as long as each correction is clearly smaller than the last. Their test is only a sufficient
condition for that of `iteration/criteria.py`, and they give no status of failure. Any sample that
is no clear success goes on in the general loop, from the last point at which its correction shrank.
"""

import numpy as np
import torch

from torch_mfn.solvers.iteration.restarts import RestartedSolve
from torch_mfn.solvers.solution import Status
from torch_mfn.solvers.vectors import to_device, to_host

# The factor is that of `damping.py`. Slower convergence than this many steps needs a closer look.
_CONTRACTION, _MOST_STEPS = 0.75, 12


def take_full_steps(solve: RestartedSolve) -> None:
    """Move the samples of a solve that has not yet run, and mark those that converge."""
    problem, progress, tolerances = solve.problem, solve.progress, solve.test.tolerances
    samples, x = np.arange(len(problem.y)), solve.start
    state, before, last = progress.state, x, np.full(len(x), np.inf)
    # Below this, the squares of the corrections that matter would underflow.
    least = torch.finfo(x.dtype).tiny ** 0.3
    # Whether a sample passed the test in norm at the point before, which is then a short way back.
    was_small = np.zeros(len(x), bool)
    for count in range(min(_MOST_STEPS, progress.limit) + 1 if len(x) else 0):
        step = problem.model._fused_step(x, problem.y, problem.context, True)
        if step is None or step.measures is None:
            return
        squares, (beside_y, beside_terms, moved) = np.split(to_host(step.measures).T, 2)
        size, residual, correction = np.sqrt(squares)
        state["evaluations"][samples] += 1
        target, shrank = solve.test.target[samples], correction < _CONTRACTION * last
        small = (correction <= tolerances.norm * size) & (least < size) & (size < np.inf)
        small &= (residual <= tolerances.norm * target) & (target > least) | (target == 0)
        # Nothing here bears out an equation's terms, so only their rounding error is allowed for.
        met = (beside_y <= tolerances.equation) | (beside_terms <= tolerances.rounding)
        converged = small & met & (moved <= tolerances.unknown)
        accepted = shrank | converged
        state["steps"][samples[accepted]] = count
        progress.measure(samples[accepted], residual[accepted])
        state["status"][samples[converged]] = Status.CONVERGED

        goes_on = shrank & ~converged & ~was_small & (count < min(_MOST_STEPS, progress.limit))
        after = step.result
        if problem.bounds is not None:
            goes_on &= to_host((problem.project(after) == after).all(-1))
        for chosen, points in ((accepted & ~goes_on, x), (~accepted, before)):
            if chosen.any():
                rows = slice(None) if chosen.all() else to_device(np.flatnonzero(chosen), x)
                progress.x[to_device(samples[chosen], x)] = points[rows]
        if not goes_on.any():
            return
        before, x, last, was_small = x, after, correction[goes_on], small[goes_on]
        if not goes_on.all():
            rows, samples = to_device(np.flatnonzero(goes_on), x), samples[goes_on]
            problem, before, x = problem.take(rows), before[rows], x[rows]
