"""Pseudo-transient continuation (Kelley and Keyes, 1998), for a start from which the method stalls.

It takes implicit Euler steps of D x' = y - F(x), and lets the residual grow on the way. The
diagonal D gives each equation a time scale of its own. With an endless time step this is Newton's
method with no damping, which crosses the kinks and the ridges at which a descent stops.
"""

import math

import numpy as np

from .jacobians import Matrix
from .sample import Sample
from .sizes import norm
from .sources import Sources
from .tasks import Task
from .trust_region import REACH

# The steps with no gain that it may take in all. The residual must be allowed to grow for a while.
_PATIENCE = 25
# The same for an endless time step, which cycles or diverges sooner.
_NEWTON_PATIENCE = 6
# It has got out once the residual is this fraction of the least at which the method stalled.
_ESCAPED = 1e-2
# It has diverged once an unknown is this many times its size.
_DIVERGED = 1e3
# The Jacobian is measured again after a step whose effect it missed by this part of the residual.
_STALE = 0.1


def march(sample: Sample, sources: Sources, has_inertia: bool) -> Task[bool]:
    """Move the sample on in time, and return whether it has come well below its best residual.

    Args:
        sample: It is moved from its present point.
        sources: They give the Jacobians.
        has_inertia: Whether to follow the flow that each equation's own slope makes stable, or else
            to take an endless time step.
    """
    sample.measure_sizes()
    sizes = sample.largest
    if not sample.best_size:
        return False
    goal = _ESCAPED * sample.best_size
    signs = np.zeros(len(sizes))
    jacobian = None
    is_stale = True
    time_step = 1.0
    patience = _PATIENCE if has_inertia else _NEWTON_PATIENCE
    while patience:
        if is_stale:
            sources.is_checked = False
            jacobian = yield from sources.buy(sample, math.inf, jacobian)
        if jacobian is None:
            return False
        reach = np.maximum(sizes, abs(sample.x))
        if has_inertia:
            signs = np.where(signs == 0, np.sign(jacobian.matrix.diagonal()), signs)
            usual = -1 if signs.any() and signs.sum() <= 0 else 1
            rates = ((yield from jacobian.terms(sizes)) + abs(sample.residual)) / sizes
            inertia = np.where(signs == 0, usual, signs) * rates
            step, time_step = yield from _euler_step(sample, jacobian, inertia, time_step, reach)
        else:
            # Here the time step only says how far to back off from where F is not finite.
            step = yield from jacobian.solve(-sample.residual)
            step *= min(time_step, 1) * min(1, (REACH * reach / abs(step)).min())
        if not 0 < norm(step) < math.inf:
            return False

        trial = sample.advance(step)
        residual = yield from sample.try_point(trial)
        patience -= norm(residual) > 0.9 * sample.size
        if norm(residual) == math.inf:
            time_step /= 4
            is_stale = False
            continue
        miss = norm(residual - sample.residual - jacobian.matrix @ (trial - sample.x)) / sample.size
        is_stale = miss > _STALE
        time_step = time_step * min(max(0.5 / (miss or 1e-9), 0.5), 4) if has_inertia else 1.0
        sample.move(trial, residual)
        sample.steps += 1
        if sample.size <= goal:
            return True
        if (abs(trial) > _DIVERGED * sizes).any():
            return False
    return False


def _euler_step(
    sample: Sample, jacobian: Matrix, inertia: np.ndarray, time_step: float, reach: np.ndarray
) -> Task[tuple[np.ndarray, float]]:
    """Return a short step that goes with the flow, and the time step that it takes."""
    flow = -sample.residual / inertia
    for _ in range(20):
        step = yield from jacobian.shifted(inertia / time_step).solve(-sample.residual)
        if (abs(step) <= reach / 2).all() and (step / reach).dot(flow / reach) > 0:
            return step, time_step
        time_step /= 2
    return 0 * reach, time_step
