"""Undoing a time stepper on a large field, from x0 = y to 1e-8, with no earlier data.

Each run has a process of its own. `python -m benchmarks.steppers NAME` runs one row.
"""

import itertools
import sys
import time
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.optimize
from numpy.linalg import norm

import torch_mfn as mfn
from training import steppers

from .measure import in_a_process, megabytes, table

_TOLERANCE = 1e-8
_MOST = 200
# For each row: the problem, whether the solver is told its domain, and the targets.
ROWS = {
    "front, 128²": (partial(steppers.front, 128), True, 4),
    "drift, 128²": (partial(steppers.drift, 128), True, 4),
    "two species, 128²": (partial(steppers.species, 128), True, 4),
    "two species in a fast flow, 128²": (partial(steppers.species, 128, 1.5), True, 2),
    "front, 32³": (partial(steppers.front, 32, 3), True, 4),
    "a mesh of 30,000": (partial(steppers.mesh, 30_000), True, 4),
    "front, 512², told nothing": (partial(steppers.front, 512), False, 4),
    "front, 1,024², told nothing": (partial(steppers.front, 1024), False, 1),
}


def anderson(error, x, memory=30):
    """Accelerate the plain iteration x - error(x), as suits a map that is near the identity."""
    moves = np.empty((memory, len(x)))
    changes = np.empty((memory, len(x)))
    gram = np.empty((memory, memory))
    residual = error(x)
    step = -residual
    for k in itertools.count():
        x = x + step
        change = error(x) - residual
        residual = residual + change
        i, count = k % memory, min(k + 1, memory)
        moves[i] = (step - change) / norm(change)
        changes[i] = change / norm(change)
        gram[i, :count] = gram[:count, i] = changes[:count] @ changes[i]
        mix = np.linalg.lstsq(gram[:count, :count], changes[:count] @ residual, rcond=1e-14)[0]
        step = -residual - mix @ moves[:count]


def newton_krylov(error, x):
    scipy.optimize.newton_krylov(error, x, f_tol=0.0)


def by_peer(peer, error, x0, size, most=_MOST):
    """Return the first point that meets the tolerance and its cost, or else how near it came.

    `size` gives that of a point's target.
    """
    misses = []
    found = []

    def watched(x):
        residual = error(x)
        misses.append(norm(residual) / size(x))
        if misses[-1] <= _TOLERANCE:
            found.append(x.copy())
        if found or len(misses) == most:
            raise StopIteration
        return residual

    with suppress(StopIteration, ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        peer(watched, x0)
    return (
        (found[0], len(misses)) if found else (None, f"{np.nanmin(misses):.0e} after {len(misses)}")
    )


def measure(name, peer=None):
    """Return the evaluations of each solve, and the seconds of all, those of one call, and MB."""
    build, is_told, count = ROWS[name]
    problem = build()
    # A peer keeps nothing from one solve for the next, so it gets only the first.
    truths = problem.draw(count, np.random.default_rng(0))[: 1 if peer else count]
    shape = truths.shape[1:]

    def flat(x):
        return problem.residual(x.reshape(-1, *shape)).reshape(x.shape)

    start = time.perf_counter()
    targets = [flat(truth.ravel()) for truth in truths]
    call = (time.perf_counter() - start) / len(truths)
    start = time.perf_counter()
    options = {"domain": problem.domain, "seconds": 120} if is_told else {}
    solver = mfn.Solver(flat, progress=False, **options)
    costs = []
    for y, truth in zip(targets, truths, strict=True):
        if peer:
            x, cost = by_peer(peer, lambda x, y=y: flat(x) - y, y, lambda _, y=y: norm(y))
        else:
            y = y.reshape(shape) if is_told else y
            solution = solver.solve(y, y, max_evaluations=_MOST, check=False)
            x, cost = solution.x, int(solution.evaluations)
            if not solution.converged:
                x, cost = None, f"{solution.residual_norm / norm(y):.0e} after {cost}"
        assert x is None or abs(x.ravel() - truth.ravel()).max() < 1e-3
        costs.append(cost)
    return costs, time.perf_counter() - start, call, megabytes("VmHWM")


def run(names=ROWS):
    rows = []
    for name in names:
        runs = [in_a_process(measure, name, peer) for peer in (None, anderson, newton_krylov)]
        costs, seconds, calls, memory = zip(*runs, strict=True)
        rows.append(
            [
                name,
                *(", ".join(map(str, each)) for each in costs),
                f"{min(calls):.2f}",
                *(" / ".join(f"{v:,.0f}" for v in figures) for figures in (seconds, memory)),
            ]
        )
        print(rows[-1], file=sys.stderr, flush=True)
    header = ["", "`Solver`", "Anderson", "Newton-Krylov", "s for a call", "s in all", "peak MB"]
    return table(header, rows)


if __name__ == "__main__":
    print(run(sys.argv[1:] or ROWS))
