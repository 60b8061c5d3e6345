"""A solve stays near its start, gets past a stall, and fails cheaply for a reason that is true."""

import tracemalloc

import numpy as np
import pytest

import torch_mfn as mfn


def test_each_sample_of_root_gets_the_root_near_its_own_start():
    y = np.arange(1.0, 13)[:, None]
    roots = np.sqrt(y) * np.where(y <= 8, 1, -1)
    assert mfn.root(np.square, y, x0=1.1 * roots).x == pytest.approx(roots)


def test_an_x0_that_is_news_is_tried():
    solver = mfn.Solver(np.square)
    for y in np.linspace(1, 2, 6):
        solver.solve([y], [1.0])
    assert solver.solve([2.25], [-1.4]).x == pytest.approx(-1.5)


def test_a_long_run_stays_on_its_branch():
    def simulate(u):
        for _ in range(3):
            u = u + 0.09 * (np.roll(u, 1, -1) - 2 * u + np.roll(u, -1, -1) - u**3)
        return u

    solver = mfn.Solver(simulate, seconds=0)
    for x in (0.4 * np.random.default_rng(0).normal(size=(120, 32))).clip(-1, 1):
        assert solver.solve(simulate(x), simulate(x)).x == pytest.approx(x, abs=1e-5)


@pytest.mark.parametrize("n", [4, 30])
def test_no_unknown_is_tried_far_beyond_its_own_size(n):
    units = 10 ** np.random.default_rng(1).uniform(-6, 5, n)

    def residual(x):
        u = x / units
        assert abs(u).max() < 100
        with np.errstate(invalid="ignore"):
            return np.log(u) - 30 * np.diff(np.pad(u, ((0, 0), (1, 1)), "edge"), 2)

    solver = mfn.Solver(residual, seconds=0)
    for k in range(8):
        root = units * (1 + 0.2 * np.sin(np.arange(n) / 5 + k / 10))
        assert solver.solve(residual(root[None])[0], units).x / root == pytest.approx(1, 1e-5)


def test_continuation_finds_the_steady_state_where_newtons_method_stalls():
    def balance(coverages):
        free, a, b = coverages.T
        rate = 1e5 * a * b
        return np.c_[free + a + b - 1, 100 * free - 10 * a - rate, 1e3 * free**2 - b**2 / 50 - rate]

    found = mfn.root(balance, 0, x0=[1.0, 0, 0], bounds=(0, 1))
    assert abs(balance(found.x[None])).max() < 1e-6


def test_a_string_on_an_obstacle():
    floor = -0.05 - 0.1 * (np.linspace(0, 1, 22)[1:-1] - 0.5) ** 2

    def residual(u):
        return np.minimum(u - floor, 1 - 21**2 * np.diff(np.pad(u, ((0, 0), (1, 1))), 2))

    assert abs(residual(mfn.root(residual, 0, x0=np.zeros(20)).x[None])).max() < 1e-7


def test_a_pattern_grows_when_couplings_appear():
    def residual(x, strength):
        return (
            200 * (2 * x - np.roll(x, 1, -1) - np.roll(x, -1, -1))
            + x**3
            + strength * (x - np.roll(x, 9, -1))
        )

    solver = mfn.Solver(residual, seconds=0)
    for k, strength in enumerate([0, 0, 0, *[3000] * 6]):
        root = 2 + np.sin(np.arange(300) * (k + 3))
        found = solver.solve(residual(root, strength), 1, context=strength)
        assert found.x == pytest.approx(root, rel=1e-5)
    assert solver.log[-1].evaluations < 35


def test_a_failure_takes_memory_linear_in_n_and_blames_no_surrogate():
    n = 6000
    y = np.ones((2, n))
    y[0, 0] = -1
    tracemalloc.start()
    found = mfn.root(
        lambda u: u * u + np.tanh(np.roll(u, 1, -1)) / 10, y, x0=np.ones(n), check=False
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.converged.tolist() == [False, True]
    assert peak < 8 * n * n / 4
    assert "surrogate" not in found.explain(0)


def test_an_equation_that_depends_on_no_unknown_is_named():
    with pytest.raises(mfn.ConvergenceError, match="equation 1 depends on no unknown"):
        mfn.root(lambda x: x * [1, 0, 1], [1, 1, 1], x0=[2, 2, 2])
