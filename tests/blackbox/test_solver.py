"""What a run of targets costs a `Solver`, beside the rivals, and what it learns on the way."""

import pickle
from functools import partial

import numpy as np
import pytest
import torch

import torch_mfn as mfn
from training import fields, rivals, stepping, sweeps


def best_rival(sweep):
    return min(sum(sweep.by_rival(variant)["costs"]) for variant in rivals.VARIANTS[:2])


def bratu(u, load):
    wide = np.pad(u, ((0, 0), (1, 1)))
    return np.diff(wide, 2) + load * np.exp(u) / (u.shape[1] + 1) ** 2


@pytest.mark.parametrize("name", ["radiation", "wall", "conduction", "reactor"])
def test_with_no_training_it_keeps_up_with_the_best_rival(name):
    sweep = sweeps.Sweep(sweeps.load(name), 2, 12)
    assert sum(sweep.by_solver(seconds=0)["costs"]) <= 1.25 * best_rival(sweep)


def test_a_jacobian_that_gives_no_descent_far_from_its_point_is_soon_measured_again():
    sweep = sweeps.Sweep(sweeps.load("burgers"), 7, 1)
    assert sweep.by_solver(seconds=0)["costs"][0] <= best_rival(sweep)


def test_it_trains_on_its_own_solutions_and_then_needs_a_handful(tmp_path):
    sweep, kept = sweeps.Sweep(sweeps.load("plate", size=12), 0, 12), []
    costs = sweep.by_solver(steps=200, each=lambda solver, _: kept.append(solver))["costs"]
    assert np.median(costs[5:]) <= 6
    assert sum(costs) < 0.7 * best_rival(sweep)

    mfn.save(kept[0].surrogate, tmp_path / "model.safetensors")
    again = sweep.by_solver(surrogate=mfn.load(tmp_path / "model.safetensors"), seconds=0)
    assert np.median(again["costs"]) <= 6


def test_by_default_it_trains_only_if_the_residual_is_slow():
    sweep = sweeps.Sweep(sweeps.load("plate", size=8), 0, 6)
    for delay, trains in ((1e-4, False), (1.0, True)):
        kept = []
        sweep.by_solver(delay, lambda solver, _, kept=kept: kept.append(solver.surrogate))
        assert bool(getattr(kept[-1], "report", None)) == trains


def test_a_surrogate_that_misleads_is_soon_dropped():
    sweep = sweeps.Sweep(sweeps.load("wall"), 0, 12)
    misleading = mfn.FunctionLayer(lambda x: -x, 0, 0)
    costs = sweep.by_solver(surrogate=misleading, seconds=0)["costs"]
    assert max(costs) < np.inf
    assert np.median(costs[4:]) <= 1.5 * np.median(sweep.by_solver(seconds=0)["costs"][4:])


@pytest.mark.parametrize("last_bits", [0, 1, -2])
def test_a_sweep_with_a_target_of_zero_starts_from_its_earlier_solutions(last_bits):
    solver, zero = mfn.Solver(bratu, seconds=0), np.zeros(199)
    loads = np.linspace(1, 3.5, 51) * (1 + last_bits * 2.0**-52)
    found = [solver.solve(zero, context=load) for load in loads]
    # These are from the closed form of the continuous problem.
    assert found[0].x[99] == pytest.approx(0.1405392144, abs=1e-5)
    assert found[-1].x[99] == pytest.approx(1.0851589478, abs=1e-3)
    assert np.median([solution.evaluations for solution in found]) <= 6
    with pytest.raises(mfn.ConvergenceError), np.errstate(over="ignore"):
        solver.solve(zero, context=3.6)
    assert solver.solve(zero, zero, context=1, warm_start=False).x == pytest.approx(found[0].x)


def test_implicit_steps_take_a_few_evaluations_each_and_agree_with_newtons_method():
    states, costs = stepping.by_solver(steps=40)
    start, residual = stepping.start(), stepping.residual
    exact = torch.tensor(start)
    for _ in range(40):
        exact = mfn.invert(mfn.FunctionLayer(partial(residual, xp=torch), 1, 1), exact).x
    assert states[-1] == pytest.approx(exact.numpy(), abs=1e-6)
    assert np.median(costs) <= 7


def test_it_trains_again_when_the_targets_drift_away():
    problem, random = sweeps.load("plate", size=8), np.random.default_rng(0)
    solver, models, costs = mfn.Solver(problem.residual, steps=400), [], []
    for shift in [0.0] * 10 + [2.5] * 20:
        truth = 0.7 * problem.draw(1, random) + shift
        solution = solver.solve(problem.residual(truth)[0])
        assert solution.x == pytest.approx(truth[0], abs=1e-5)
        models.append(solver.surrogate)
        costs.append(solution.evaluations)
    assert models[9].report
    assert models[9] is not models[-1]
    assert np.median(costs[-5:]) <= 8


@pytest.mark.parametrize("problem", [fields.plate(8), fields.spots(8), fields.membrane(60)])
def test_with_a_domain_samples_have_its_shape_and_a_batch_learns_as_it_goes(problem):
    truth = problem.draw(12, np.random.default_rng(0))
    y = problem.residual(truth).reshape(3, 4, *problem.domain.shape)
    solver = mfn.Solver(problem.residual, domain=problem.domain, steps=30)
    solution = solver.solve(y, truth.mean(0))
    assert solution.x.reshape(truth.shape) == pytest.approx(truth, abs=1e-5)
    assert solution.evaluations.shape == (3, 4)
    assert solution.evaluations.sum() == solver.evaluations
    if solver.surrogate is not None:
        assert solver.surrogate(torch.tensor(truth)).shape == truth.shape


def test_its_memory_is_bounded():
    solver, random, sizes = mfn.Solver(np.sinh, seconds=0), np.random.default_rng(0), []
    for _ in range(2):
        solver.solve(random.normal(size=(1000, 4)))
        sizes.append(len(pickle.dumps(solver)))
    assert sizes[1] <= 1.1 * sizes[0]


def test_the_bar_shows_targets_and_evaluations(capsys, monkeypatch):
    monkeypatch.setattr("torch_mfn.blackbox.solver._QUIET_SECONDS", 0)
    solver = mfn.Solver(np.sinh)
    solver.solve(np.ones((3, 2)))
    solver._bar.close()
    assert f"3 targets, {solver.evaluations} evaluations" in capsys.readouterr().err
