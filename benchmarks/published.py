"""Published systems of equations, on `root` beside SciPy's hybr.

They are written from their mathematical definitions: the 23 of Burkardt's collection, the further
sizes that Moré, Garbow and Hillstrom (1981) test MINPACK on, and those of SciPy's own tests. Each
runs from 1, 10 and 100 times its start, where a start of zero becomes all 10 or all 100. A run is
solved if the method claims so, and no equation is off by more than 1e-6.
"""

import numpy as np
import scipy.optimize

import torch_mfn as mfn

from .measure import table


def places(n):
    return np.arange(1, n + 1)


def mesh(n):
    return places(n) / (n + 1)


def rosenbrock(x):
    return np.r_[1 - x[0], 10 * (x[1:] - x[:-1] ** 2)]


def powell_singular(x):
    a, b, c, d = x
    return np.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x):
    return np.array([1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.0001])


def wood(x):
    a, b, c, d = x
    return np.array(
        [
            -200 * a * (b - a * a) - 1 + a,
            200 * (b - a * a) + 20.2 * (b - 1) + 19.8 * (d - 1),
            -180 * c * (d - c * c) - 1 + c,
            180 * (d - c * c) + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


def helical_valley(x):
    a, b, c = x
    turn = np.arctan(b / a) / (2 * np.pi) + 0.5 * (a < 0) if a else 0.25 * np.sign(b)
    return np.array([10 * (c - 10 * turn), 10 * (np.hypot(a, b) - 1), c])


def watson(x):
    """Half the gradient of Watson's sum of squares."""
    t = places(29)[:, None] / 29
    degrees = np.arange(len(x))
    powers = t**degrees
    slopes = degrees * t ** (degrees - 1.0)
    values = powers @ x
    gradient = (slopes - 2 * values[:, None] * powers).T @ (slopes @ x - values * values - 1)
    last = x[1] - x[0] ** 2 - 1
    gradient[0] += x[0] * (1 - 2 * last)
    gradient[1] += last
    return gradient


def chebyquad(x):
    i = places(len(x))
    integrals = np.where(i % 2, 0, 1 / np.maximum(i * i - 1, 1))
    return np.polynomial.chebyshev.chebvander(x, len(x)).mean(0)[1:] + integrals


def brown(x):
    return np.r_[x[:-1] + x.sum() - len(x) - 1, x.prod() - 1]


def boundary_value(x):
    return -np.diff(np.pad(x, 1), 2) + (x + mesh(len(x)) + 1) ** 3 / (2 * (len(x) + 1) ** 2)


def integral_equation(x):
    t = mesh(len(x))
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + kernel @ (x + t + 1) ** 3 / (2 * (len(x) + 1))


def trigonometric(x):
    return len(x) - np.cos(x).sum() + places(len(x)) * (1 - np.cos(x)) - np.sin(x)


def variably_dimensioned(x):
    total = places(len(x)) @ (x - 1)
    return x - 1 + places(len(x)) * total * (1 + 2 * total * total)


def broyden_tridiagonal(x):
    wide = np.pad(x, 1)
    return (3 - 2 * x) * x - wide[:-2] - 2 * wide[2:] + 1


def broyden_banded(x):
    offsets = places(len(x))[None] - places(len(x))[:, None]
    band = (offsets >= -5) & (offsets <= 1) & (offsets != 0)
    return x * (2 + 5 * x * x) + 1 - band @ (x * (1 + x))


def hammarling(x):
    matrix = x.reshape(round(len(x) ** 0.5), -1)
    square = 1e-4 * np.eye(len(matrix))
    square[0, 1] = 1
    return (matrix @ matrix - square).ravel()


def dennis_schnabel(x):
    return np.array([x.sum() - 3, x @ x - 9])


def sample_18(x):
    first, second = ((1 - np.exp(-v * v)) / v if v else 0.0 for v in x)
    return np.array([x[1] ** 2 * first, x[0] * second])


def freudenstein_roth(x):
    a, b = x
    return np.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def boggs(x):
    return np.array([x[0] ** 2 - x[1] + 1, x[0] - np.cos(np.pi * x[1] / 2)])


def chandrasekhar(x):
    angles = places(len(x)) / len(x)
    return x - 1 / (1 - 0.9 / (2 * len(x)) * (angles[:, None] / (angles[:, None] + angles)) @ x)


def preconditioned(x):
    values = [(x[0] + 3) * (x[1] ** 5 - 7) + 18, np.sin(x[1] * np.exp(x[0]) - 1)]
    return -np.linalg.inv([[-4.256, 14.7], [0.8394989, 0.59964207]]) @ values


def _dense_linear():
    random = np.random.default_rng(123)
    matrix = random.standard_normal((20, 20))
    side = random.standard_normal(20)
    return lambda x: matrix @ x - side


_ONES = np.ones(10)
_PARABOLA = mesh(10) * (mesh(10) - 1)
SUITES = {
    "Burkardt": [
        (rosenbrock, np.r_[-1.2, _ONES[1:]]),
        (powell_singular, [3, -1, 0, 1]),
        (powell_badly_scaled, [0, 1]),
        (wood, [-3, -1, -3, -1]),
        (helical_valley, [-1, 0, 0]),
        (watson, [0, 0]),
        (chebyquad, [0, 2 / 3]),
        (brown, _ONES / 2),
        (boundary_value, _PARABOLA),
        (integral_equation, _PARABOLA),
        (trigonometric, _ONES / 10),
        (variably_dimensioned, 1 - places(10) / 10),
        (broyden_tridiagonal, -_ONES),
        (broyden_banded, -_ONES),
        (hammarling, np.eye(2).ravel()),
        (hammarling, np.eye(3).ravel()),
        (dennis_schnabel, [1, 5]),
        (sample_18, [2, 2]),
        (lambda x: x * (x @ x), [3, 3]),
        (lambda x: x * (x - 5) ** 2, [1]),
        (freudenstein_roth, [0.5, -2]),
        (boggs, [1, 0]),
        (chandrasekhar, _ONES),
    ],
    "MINPACK": [
        (rosenbrock, [-1.2, 1]),
        *[(watson, np.zeros(n)) for n in (6, 9)],
        *[(chebyquad, 2 * mesh(n) - 1) for n in (5, 6, 7, 9)],
        *[(brown, np.full(n, 0.5)) for n in (30, 40)],
    ],
    "SciPy": [
        (lambda x: -np.array([3, 2, 1.5, 1, 0.5]) * x - 0.01 * (x @ x) * x, np.ones(5)),
        (np.copy, places(6)),
        (np.copy, np.zeros(6)),
        (lambda x: np.diff(np.pad(x, 1), 2) - places(3), [1, 2, 3]),
        (powell_badly_scaled, [-1, -2]),
        (lambda x: np.r_[0.5 * (x[1:] ** 2 - x[0] ** 2), x.sum() - 4], [2, 0, 2, 0]),
        (preconditioned, [-0.5, 1.4]),
        (_dense_linear(), np.zeros(20)),
    ],
}


def _ours(function, x0):
    found = mfn.root(lambda batch: np.array([*map(function, batch)]), 0, x0=x0, check=False)
    return found.x, found.converged


def _hybr(function, x0):
    found = scipy.optimize.root(function, x0, method="hybr")
    return found.x, found.success


@np.errstate(all="ignore")
def attempt(method, function, start, factor):
    """Return whether a run is solved, and its evaluations."""
    calls = []

    def counted(x):
        calls.append(1)
        return function(x)

    start = np.array(start, float)
    x, is_claimed = method(
        counted, factor * start if start.any() or factor == 1 else start + factor
    )
    return is_claimed and abs(function(x)).max() <= 1e-6, len(calls)


def run():
    rows = []
    everything = []
    for name, problems in SUITES.items():
        runs = [
            [attempt(method, *problem, factor) for method in (_ours, _hybr)]
            for problem in problems
            for factor in (1, 10, 100)
        ]
        rows.append(_row(name, runs))
        everything += runs
    header = ["suite", "runs", "`root` solves", "hybr solves", "evaluations where both do"]
    return table(header, [*rows, _row("all", everything)])


def _row(name, runs):
    solved, calls = np.array(runs).T
    ours, theirs = calls[:, solved.all(0)].sum(1)
    return [name, *map(str, [len(runs), *solved.sum(1)]), f"{ours:,} / {theirs:,}"]
