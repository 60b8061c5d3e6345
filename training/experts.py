"""What an expert would write for a run of solves, knowing the pattern and the typical sizes.

`lagged` suits a sparse residual, and `iqn_ils` a fixed point whose Jacobian is dense. Both start
from an extrapolation of the earlier solutions, and stop as soon as the 2-norm is met.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import comb
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.linalg import norm
from scipy.sparse.linalg import splu

# From one point, and its parameters or None, to a value.
Function = Callable[[np.ndarray, Any], np.ndarray]

_MOST_STEPS = 300


class ExpertFailedError(RuntimeError):
    """An expert's method has not solved a target."""


@dataclass
class Job:
    """The equations F(x, p) = y, for each row of `parameters` or of `targets` in turn.

    Attributes:
        expert: Takes the job, a counted F and the tolerances, and yields the solutions.
        pattern: Where the Jacobian may be nonzero, and `colours` a colouring of it if one is known.
        typical: The size of each unknown.
        linear_solver: What the expert uses in place of SciPy's `splu`.
        tangent: The Jacobian, if the simulator has one. The expert does not use it.
        tolerance: For the 2-norm of the residual, if it is not 1e-8 of the natural size.
        accept: Moves a time stepper on, which keeps its state outside x.
    """

    residual: Function
    x0: np.ndarray
    expert: Callable[..., Iterator[np.ndarray]]
    parameters: Any = None
    targets: Any = None
    pattern: Any = None
    colours: np.ndarray | None = None
    typical: Any = 1.0
    linear_solver: Callable[[Any], Any] | None = None
    tangent: Function | None = None
    tolerance: float | None = None
    accept: Callable[[np.ndarray, Any], None] = lambda x, p: None

    def cases(self) -> Iterator[tuple[Any, np.ndarray]]:
        """Yield the parameters and the target of each solve."""
        for k in range(len(self.targets if self.parameters is None else self.parameters)):
            p = None if self.parameters is None else np.array(self.parameters[k], float, ndmin=1)
            yield p, np.zeros_like(self.x0) if self.targets is None else self.targets[k]

    def tolerances(self) -> list[float]:
        """Return 1e-8 of |y|, or where y is zero, of the residual at the first start."""
        first = norm(self.residual(self.x0, next(self.cases())[0]))
        return [self.tolerance or 1e-8 * float(norm(y) or first) for _, y in self.cases()]


def costs(solves: Iterator[np.ndarray], calls: Callable[[], int], count: int) -> list[float]:
    """Return the evaluations of each of so many solves, which are endless from a failure on."""
    totals = [0]
    with suppress(RuntimeError, ValueError), np.errstate(all="ignore"):
        for _ in solves:
            totals.append(calls())
    return [*np.diff(totals).tolist(), *[np.inf] * (count + 1 - len(totals))]


def extrapolate(past: list[np.ndarray], order: int) -> np.ndarray:
    """Return the next of equally spaced points, by the order that best predicted the last."""

    def guess(points: list[np.ndarray], k: int) -> Any:
        return sum((-1) ** j * comb(k + 1, j + 1) * points[-1 - j] for j in range(k + 1))

    top = min(order, len(past) - 1)
    if top < 2:
        return guess(past, top)
    misses = [norm(guess(past[:-1], k) - past[-1]) for k in range(min(top + 1, len(past) - 1))]
    best = int(np.argmin(misses))
    return guess(past, min(top, best + (best == len(misses) - 1)))


def colour(pattern: Any) -> np.ndarray:
    """Return greedy colours, such that no two columns of one colour share a row."""
    clashes = scipy.sparse.csr_matrix(pattern.T @ pattern)
    colours = np.full(clashes.shape[0], -1)
    for j in range(len(colours)):
        taken = set(colours[clashes.indices[clashes.indptr[j] : clashes.indptr[j + 1]]].tolist())
        colours[j] = next(c for c in range(len(taken) + 1) if c not in taken)
    return colours


def coloured_jacobian(
    pattern: Any, colours: np.ndarray, typical: Any, error: Any, x: np.ndarray, r: np.ndarray
) -> Any:
    """Return the Jacobian of `error`, whose value at x is r, by one difference for each colour."""
    h = 1e-7 * np.maximum(abs(x), typical)
    changes = np.array([error(x + h * (colours == c)) - r for c in range(colours.max() + 1)])
    rows, columns = pattern.nonzero()
    values = changes[colours[columns], rows] / h[columns]
    return scipy.sparse.csc_matrix((values, (rows, columns)), pattern.shape)


def multigrid(matrix: Any) -> SimpleNamespace:
    """Stand in for `splu` in three dimensions, by BiCGStab under algebraic multigrid."""
    import pyamg

    levels = pyamg.ruge_stuben_solver(matrix.tocsr())
    return SimpleNamespace(
        solve=lambda r: levels.solve(r / norm(r), tol=1e-3, accel="bicgstab") * norm(r)
    )


def _anderson_step(points: list[Any], steps: list[Any], weights: np.ndarray) -> np.ndarray:
    if len(points) == 1:
        return steps[-1]
    moves = np.diff(points, axis=0).T
    changes = np.diff(steps, axis=0).T
    weighted = changes * weights[:, None]
    sizes = norm(weighted, axis=0)
    mix = scipy.linalg.lstsq(weighted / sizes, steps[-1] * weights, cond=1e-7)[0] / sizes
    return steps[-1] - (moves + changes) @ mix


def _error(residual: Function, p: Any, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return residual(x, p) - y


def lagged(
    job: Job,
    residual: Function,
    tolerances: Sequence[float],
    order: int = 5,
    known: Any = 0,
) -> Iterator[np.ndarray]:
    """Solve by Anderson acceleration under a lagged coloured Jacobian, with damping.

    The Jacobian is measured again once the evaluations that its age has cost exceed its price.

    Args:
        job: Its pattern is used.
        residual: The job's own, or one that counts its calls.
        tolerances: One for each solve.
        order: The highest of the extrapolation. With -1, each solve starts from x0.
        known: A constant part of the Jacobian, outside the pattern.
    """
    colours = colour(job.pattern) if job.colours is None else job.colours
    pattern = job.pattern - job.pattern.multiply(known != 0) if np.ndim(known) else job.pattern
    measure = partial(coloured_jacobian, pattern, colours, job.typical)
    factorise = job.linear_solver or splu
    weights = np.ones_like(job.x0) / job.typical
    past: list[np.ndarray] = []
    factors = None
    lost = 0
    for (p, y), tolerance in zip(job.cases(), tolerances, strict=True):
        error = partial(_error, residual, p, y)
        x = extrapolate(past, order) if past and order >= 0 else job.x0
        r = error(x)
        points: list[np.ndarray] = []
        steps: list[np.ndarray] = []
        for _ in range(_MOST_STEPS):
            if norm(r) <= tolerance:
                break
            is_fresh = factors is None or lost > colours.max() + 1
            if factors is None or is_fresh:
                factors = factorise((measure(error, x, r) + known).tocsc())
                lost = 0
                points, steps = [], []
            points = [*points[-15:], x]
            steps = [*steps[-15:], -factors.solve(r)]
            move = _anderson_step(points, steps, weights)
            allowed = (1 if is_fresh else 1.5) * norm(steps[-1] * weights)
            for length in 0.4 ** np.arange(10 if is_fresh else 2):
                trial = error(x + length * move)
                if np.isfinite(trial).all() and norm(factors.solve(trial) * weights) < allowed:
                    x, r = x + length * move, trial
                    lost += (len(points) > 3) + 5 * (length < 1)
                    break
            else:
                if is_fresh:
                    raise ExpertFailedError("No damped Newton step helps.")
                factors = None
        else:
            raise ExpertFailedError("It has not converged.")
        past = [*past[-7:], x]
        yield x


def _filtered(pairs: list[Any], drop: float, n: int) -> tuple[np.ndarray, list[Any]]:
    """Return a basis for the changes of the residual, and the pairs that each add to it."""
    basis = np.empty((n, 0))
    kept = []
    for change, image in pairs:
        rest = change - basis @ (basis.T @ change)
        rest -= basis @ (basis.T @ rest)
        if norm(rest) > drop * norm(change):
            basis = np.column_stack([basis, rest / norm(rest)])
            kept.append((change, image))
    return basis, kept


def iqn_ils(
    job: Job,
    residual: Function,
    tolerances: Sequence[float],
    relaxation: float = 0.01,
    drop: float = 1e-6,
) -> Iterator[np.ndarray]:
    """Solve G(x) - x = 0 by the IQN-ILS of Degroote et al. (2009), with eight solves' columns."""
    past: list[np.ndarray] = []
    earlier: list[list[Any]] = []
    for (p, _), tolerance in zip(job.cases(), tolerances, strict=True):
        x = extrapolate(past, 5) if past else job.x0
        r = residual(x, p)
        own: list[Any] = []
        for _ in range(_MOST_STEPS):
            if norm(r) <= tolerance:
                break
            pairs = own + [pair for pairs in earlier for pair in pairs]
            basis, kept = _filtered(pairs, drop, len(x))
            move = relaxation * r
            if kept:
                changes, images = (np.array(part).T for part in zip(*kept, strict=True))
                triangle = np.triu(basis.T @ changes)
                move = r + images @ scipy.linalg.solve_triangular(triangle, -basis.T @ r)
            x = x + move
            trial = residual(x, p)
            own.insert(0, (trial - r, trial - r + move))
            r = trial
        else:
            raise ExpertFailedError("It has not converged.")
        past = [*past[-7:], x]
        earlier = [own, *earlier][:8]
        yield x
