"""The steady state of a time stepper G on a grid of 128 by 128, from rest, as a fixed point."""

import time

import numpy as np
from numpy.linalg import norm

import torch_mfn as mfn
from training import steppers

from .measure import table
from .steppers import anderson, by_peer, newton_krylov

_SIDE = 128
_MOST = 1000


def compare(damping):
    """Return the evaluations and the seconds of each method, once their answers agree."""
    problem = steppers.spin_up(_SIDE, damping)
    rest = np.zeros((_SIDE, _SIDE))

    def by_solver(seconds):
        options = {"domain": problem.domain, "seconds": seconds, "progress": False}
        solution = mfn.Solver(problem.residual, fixed_point=True, **options).solve(x0=rest)
        return solution.x.ravel(), int(solution.evaluations)

    def by(peer):
        def error(x):
            return x - problem.residual(x.reshape(1, _SIDE, _SIDE)).ravel()

        return by_peer(peer, error, rest.ravel(), norm, _MOST)

    cells = []
    answers = []
    for method, option in (
        (by_solver, 120),
        (by_solver, None),
        (by, anderson),
        (by, newton_krylov),
    ):
        start = time.perf_counter()
        x, evaluations = method(option)
        cells.append(f"{evaluations} in {time.perf_counter() - start:.0f} s")
        answers.append(x)
        assert x is None or norm(x - answers[0]) < 1e-4 * norm(x)
    return cells


def run():
    rows = [[f"{damping:g}", *compare(damping)] for damping in (1.0, 0.1)]
    header = ["damping", "`Solver`, `seconds=120`", "its defaults", "Anderson", "Newton-Krylov"]
    return table(header, rows)
