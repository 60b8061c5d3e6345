"""A `Solver` gives right answers or none, whatever it is given."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_mfn as mfn
from benchmarks import units
from torch_mfn import Status


def coupled(x):
    return 2 * x + np.sinh(x) + 0.5 * np.roll(x, 1, -1)


def broyden(x):
    wide = np.pad(x, ((0, 0), (1, 1)))
    return (3 - 2 * x) * x - wide[:, :-2] - 2 * wide[:, 2:] + 1


def rosenbrock(x):
    a, b = x[:, ::2], x[:, 1::2]
    return np.stack([10 * (b - a * a), 1 - a], -1).reshape(x.shape)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(n=st.integers(1, 40), seed=st.integers(0, 999), decade=st.integers(-8, 8))
def test_it_agrees_with_minpack_in_any_unit(n, seed, decade):
    y, unit = 3 * np.random.default_rng(seed).normal(size=n), 10.0**decade
    expected = scipy.optimize.root(lambda x: coupled(x) - y, 0 * y, tol=1e-12).x
    found = mfn.root(lambda x: coupled(x / unit), y, x0=np.full(n, unit))
    assert found.x / unit == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("factor", [1, 10, 100])
def test_minpacks_problems_from_its_starts(factor):
    published = [-0.5706545, -0.6816283, -0.7017325, -0.7042129, -0.701369]
    assert mfn.root(broyden, 0, x0=np.full(9, -1.0 * factor)).x[:5] == pytest.approx(published)
    assert mfn.root(rosenbrock, 0, x0=factor * np.tile([-1.2, 1], 5)).x == pytest.approx(1)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_no_answer_is_wrong_in_random_units(dtype):
    counts = units.tally("Solver", dtype, range(3), 4)
    assert counts["wrongly marked converged"] == 0
    assert counts["solved"] >= counts["with a root"] - 1


def test_numpy_in_gives_numpy_out_and_tensors_give_tensors():
    seen = set()

    def residual(x):
        seen.add(type(x))
        return x + x**3

    x = np.random.default_rng(0).normal(size=(16, 6))
    model = mfn.fit(x, residual, steps=50, progress=False)
    for solve in (mfn.Solver(residual).solve, lambda y: mfn.root(residual, y, model)):
        solution = solve(x + x**3)
        assert {type(field) for field in vars(solution).values()} == seen == {np.ndarray}
        assert solution.x == pytest.approx(x)
    assert isinstance(mfn.invert(model, x).x, np.ndarray)
    solution = mfn.root(torch.sinh, torch.ones(2, 3))
    assert solution.x.dtype == torch.float32
    torch.testing.assert_close(solution.x, torch.ones(2, 3).asinh(), rtol=1e-4, atol=0)


@pytest.mark.filterwarnings("ignore:overflow encountered in sinh")
def test_a_residual_that_changes_costs_evaluations_and_gives_no_false_answer():
    random, gain = np.random.default_rng(0), [1.0]
    solver, y = mfn.Solver(lambda x: gain[0] * coupled(x), steps=40), random.normal(size=(8, 20))
    solver.solve(y)
    for gain[0] in (1.001, 1e-6, -3.0):
        scaled = y * min(1, abs(gain[0]))
        assert gain[0] * coupled(solver.solve(scaled).x) == pytest.approx(scaled, rel=1e-5)


def test_a_far_steeper_jacobian_from_an_earlier_solve_sets_no_limit_of_precision():
    constant = np.array([1.0, 2.0])
    expected = scipy.optimize.root(lambda x: coupled(x) - constant, np.ones(2), tol=1e-12).x
    solver = mfn.Solver(lambda x, p: p * (coupled(x) - constant), seconds=0)
    solver.solve(0, np.ones(2), context=np.array([1e24]))
    found = solver.solve(0, np.full(2, 3.0), context=np.ones(1), warm_start=False)
    assert found.x == pytest.approx(expected)


def test_noise_above_the_tolerance_fails_and_noise_below_it_does_not():
    random = np.random.default_rng(0)
    solver = mfn.Solver(lambda x: coupled(x) + 1e-5 * random.normal(size=x.shape))
    y = random.normal(size=(3, 20))
    assert not solver.solve(y, check=False).converged.any()
    assert coupled(solver.solve(y, atol=1e-4).x) == pytest.approx(y, abs=3e-4)


def test_one_bad_sample_spoils_neither_its_batch_nor_later_solves():
    solver, y = mfn.Solver(lambda x: np.tanh(x)), np.full((6, 3), 0.5)
    y[1, 0], y[3, 2] = np.nan, 2
    with pytest.raises(mfn.ConvergenceError) as caught:
        solver.solve(y)
    solution = caught.value.solution
    assert solution.converged.tolist() == [True, False, True, False, True, True]
    assert solution.status[1] == Status.NON_FINITE
    assert solver.solve(y[0] / 2).x == pytest.approx(np.arctanh(0.25))


def test_the_residual_is_never_called_outside_the_bounds():
    def residual(x):
        assert ((x >= 1e-3) & (x <= 5)).all()
        return np.log(x) * 3 + np.diff(np.pad(x, ((0, 0), (1, 1)), "edge"), 2) * -4

    truth = np.random.default_rng(0).uniform(0.01, 5, (10, 30))
    solver = mfn.Solver(residual, bounds=(1e-3, 5), steps=40)
    assert solver.solve(residual(truth)).x == pytest.approx(truth, rel=1e-5)
    assert solver.solve(np.full(30, 9.0), check=False).status == Status.AT_BOUND


@pytest.mark.parametrize("limit", [1, 2, 7, 30, 60])
def test_the_limit_holds_with_probes_counted(limit):
    calls = []

    def residual(x):
        calls.append(len(x))
        return x**3 + 100 * np.cumsum(np.cumsum(x, 1), 1)

    solution = mfn.root(residual, np.ones((3, 30)), max_evaluations=limit, check=False)
    assert solution.evaluations.max() <= limit
    assert solution.evaluations.sum() == sum(calls)


def test_a_solved_start_and_an_empty_batch():
    assert mfn.root(np.sinh, np.zeros(3)).x == pytest.approx(0)
    assert mfn.root(coupled, coupled(np.ones(4)), x0=np.ones(4)).evaluations <= 3
    assert mfn.root(np.sinh, np.zeros((0, 3))).x.shape == (0, 3)


def test_an_error_in_the_residual_carries_what_was_solved_and_the_solver_goes_on():
    def residual(x):
        if (abs(x) > 5).any():
            raise KeyboardInterrupt
        return 2 * x

    solver = mfn.Solver(residual)
    with pytest.raises(KeyboardInterrupt) as caught:
        solver.solve(np.array([[1.0], [2.0], [99.0]]))
    assert caught.value.solution.converged.tolist() == [True, True, False]
    assert solver.solve(np.array([3.0])).x == pytest.approx(1.5)


def test_a_residual_that_mixes_its_rows_is_refused():
    with pytest.raises(ValueError, match="row"):
        mfn.root(lambda x: 3 * x + x.mean(0), np.random.default_rng(0).normal(size=(8, 5)))


def test_bad_input_names_its_cause():
    solver = mfn.Solver(np.sinh)
    solver.solve(np.ones(3))
    for call, words in [
        (lambda: solver.solve(np.ones(4)), "Make a new Solver"),
        (lambda: solver.solve(0), "y"),
        (lambda: mfn.Solver(np.sinh, seconds=-1), "seconds"),
        (lambda: mfn.Solver(np.sinh, domain=(3, 3)), "Grid"),
        (lambda: mfn.Solver(np.sinh, domain=mfn.Grid(3, 3)).solve(np.ones(9)), "shape"),
        (lambda: mfn.root(lambda x: x[0], np.ones(3)), "shape"),
        (lambda: mfn.root(np.sinh, np.ones(3), distributed=True), "needs a surrogate"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()
