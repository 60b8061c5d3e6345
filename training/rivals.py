"""What an expert would do with a run of targets and no surrogate. We count against the best.

frozen     Anderson acceleration under one difference Jacobian, taken at x0 for n + 1
           evaluations. Where progress stalls, it is taken again by colouring its pattern.
coloured   The same, with a fresh coloured Jacobian early in each solve.
anderson   Anderson acceleration with no Jacobian, and so no set-up.
krylov     SciPy's Newton-Krylov, also with no set-up.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.linalg import norm
from scipy.optimize._nonlin import NoConvergence
from scipy.optimize._numdiff import group_columns

VARIANTS = ("frozen", "coloured", "anderson", "krylov")
Function = Callable[[np.ndarray], np.ndarray]


class _FinishedError(Exception):
    """Stops a method from outside, as none of them has a test of its own."""


def _mixed(points: list[np.ndarray], steps: Any) -> np.ndarray:
    moves, changes = np.diff(points[-21:], axis=0), np.diff(steps[-21:], axis=0)
    size = norm(changes, axis=1) + 1e-300
    weights = np.linalg.lstsq(changes.T / size, steps[-1], rcond=None)[0] / size
    return points[-1] + steps[-1] - weights @ (moves + changes)


def _anderson(f: Function, x: np.ndarray) -> None:
    points, steps = [x], [-f(x)]
    while np.isfinite(steps[-1]).all():
        points.append(_mixed(points, steps))
        steps.append(-f(points[-1]))


class _Jacobian:
    def __init__(self, f: Function, x0: np.ndarray, h: float) -> None:
        self.h, self.value = h, f(x0)
        dense = np.stack([f(x0 + h * e) - self.value for e in np.eye(len(x0))], 1) / h
        large = abs(dense) > 1e-5 * abs(dense).max(1, keepdims=True)
        self.pattern, self.inverse = large | large.T, np.linalg.inv(dense)
        self.colours = group_columns(scipy.sparse.csc_matrix(self.pattern))

    def inverse_at(self, f: Function, x: np.ndarray, r: np.ndarray) -> np.ndarray:
        changes = [f(x + self.h * (self.colours == c)) - r for c in range(self.colours.max() + 1)]
        return np.linalg.inv(self.pattern * np.stack(changes, 1)[:, self.colours] / self.h)

    def solve(self, f: Function, x: np.ndarray, r: np.ndarray, refresh: bool) -> None:
        inverse = self.inverse
        while True:
            step = inverse @ r
            for length in 0.5 ** np.arange(12):
                if norm(trial := f(x - length * step)) < norm(r):
                    break
            points, errors = [x, x - length * step], [r, trial]
            x, r, stalls = points[-1], trial, 0
            if refresh:
                inverse, refresh = self.inverse_at(f, x, r), False
            while stalls < max(4, self.colours.max() // 4):
                z = _mixed(points, -np.array(errors[-21:]) @ inverse.T)
                if not norm(trial := f(z)) < 1e3 * norm(r):
                    break
                points, errors = [*points, z], [*errors, trial]
                stalls = 0 if norm(trial) < 0.7 * norm(r) else stalls + 1
                if norm(trial) < norm(r):
                    x, r = z, trial
            inverse = self.inverse_at(f, x, r)


def run(
    variant: str, error: Callable[[np.ndarray, int], np.ndarray], x0: np.ndarray,
    tolerances: Sequence[float], h: float, *, targets: Any = None, starts: Any = None,
    limit: int = 600,
) -> np.ndarray:  # fmt: skip
    """Return the evaluations for each target, the first with its set-up, or inf if it failed.

    `error(x, k)` is F(x) - y for target k, and h is the size of a difference. Where F has no
    context, `targets` spares the evaluation at x0. For a time stepper, give them as `starts` too.
    """
    jacobian = _Jacobian(lambda x: error(x, 0), x0, h) if variant in VARIANTS[:2] else None
    counts = np.full(len(tolerances), np.inf)
    endings = _FinishedError, ValueError, OverflowError, NoConvergence
    for k, tolerance in enumerate(tolerances):
        sizes: list[float] = []
        x = x0 if starts is None else starts[k]

        def f(x: np.ndarray, k: int = k, sizes: list[float] = sizes) -> np.ndarray:
            sizes.append(float(norm(r := error(x, k))))
            if sizes[-1] <= tolerances[k] or len(sizes) >= limit:
                raise _FinishedError
            return r

        with suppress(*endings), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            if variant == "krylov":
                scipy.optimize.newton_krylov(f, x, f_tol=1e-300)
            elif jacobian is None:
                _anderson(f, x)
            else:
                known = starts is None and targets is not None
                r = jacobian.value + targets[0] - targets[k] if known else f(x)
                jacobian.solve(f, x, r, refresh=variant == "coloured")
        if sizes and sizes[-1] <= tolerance:
            counts[k] = len(sizes)
        if np.isinf(counts[: k + 1]).sum() == 3:
            break
    counts[0] += len(x0) + 1 if jacobian else 0
    return counts
