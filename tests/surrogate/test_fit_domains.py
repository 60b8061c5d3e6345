"""Fitting on grids and graphs, and solving with samples in their own shape."""

import numpy as np
import pytest
import torch
from helpers import randn
from torch.testing import assert_close

import torch_mfn as mfn
from training import fields


def fit(*arguments, steps=40, **options):
    return mfn.fit(*arguments, steps=steps, progress=False, **options)


def drawn(problem, count, seed=0):
    return torch.tensor(problem.draw(count, np.random.default_rng(seed)))


def stepper(u):
    """Two species on a torus, for a few explicit steps."""
    for _ in range(4):
        around = sum(u.roll(shift, axis) for shift in (-1, 1) for axis in (1, 2))
        u = u + 0.02 * (around - 4 * u) + 0.02 * (u.flip(-1) * u).tanh()
    return u


@pytest.fixture(scope="module")
def plate():
    problem = fields.plate(16)
    x = drawn(problem, 16)
    return problem, fit(x, problem.residual, domain=problem.domain, uniform=True, steps=60)


def test_a_stiff_stencil_is_learned_and_carried_to_a_larger_grid(plate):
    model = plate[1]
    assert model.report.evaluations == 4 * 16 + model.report.structure_evaluations < 100
    for size in (16, 40):
        x = drawn(problem := fields.plate(size), 4, 1) / 2
        solution = mfn.root(problem.residual, torch.tensor(problem.residual(x)), model)
        assert_close(solution.x, x, rtol=0, atol=1e-6)
        assert solution.evaluations.max() <= 10


def test_every_call_takes_samples_in_the_shape_of_the_domain(plate, tmp_path):
    problem, model = plate
    x = drawn(problem, 6, 1).view(2, 3, 16, 16) / 2
    y, flat = model(x).detach(), model[:]
    assert_close(y.flatten(2), flat(x.flatten(2)))
    assert_close(mfn.newton_step(model, x).flatten(2), mfn.newton_step(flat, x.flatten(2)))
    limits = {"bounds": (-1, torch.ones(16, 1)), "atol": torch.zeros(16, 16)}
    solution = mfn.invert(model, y.requires_grad_(), x[0, 0], **limits)
    assert_close((solution.x, mfn.Inverse(model)(y)), (x, x))
    assert solution.status.shape == mfn.condition(model, x).estimate.shape == (2, 3)
    assert torch.autograd.grad(solution.x.sum(), y)[0].shape == x.shape
    assert mfn.as_preconditioner(model, x[0, 0]).shape == (256, 256)

    simulator = mfn.Simulator(lambda u: problem.residual(u[None])[0], ndim=2)
    assert_close(mfn.root(simulator, simulator(x), model).x, x, rtol=0, atol=1e-6)
    mfn.save(model, tmp_path / "model")
    assert_close(mfn.load(tmp_path / "model")(x[..., :9]), model(x[..., :9]), rtol=0, atol=0)
    with pytest.raises(ValueError, match="a sample has"):
        mfn.invert(model, y, torch.zeros(256).double())


@pytest.mark.parametrize("layout", ["grid", "interleaved", "stacked"])
def test_a_time_stepper_with_two_species_is_learned_in_any_layout(layout):
    x, fresh = (randn(count, 14, 14, 2) / 2 + torch.tensor([0, 2]) for count in (16, 4))
    domain = mfn.Grid(14, 14, channels=2, periodic=True)
    into, back = {
        "grid": (lambda u: u, lambda u: u),
        "interleaved": (lambda u: u.flatten(1), lambda u: u.view(-1, 14, 14, 2)),
        "stacked": (
            lambda u: u.movedim(-1, 1).flatten(1),
            lambda u: u.view(-1, 2, 14, 14).movedim(1, -1),
        ),
    }[layout]
    residual = lambda u: into(stepper(back(u)))  # noqa: E731
    model = fit(into(x), residual, domain=domain if layout == "grid" else None, steps=30)
    solution = mfn.root(residual, residual(into(fresh)), model)
    assert_close(solution.x, into(fresh), rtol=0, atol=1e-6)
    assert model.report.structure.startswith(repr(domain))
    assert solution.evaluations.max() <= 10


def test_a_uniform_model_of_a_time_stepper_takes_any_grid():
    small, large = fields.front(16), fields.front(24)
    model = fit(drawn(small, 8) / 2, small.residual, domain=small.domain, uniform=True, steps=200)
    x = drawn(large, 2) / 2
    solution = mfn.root(large.residual, torch.tensor(large.residual(x)), model)
    assert_close(solution.x, x, rtol=0, atol=1e-6)
    assert solution.evaluations.max() <= 12


def test_a_network_with_two_kinds_of_unknowns_needs_a_few_evaluations():
    lines = torch.tensor(fields.membrane(30).domain._adjacency().toarray())
    lines = lines * (1 + 9 * torch.rand(30, 30))
    laplacian = ((lines + lines.mT).sum(1).diag() - lines - lines.mT).cdouble()

    def power(x):
        """Each bus is also tied to one that is held at a voltage of 1."""
        voltage = torch.polar(x[:, 30:], x[:, :30])
        current = (1 - 4j) * (voltage @ laplacian + 9 * (voltage - 1))
        return torch.view_as_real(voltage * current.conj()).mT.flatten(1)

    x, fresh = torch.cat([0.03 * randn(2, 32, 30), 1 + 0.003 * randn(2, 32, 30)], -1)
    assert mfn.root(power, power(fresh), fit(x, power, steps=5)).evaluations.median() <= 8


def test_a_graph_with_a_context_is_fitted_saved_and_solved(tmp_path):
    problem = fields.membrane(60)
    residual = lambda u, p: p * torch.tensor(problem.residual(u))  # noqa: E731
    x, known = drawn(problem, 36) / 3, 1 + torch.rand(36, 1).double()
    mfn.save(
        fit(x[4:], residual, domain=problem.domain, context=known[4:], steps=60), tmp_path / "m"
    )
    model = mfn.load(tmp_path / "m")
    assert repr(model.domain) == repr(problem.domain)
    assert (
        mfn.root(residual, residual(x[:4], known[:4]), model, context=known[:4]).evaluations.max()
        <= 10
    )


def test_measured_pairs_on_a_grid_are_fitted():
    x = randn(2, 40, 6, 7, 2)
    model = fit(x[0], stepper(x[0]), domain=mfn.Grid(6, 7, channels=2, periodic=True), steps=80)
    assert (mfn.invert(model, stepper(x[1])).x - x[1]).norm() < 0.05 * x[1].norm()


def test_a_fitted_model_is_never_worse_than_the_frozen_jacobian():
    matrix, x = randn(20, 20), randn(16, 20)
    residual = lambda x: x @ matrix.mT + 5  # noqa: E731
    model = fit(x, residual, steps=5)
    assert "frozen Jacobian" in model.report.architecture
    assert mfn.root(residual, residual(randn(1, 20)), model).evaluations <= 3


def test_fields_with_no_domain_draw_a_warning_that_names_it():
    with pytest.warns(UserWarning, match=r"24 samples.*domain=torch_mfn.Grid\(6, 8\)"):
        assert fit(randn(4, 6, 8), torch.sinh, steps=5)(randn(8)).shape == (8,)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"domain": mfn.Grid(8, 6)}, r"needs \(\.\.\., 8, 6\)"),
        ({"domain": (6, 8)}, "must be a torch_mfn.Grid"),
        ({"domain": mfn.Grid(6, 8), "channels": 2}, "channels is 2"),
        ({"domain": mfn.Grid(6, 8), "structure": "causal"}, "for a line"),
    ],
)
def test_a_domain_that_disagrees_is_refused_before_any_evaluation(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fit(randn(4, 6, 8), lambda x: 1 / 0, **options)
