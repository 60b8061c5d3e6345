"""Local laws: their layers against dense autograd, and what a solver gains by fitting them."""

import numpy as np
import pytest
import torch
from helpers import randn
from torch.testing import assert_close

import torch_mfn as mfn
from benchmarks import jobs
from torch_mfn.layers.flow import Flow
from torch_mfn.layers.learned import QuasilinearLayer
from torch_mfn.layers.learned.edges import Edges
from training import fields, steppers, sweeps


@pytest.mark.parametrize(
    "domain",
    [mfn.Grid(3, 4, channels=2, periodic=(True, False)), fields.membrane(20).domain],
    ids=["grid", "graph"],
)
def test_a_law_and_its_flow_have_autograds_jacobian_and_survive_a_file(domain, tmp_path):
    law = QuasilinearLayer.on(Edges(domain), True, 1)
    with torch.no_grad():
        for tensor in (law.weight, law.medium, law.features):
            tensor.normal_(0, 0.02)
        law.medium.diagonal()[-domain.sites :] += 1
    x, context = 0.3 * randn(2, domain.n), randn(2, 1)
    for layer in (law, Flow(law, 2)):
        mfn.testing.check_layer(layer, x, context=context)
        mfn.save(layer, tmp_path / "law")
        assert_close(mfn.load(tmp_path / "law")(x, context), layer(x, context))


@pytest.mark.parametrize(
    "problem",
    [steppers.drift(24), steppers.species(16), steppers.front(8, 3), steppers.mesh(400)],
    ids=["varying", "two species", "cube", "mesh"],
)
def test_a_stepper_is_learned_as_it_is_solved(problem):
    solver = mfn.Solver(problem.residual, domain=problem.domain, steps=200)
    for truth in problem.draw(3, np.random.default_rng(0)):
        y = problem.residual(truth[None])[0]
        assert solver.solve(y, y).x == pytest.approx(truth, abs=1e-5)
    first, _, last = solver.log
    assert last.jacobian == "surrogate"
    assert first.evaluations <= 30
    assert last.evaluations <= 12


def test_a_grid_is_found_in_flat_vectors_and_its_law_is_fitted_on_patches():
    problem = steppers.front(80)
    (truth,) = problem.draw(1, np.random.default_rng(0))

    def flat(x):
        return problem.residual(x.reshape(-1, 80, 80)).reshape(x.shape)

    y = flat(truth.ravel())
    solution = mfn.Solver(flat, steps=40).solve(y, y)
    assert solution.x == pytest.approx(truth.ravel(), abs=1e-5)
    assert solution.evaluations <= 30


def test_a_mesh_is_learned_though_the_start_is_far_smaller_than_the_solutions():
    sweep = sweeps.Sweep(sweeps.load("membrane", nodes=200), 0, 10)
    # A solve takes 40 to 80 evaluations with no law, and about 8 with one.
    assert np.median(sweep.by_solver(steps=200)["costs"][-3:]) < 25


def test_training_does_no_harm_where_no_law_helps():
    job = jobs.heat.fold(9, 8)
    untrained = jobs.measure(job, "told")
    assert jobs.measure(job, "trained").evaluations <= 1.05 * untrained.evaluations + 8


def test_a_law_that_no_longer_holds_gives_way_to_a_kept_jacobian():
    def residual(u):
        return stiffness * (2.2 * u - np.roll(u, 1, -1) - np.roll(u, -1, -1)) + u**3

    random, stiffness = np.random.default_rng(0), np.ones(100)
    ring = sum(np.roll(np.eye(100), shift, 1) for shift in (-1, 0, 1))
    solver = mfn.Solver(residual, sparsity=ring, steps=30)
    for x in random.normal(size=(4, 100)):
        solver.solve(residual(x), 0 * x)
    assert solver.log[-1].jacobian == "surrogate"

    stiffness = 10 ** random.uniform(-1, 2, 100)
    for change, error in 1e-3 * random.normal(size=(6, 2, 100)):
        solution = solver.solve(residual(x + change), x + error)
    # A solve that begins under the law takes a dozen.
    assert solution.evaluations <= 8


def test_the_probes_of_training_stay_near_the_data():
    def residual(x):
        seen.append((x.min(), x.max()))
        return problem.residual(1e3 * (x - 5))

    problem, seen = steppers.front(12), []
    y = problem.residual(problem.draw(1, np.random.default_rng(0)))[0]
    mfn.Solver(residual, domain=problem.domain, scale=1e-3, steps=12).solve(y, 5 + y / 1e3)
    assert abs(np.array(seen) - 5).max() < 0.05
