"""What a user may tell a `Solver`, and what it then no longer spends."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.linalg import splu

import torch_mfn as mfn
from benchmarks import jobs
from benchmarks.jobs import flows, heat

N = 120
BAND = scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (N, N)).tocsr()
ROOT = np.sin(np.arange(N) / 7) + 2


def stiff(x):
    return 500 * x @ BAND + x**3


def tangent(x):
    return 500 * BAND + scipy.sparse.diags(3 * x**2)


def solved(residual=stiff, **known):
    solver = mfn.Solver(residual, seconds=0, **known)
    assert solver.solve(residual(ROOT[None])[0], np.ones(N)).x == pytest.approx(ROOT, rel=1e-5)
    return solver.log[-1]


@pytest.mark.parametrize(
    "form",
    [lambda m: m, lambda m: m.toarray() != 0, lambda m: torch.tensor(m.toarray()).to_sparse()],
)
def test_a_pattern_spares_the_search(form):
    record = solved(sparsity=form(BAND))
    assert (record.spent["search"], record.jacobian) == (0, "differences")
    assert sum(record.spent.values()) == record.evaluations < 30


def test_a_wrong_pattern_is_named_by_a_row_and_widened():
    def residual(x):
        value = stiff(x)
        value[:, 17] += 300 * x[:, 90]
        return value

    with pytest.warns(UserWarning, match="Row 17 of the Jacobian"):
        solved(residual, sparsity=BAND)


@pytest.mark.parametrize("shift", [0, 11])
def test_a_slope_that_the_search_lost_in_rounding_is_found_later(shift):
    units = 10 ** (3 * torch.arange(30.0).sin())

    def residual(x):
        return (units.flip(0) * (x / units) * (x / units).abs()).roll(shift, -1)

    x0 = 2 * units
    x0[7] = 1e-4 * units[7]
    assert (mfn.root(residual, residual(units), x0=x0).x / units - 1).abs().max() < 1e-3


def test_a_full_row_and_a_full_column_do_not_ruin_the_colouring():
    def residual(x):
        value = stiff(x) + x[:, -1:]
        value[:, -1] += 50 * x.mean(1)
        return value

    pattern = BAND.tolil()
    pattern[-1] = 1
    pattern[:, -1] = 1
    assert solved(residual, sparsity=pattern).evaluations < N / 2


@pytest.mark.parametrize("function", [tangent, lambda x: 1.3 * tangent(x).toarray()])
def test_a_jacobian_spares_all_differences_even_if_it_is_rough(function):
    record = solved(jacobian=function)
    assert record.spent["search"] == record.spent["jacobian"] == 0
    assert (record.jacobian, record.evaluations < 20) == ("jacobian", True)


def test_a_jacobian_gets_the_context_and_tensors_if_the_targets_are_those():
    y = torch.tensor([2.0, 10.0], dtype=torch.float64)
    found = mfn.root(
        lambda x, p: x + p * x**3, y, context=1, jacobian=lambda x, p: (1 + 3 * p * x**2).diag()
    )
    assert found.x.tolist() == pytest.approx([1, 2])


def test_a_linear_solver_gets_csc_matrices_and_may_be_inexact():
    formats = set()

    def inexact(matrix):
        formats.add(matrix.format)
        return SimpleNamespace(solve=lambda b, factors=splu(matrix): 1.001 * factors.solve(b))  # noqa: B008

    solved(sparsity=BAND, linear_solver=inexact)
    assert formats == {"csc"}


def test_a_scale_sizes_the_first_steps_from_zero():
    unit = np.array([1e-9, 1e9])
    found = mfn.root(lambda x: np.tanh(x / unit), [0.5, 0.5], scale=unit)
    assert found.x / unit == pytest.approx(np.arctanh(0.5))
    assert found.evaluations < 20


def test_until_replaces_the_test_and_costs_no_evaluation():
    solver = mfn.Solver(stiff, sparsity=BAND)
    found = solver.solve(stiff(ROOT), np.ones(N), until=lambda x, r: abs(r).max() < 1e-2)
    assert 1e-9 < abs(stiff(found.x) - stiff(ROOT)).max() < 1e-2
    assert solver.log[0].spent["test"] == 0


def test_without_a_warm_start_x0_picks_the_branch():
    solver = mfn.Solver(np.square)
    for y in (1.0, 1.1, 1.2):
        solver.solve([y], [1.0])
    assert solver.solve([1.3], [1.0]).x > 0
    assert solver.log[-1].start != "x0"
    assert solver.solve([1.3], [-1.0], warm_start=False).x == pytest.approx(-(1.3**0.5))
    assert solver.log[-1].start == "x0"


def test_lists_and_numbers_do_for_arrays():
    assert mfn.root(lambda x: x * x - 2, 0, x0=[1.0, 2]).x == pytest.approx(2**0.5)
    assert mfn.root(lambda x, p: x + x**3 - p, 0, x0=[0, 0], context=2).x == pytest.approx(1)


def test_a_pickled_solver_goes_on_as_the_original_does():
    solver = mfn.Solver(stiff, seconds=0)
    solver.solve(stiff(ROOT), np.ones(N))
    twin = pickle.loads(pickle.dumps(solver))
    first, second = (each.solve(stiff(1.01 * ROOT), np.ones(N)) for each in (solver, twin))
    assert np.array_equal(first.history, second.history)


@pytest.mark.parametrize(
    ("known", "error", "words"),
    [
        ({"sparsity": np.eye(3)}, ValueError, r"sparsity has shape \(3, 3\)"),
        ({"sparsity": np.eye(N, k=1)}, ValueError, "Every matrix with this sparsity is singular"),
        ({"jacobian": BAND}, TypeError, "pass lambda x: matrix"),
        ({"jacobian": lambda x: np.eye(2)}, ValueError, "The result of jacobian has shape"),
        ({"sparsity": BAND, "linear_solver": lambda m: m}, TypeError, r"method solve\(b\)"),
        ({"scale": 0}, ValueError, "scale holds 0"),
        ({"scale": [1, 2]}, ValueError, "scale has shape"),
    ],
)
def test_bad_knowledge_names_its_cause(known, error, words):
    with pytest.raises(error, match=words):
        solved(**known)


def test_a_residual_of_another_length_is_told_of_least_squares():
    with pytest.raises(ValueError, match="least_squares"):
        mfn.root(lambda x: np.hstack([x, x]), 0, x0=np.ones(3))


@pytest.mark.parametrize("scattered", [False, True])
def test_it_keeps_up_with_an_expert_who_knows_the_same(scattered):
    job = heat.conduction(16, 16, count=8, scattered=scattered)
    expert, told, untold = (jobs.measure(job, way) for way in ("expert", "told", "untold"))
    assert told.answers == pytest.approx(expert.answers, rel=1e-5)
    assert told.evaluations <= 1.2 * expert.evaluations
    assert untold.evaluations <= 1.5 * expert.evaluations + 40


@pytest.mark.parametrize("make", [heat.fold, flows.cavity])
def test_last_bits_that_differ_from_call_to_call_are_not_taken_for_couplings(make):
    job = make(count=1)
    random = np.random.default_rng(0)
    ((context, y),) = job.cases()

    def solve(noise):
        def residual(points):
            points = points * (1 + noise * random.normal(size=points.shape))
            return np.array([job.residual(x, context) for x in points])

        return mfn.root(residual, y + np.zeros_like(job.x0), x0=job.x0)

    exact = solve(0)
    for _ in range(3):
        solution = solve(1e-16)
        assert solution.x == pytest.approx(exact.x, abs=1e-6)
        assert solution.evaluations <= 1.2 * exact.evaluations


@pytest.mark.parametrize(
    "until", [lambda x, r: abs(r).max(), lambda x, r: r < 1, lambda x, r: None]
)
@pytest.mark.parametrize("y", [np.ones(2), torch.ones(2)], ids=["numpy", "torch"])
def test_a_test_that_gives_no_single_truth_value_is_an_error(until, y):
    with pytest.raises(TypeError, match="one True or False"):
        mfn.Solver(lambda x: x + x**3).solve(y, until=until)
