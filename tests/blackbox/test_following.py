"""Branches and their folds, against published values and closed forms."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_mfn as mfn
from torch_mfn import Status


@np.errstate(over="ignore")
def bratu(u, load):
    return np.diff(np.pad(u, ((0, 0), (1, 1))), 2) * (u.shape[1] + 1) ** 2 + load * np.exp(u)


def test_bratus_branch_turns_at_its_fold_and_returns_on_the_upper_side():
    solver = mfn.Solver(bratu)
    branch = solver.follow(np.zeros(99), 1, 4)
    assert branch.status == Status.CONVERGED
    assert branch.folds == pytest.approx([3.5136479], abs=1e-6)
    assert branch.parameter[[0, -1]].tolist() == [1, 1]
    # This is the closed form of the continuous problem.
    assert branch.x[-1].max() == pytest.approx(4.0914672, abs=1e-3)
    assert abs(bratu(branch.x, branch.parameter[:, None])).max() < 1e-6
    assert branch.evaluations == solver.evaluations <= 600
    curve, dots = mfn.plot.branch(branch).axes[0].lines
    assert len(curve.get_xdata()) == len(branch.x)
    assert dots.get_xdata() == pytest.approx(branch.folds)


def test_a_large_sparse_system_is_bordered_through_the_users_linear_solver():
    def factorise(matrix):
        shapes.add(matrix.shape)
        return scipy.sparse.linalg.splu(matrix)

    shapes, pattern = set(), scipy.sparse.diags([1.0] * 3, [-1, 0, 1], (999, 999))
    solver = mfn.Solver(bratu, sparsity=pattern, linear_solver=factorise)
    assert solver.follow(np.zeros(999), 3, 4).folds == pytest.approx([3.513830719], abs=1e-5)
    assert shapes == {(999, 999)}


@settings(max_examples=10)
@given(st.floats(0.2, 2), st.floats(-4, 4), st.floats(-4, 4), st.sampled_from([1, -1]))
def test_an_s_shaped_curve_gives_both_folds_in_any_units(width, x_power, p_power, sign):
    x_unit, p_unit = 10**x_power, 10**p_power

    def curve(x, p):
        return (x / x_unit) ** 3 - 3 * width**2 * x / x_unit - p / p_unit

    end = sign * (1 + 3 * width**3) * p_unit
    branch = mfn.Solver(curve).follow([-3 * sign * x_unit], -end, end)
    assert branch.folds / p_unit == pytest.approx(2 * sign * width**3 * np.array([1, -1]), abs=1e-6)
    assert branch.parameter[-1] == end
    assert (sign * np.diff(branch.x[:, 0]) > 0).all()


def test_many_folds_a_kink_and_an_end_just_before_a_fold():
    wave = mfn.Solver(lambda x, p: x / 3 + np.sin(x) - p).follow([0.0], 0, 8)
    places = np.arccos(-1 / 3) * np.tile([1, -1], 4) + 2 * np.pi * (np.arange(1, 9) // 2)
    assert wave.folds == pytest.approx(places / 3 + np.sin(places), abs=1e-6)
    kink = mfn.Solver(lambda x, p: x + 3 * np.maximum(x - 1, 0) - p).follow([0.0], 0, 5)
    assert kink.x[-1] == pytest.approx([2])
    short = mfn.Solver(bratu).follow(np.zeros(99), 1, 3.5136)
    assert (short.parameter[-1], len(short.folds)) == (3.5136, 0)
    assert short.x[-1].max() < 1.186


def test_a_closed_curve_ends_and_tensors_give_tensors():
    branch = mfn.Solver(lambda x, p: x**2 + p**2).follow(torch.ones(1), 0, 2, y=1)
    assert branch.x[-1].item() == pytest.approx(-1, abs=1e-4)
    assert torch.allclose(branch.folds, torch.ones(1))


def test_the_fold_of_a_fixed_point():
    branch = mfn.Solver(lambda x, p: p * np.exp(x), fixed_point=True).follow([0.0], 0.3, 1)
    assert branch.folds == pytest.approx([1 / np.e], abs=1e-6)


@pytest.mark.parametrize(
    ("residual", "limit", "status", "end"),
    [
        (lambda x, p: np.where(p < 1, x - p, np.nan), None, Status.NON_FINITE, 1),
        (lambda x, p: x * (1 - p) - 1, None, Status.STALLED, 1),
        (lambda x, p: x**3 + x - p, 30, Status.STEP_LIMIT, None),
    ],
    ids=["failure", "pole", "limit"],
)
def test_a_run_that_cannot_go_on_returns_its_points_so_far(residual, limit, status, end):
    branch = mfn.Solver(residual).follow([1.0], 0, 2, max_evaluations=limit)
    assert branch.status == status
    assert abs(residual(branch.x, branch.parameter[:, None])).max() < 1e-6
    assert branch.evaluations <= (limit or 2000)
    assert end is None or branch.parameter[-1] == pytest.approx(end, abs=1e-4)


def test_with_no_first_solution_the_branch_is_empty_and_bad_arguments_are_named():
    solver = mfn.Solver(lambda x, p: x**2 + 1 + p)
    branch = solver.follow([1.0], 0, 1)
    assert branch.status != Status.CONVERGED
    assert branch.x.shape == (0, 1)
    with pytest.raises(ValueError, match="must be finite and differ"):
        solver.follow([1.0], 1, 1)
    with pytest.raises(ValueError, match="one start"):
        solver.follow(np.ones((2, 1)), 0, 1)


def test_a_solve_just_past_a_fold_fails_soon_and_says_so():
    solver = mfn.Solver(bratu)
    for load in (3.3, 3.4, 3.5):
        solver.solve(0, np.zeros(99), context=load)
    with pytest.raises(mfn.ConvergenceError, match="A fold is likely") as caught:
        solver.solve(0, np.zeros(99), context=3.52)
    assert caught.value.solution.evaluations < 250


def test_a_sweep_past_a_fold_still_finds_the_other_branch():
    solver = mfn.Solver(lambda x: x**3 - 3 * x)
    found = [solver.solve([y], [-2.0]).x[0] for y in (1.0, 1.5, 1.9, 2.1)]
    assert found[-2] < -1
    assert found[-1] > 2
