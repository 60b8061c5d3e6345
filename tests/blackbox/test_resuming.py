"""A killed run of a `Solver` goes on from its checkpoint."""

import numpy as np
import pytest

import torch_mfn as mfn
from training import sweeps

PROBLEM = sweeps.load("plate", size=12)
TARGETS = PROBLEM.residual(PROBLEM.draw(8, np.random.default_rng(0)))


class KilledError(Exception):
    pass


def run(folder, seen, most=np.inf, gain=1.0):
    def residual(x):
        if len(seen) + len(x) > most:
            raise KilledError
        seen.extend(row.tobytes() for row in x)
        return gain * PROBLEM.residual(x)

    solver = mfn.Solver(residual, steps=40, checkpoint=folder)
    return np.array([solver.solve(y).x for y in TARGETS]), solver


def test_however_often_it_is_killed_it_repeats_only_one_call_for_each_answer(tmp_path):
    whole, seen = [], []
    expected, reference = run(None, whole)
    assert reference.surrogate.report
    stops = [5, len(whole) // 3, len(whole) * 2 // 3, len(whole) - 4]
    for most in stops:
        with pytest.raises(KilledError):
            run(tmp_path, seen, most)
    found, solver = run(tmp_path, seen)
    assert np.array_equal(found, expected)
    assert solver.evaluations == len(whole)
    assert set(seen) == set(whole)
    assert len(seen) <= len(whole) + len(stops) * len(TARGETS)


def test_a_residual_that_has_changed_is_not_answered_from_the_checkpoint(tmp_path):
    run(tmp_path, [])
    with pytest.warns(UserWarning, match="starts afresh"):
        found, _ = run(tmp_path, [], gain=1.1)
    assert 1.1 * PROBLEM.residual(found) == pytest.approx(TARGETS, rel=1e-5)


def test_a_damaged_checkpoint_is_named(tmp_path):
    (tmp_path / "solver.json").write_text("{")
    with pytest.raises(ValueError, match=r"solver\.json is damaged"):
        mfn.Solver(np.sinh, checkpoint=tmp_path)


@pytest.mark.filterwarnings("ignore:The residual no longer gives")
def test_a_change_in_one_small_equation_or_in_a_later_solve_is_noticed(tmp_path):
    def residual(x):
        return np.stack([1e5 * (x[:, 0] + 0.1 * x[:, 0] ** 3), 1e-3 * rate * x[:, 1]], 1)

    for rates in ([1, 2, 3], [1, 5, 9]):
        solver = mfn.Solver(residual, checkpoint=tmp_path)
        for rate in rates:
            assert solver.solve([1.1e5, 1e-3], [0.5, 0.5]).x == pytest.approx([1, 1 / rate])


def test_a_last_bit_that_varies_between_runs_does_not_lose_the_checkpoint(tmp_path):
    def residual(x, load):
        calls[-1] += len(x)
        return (x + x**3) * (1 + 2e-16 * bits.integers(-1, 2, x.shape)) - load

    calls = []
    for seed in range(2):
        bits, solver = np.random.default_rng(seed), mfn.Solver(residual, checkpoint=tmp_path)
        calls.append(0)
        for load in np.random.default_rng(0).normal(size=(4, 12)):
            solver.solve(0, np.zeros(12), context=load)
    assert calls[1] == 4 < calls[0] / 8


@pytest.mark.filterwarnings("ignore:.*licence")
def test_calls_on_which_a_simulator_raised_are_made_again(tmp_path):
    def function(u):
        if is_down and found:
            raise OSError("The licence server is down.")
        return u + u**3

    for is_down in (True, False):
        solver, found = mfn.Solver(mfn.Simulator(function), checkpoint=tmp_path), []
        for y in ([1.0, 2.0], [3.0, 4.0]):
            found.append(solver.solve(y, check=False).converged)
        assert found == [True, not is_down]


def spring(stiffness):
    """Whatever its stiffness, it has the same value at the usual start, which is zero."""
    return lambda x, load=0: x + stiffness * x**3 - load


@pytest.mark.parametrize("has_checkpoint", [False, True])
@pytest.mark.filterwarnings("ignore:The residual no longer gives")
def test_a_cache_does_not_answer_for_a_function_that_has_changed(has_checkpoint, tmp_path):
    y = np.array([[2.0, 10.0], [10.0, 30.0]])

    def solve(stiffness, verify=True):
        simulator = mfn.Simulator(spring(stiffness), cache=tmp_path / "cache", verify=verify)
        solver = mfn.Solver(simulator, checkpoint=tmp_path / "run" if has_checkpoint else None)
        return solver.solve(y).x, simulator.evaluations

    x, _ = solve(1)
    assert x == pytest.approx(np.array([[1, 2], [2, 3]]), rel=1e-5)
    again, calls = solve(1)
    assert np.array_equal(again, x)
    assert calls <= 1 + len(y)
    assert solve(1, verify=False)[1] == 0
    with pytest.raises(ValueError, match="no longer gives"):
        solve(2)


def test_a_branch_is_not_taken_from_the_files_of_another_function(tmp_path):
    def follow(stiffness, cache=None, checkpoint=None):
        simulator = mfn.Simulator(spring(stiffness), cache=cache)
        branch = mfn.Solver(simulator, checkpoint=checkpoint).follow(np.zeros(1), start=0, stop=2)
        assert branch.parameter[-1] == 2
        assert spring(stiffness)(branch.x[:, 0]) == pytest.approx(branch.parameter, abs=1e-6)
        return simulator.evaluations

    for files in ({"cache": tmp_path / "cache"}, {"checkpoint": tmp_path / "run"}):
        first = follow(1, **files)
        assert follow(1, **files) < first / 2
    with pytest.raises(ValueError, match="no longer gives"):
        follow(2, cache=tmp_path / "cache")
    with pytest.warns(UserWarning, match="starts afresh"):
        follow(2, checkpoint=tmp_path / "run")
