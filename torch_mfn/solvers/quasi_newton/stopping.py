r"""A sufficient condition for the test of `iteration/criteria.py`, with no allowance for zeros.

It believes only this solve's own evaluations. A short step s that changes F by f proves that
:math:`|J| |x| \ge |f| / \max_j |s_j / x_j|`. A Jacobian, measured or a model's, may show larger
terms, and counts in each equation as far as the last steps bear it out.
"""

from typing import NamedTuple

import numpy as np

from torch_mfn.solvers.iteration.criteria import Tolerances

from .secants import Secants

# F may be this many times flatter than the Jacobian, along the last so many steps.
_SLACK, _RECENT = 4, 3
# A row that is off by this factor along all of those says nothing of the terms.
_FAR_OFF = 30
# A step shows the terms if it is at most this long beside x, and longer than the second figure
# times the tolerance. Over a shorter one, a jump or noise would pass for a slope.
_SHORT, _CLEAR = 0.05, 100


class Target(NamedTuple):
    """One sample's equations F(x) = y, and when they are met.

    Attributes:
        atol: One absolute tolerance, or one for each equation.
        limit: The evaluations that it may have.
        low: The lower bounds, or None if there are no bounds, and `high` the upper ones.
    """

    y: np.ndarray
    tolerances: Tolerances
    atol: float | np.ndarray
    limit: int
    low: np.ndarray | None = None
    high: np.ndarray | None = None


def has_converged(
    target: Target, x: np.ndarray, residual: np.ndarray, step: np.ndarray, known: Secants
) -> bool:
    """Return whether each equation and each unknown passes, given that the residual's norm does.

    `step` is the one that the method would take next.
    """
    size, tolerances, jacobian = abs(residual), target.tolerances, known.jacobian
    secants = [secant[1:3] for secant in known.own]
    if (size < target.atol).all():
        return True
    if not secants or not (abs(step) <= tolerances.unknown * abs(x)).all():
        return False
    terms = abs(target.y)
    if jacobian.is_matrix:
        steps, changes = map(np.array, zip(*secants[-_RECENT:], strict=True))
        ratios = abs(changes / jacobian.multiply(steps))
        gain = np.where(changes.any(0), np.fmin(_SLACK * np.fmax.reduce(ratios), 1), 0)
        # The step has allowed for what the secants show, and this for an equation that is flatter.
        unseen = jacobian.solve(np.where(residual == 0, 0, residual / gain - residual))
        if not (abs(unseen) <= tolerances.unknown * abs(x)).all():
            return False
        is_borne_out = ((ratios < _FAR_OFF) & (ratios > 1 / _FAR_OFF)).any(0)
        terms = terms + is_borne_out * gain * jacobian.terms(x)
    if (size < target.atol + tolerances.equation * terms).all():
        return True
    steps, changes = map(np.array, zip(*secants[::-1], strict=True))
    lengths = np.fmax.reduce(abs(steps / x), 1)
    usable = (np.cumsum(lengths) <= _SHORT) & (lengths >= _CLEAR * tolerances.equation)
    proven = (abs(changes[usable]) / lengths[usable, None]).max(0, initial=0)
    terms = np.maximum(terms, abs(target.y) + proven)
    return bool((size < target.atol + tolerances.equation * terms).all())
