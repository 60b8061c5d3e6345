"""Programs whose Jacobian is full, and whose step still costs time in proportion to n."""

import copy
import pickle
import random

import pytest
import torch
from helpers import randn
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import F64, assert_right_steps, laplacian, stepper, structures
from torch.nn import functional as F
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.tracing.graph import planner

N = 48
MATRIX = 1.4 * torch.eye(N, dtype=F64) - torch.ones(N - 1, dtype=F64).diag(1) / 4
MATRIX += torch.ones(N - 1, dtype=F64).diag(-1) / 5
LU = torch.linalg.lu_factor(MATRIX)
BAND = mfn.Band.from_dense(MATRIX)
RING = mfn.Band(BAND.data + 0.1, 1, 1, periodic=True)
IMPLICIT = mfn.FunctionLayer(lambda v: v - 0.2 * F.pad(v.sinh(), (1, 1)).diff(2), 1, 1)
SHAPES = torch.linspace(0, 3, 2 * N, dtype=F64).view(2, N).cos() / 7


@pytest.fixture
def no_full_factors(monkeypatch, request):
    """The planner prefers one at a size that is small enough for dense autograd to check."""
    monkeypatch.setattr(planner, "_SMALL", 0)
    monkeypatch.setattr(planner, "_NARROW", 4)
    monkeypatch.setattr(planner, "_CALL", 0)
    monkeypatch.setattr(planner, "_GMRES_CALLS", 0)
    if "mass matrix" not in request.node.name:
        monkeypatch.setattr(planner, "_GMRES", 0)


def varying_band(u):
    data = BAND.data + torch.stack([0.1 * u.sin(), 0.1 * u**2, 0 * u.detach()])
    return mfn.Band(data, 1, 1).solve(u)


def constrained(x):
    """The first block is singular: the unknown source must make the mean zero."""
    u, source = x[:-1], x[-1]
    flux = F.pad(u.diff() + 0.1 * u.diff() ** 3, (1, 1))
    return torch.cat([flux.diff() + source, u.mean()[None]])


def periodic_orbit(x):
    u, period = x[:-1], x[-1]
    for _ in range(6):
        u = 0.9 * u + (0.1 + 0.02 * period) * laplacian(u.sin())
    return torch.cat([x[:-1] - u, (period + x[0])[None]])


def shooting(x):
    u = stepper(x, 8)
    return torch.cat([3 * x[: N // 2] - u[: N // 2], u[N // 2 :].sinh()])


# Each with words that its plan must hold.
PROGRAMS = {
    "solve": (lambda u: torch.linalg.solve(MATRIX, u.sinh()), "inverse of banded 1/1"),
    "from the right": (lambda u: torch.linalg.solve(MATRIX, u[None], left=False)[0], "inverse"),
    "band": (lambda u: BAND.lu().solve(BAND.mT.solve(u).sinh()), "inverse of banded"),
    "ring": (lambda u: RING.solve(u), "inverse of periodic"),
    "scipy": (lambda u: mfn.solve_banded((1, 1), BAND.data, u), "inverse of banded"),
    "cholesky": (lambda u: u[:, None].cholesky_solve(MATRIX.tril())[:, 0], "inverse of lower"),
    "lu": (lambda u: torch.linalg.lu_solve(*LU, u[:, None])[:, 0], "inverse of lower"),
    "varying": (lambda u: torch.linalg.solve(MATRIX + (u**2 / 9).diag(), u), "1/1, times diag"),
    "varying band": (varying_band, "inverse of banded 1/1, times"),
    "mass matrix": (lambda u: u + 0.1 * BAND.solve(laplacian(u.sin())), "extended to 96"),
    "invert": (lambda u: mfn.invert(IMPLICIT, u.sinh(), u.sinh()).x, ""),
    "inverse layer": (lambda u: mfn.Inverse(IMPLICIT)(2 * u), "inverse of a model"),
    "mean": (lambda u: u + 0.1 * (laplacian(u) + (u**3).mean()), "extended to 144"),
    "low rank": (lambda u: stepper(u, 1) + SHAPES.T @ (SHAPES @ u).tanh(), "extended"),
    "constraint": (constrained, "extended"),
    "fixed point": (lambda x: 2 * x - stepper(x, 14), "GMRES through 14 factors"),
    "implicit period": (lambda x: x - 0.5 * BAND.solve(BAND.solve(x.sin() + x).sinh()), "GMRES"),
    "orbit": (periodic_orbit, "GMRES"),
    "shooting": (shooting, "GMRES"),
}  # fmt: skip


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_full_jacobian_keeps_its_structure_and_gives_the_step_of_dense_autograd(
    name, no_full_factors
):
    program, words = PROGRAMS[name]
    model, x = mfn.trace(program, torch.zeros(N, dtype=F64)), 0.3 * randn(3, N)
    assert words in " ".join(structures(model))
    assert not words or "dense" not in model.explain()
    assert_right_steps(model, program, x)
    with torch.no_grad():
        dense, jacobian = mfn.testing.dense_jacobian(program, x), model.linearize(x)[1]
        assert_close(jacobian.to_dense().expand_as(dense), dense)
        assert_close(jacobian.mT.to_dense().expand_as(dense), dense.mT)
        assert_close(jacobian.lu().mT.solve(x), torch.linalg.solve(dense.mT, x))
        assert_close([part.expand(3) for part in jacobian.slogdet()], dense.slogdet())
        assert model.linearize(x[:0])[1].solve(x[:0]).shape == (0, N)
        y = model(x)
    y[1, 0] = torch.nan
    found = mfn.invert(copy.deepcopy(model), y.requires_grad_(), 1.05 * x, check=False)
    assert found.converged.tolist() == [True, False, True]
    assert_close(found.x[::2], x[::2])
    (grad,) = torch.autograd.grad(found.x[::2].square().sum(), y)
    assert_close((grad[::2, None] @ dense[::2])[:, 0], 2 * x[::2])


@pytest.mark.usefixtures("no_full_factors")
@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_random_programs_of_solves_sums_and_bypasses_give_right_steps(seed):
    def program(x):
        draw, u = random.Random(seed), x
        parts = [
            lambda u: stepper(u, 2),
            lambda u: RING.solve(u),
            lambda u: u + 0.2 * BAND.solve(u.sin()),
            lambda u: u + 0.1 * u[draw.randrange(N)].sin() * u.roll(1).cos(),
            lambda u: u * (1 + 0.01 * (u * u.flip(0)).sum()),
            lambda u: BAND.solve(u.flip(0)).flip(0),
            varying_band,
        ]
        for part in draw.choices(parts, k=draw.randint(1, 4)):
            u = part(u)
        return 4 * x - u if draw.random() < 0.4 else u

    assert_right_steps(mfn.trace(program, randn(N)), program, 0.3 * randn(2, N))


@pytest.mark.parametrize("name", ["solve", "mean", "fixed point", "inverse layer"])
def test_weights_and_a_context_have_their_gradients_through_each_new_factor(name, no_full_factors):
    weight = torch.nn.Parameter(1 + randn(N) / 9)
    inner = mfn.Chain(mfn.BandedLayer()).double()

    def program(u, rate):
        if name == "solve":
            return torch.linalg.solve(MATRIX + (weight * rate).diag(), u)
        if name == "inverse layer":
            return mfn.invert(inner, u * rate).x
        if name == "mean":
            return u + 0.1 * (weight * u).sin().mean() * rate
        return 3 * u - stepper(stepper(u) * weight * rate)

    model = mfn.trace(program, randn(N) / 3, context=torch.ones(1, dtype=F64))
    weights = [*inner.parameters()] if name == "inverse layer" else [weight]
    assert set(model.parameters()) == set(weights)
    x, rates = randn(2, N) / 3, (1 + randn(2, 1) / 9).requires_grad_()
    y = (values := torch.stack([*map(program, x, rates)])).detach().requires_grad_()
    found = mfn.invert(model, y, x + 0.01, context=rates).x
    grads = torch.autograd.grad(found.square().sum(), [y, rates, *weights])
    assert_close(grads[1:], torch.autograd.grad(values, [rates, *weights], -grads[0]))
    assert_close(pickle.loads(pickle.dumps(model))(x, rates), y)


def test_implicit_diffusion_runs_in_one_kernel(monkeypatch, no_full_factors):
    def program(u):
        for _ in range(5):
            u = BAND.solve(u - 0.01 * u**3)
        return u

    model, x = mfn.trace(program, randn(N)), randn(3, N)
    assert_right_steps(model, program, x)
    y = program(x)
    monkeypatch.setattr(mfn.Band, "_solve", None)
    assert_close(mfn.invert(model, y).x, x)


@pytest.mark.parametrize("name", ["mean", "constraint", "orbit", "implicit step"])
def test_at_a_real_size_the_planner_as_it_ships_forms_no_full_factor(name):
    n = 1500
    band = mfn.Band(BAND.data[:, 1:2].expand(3, n), 1, 1)
    program = PROGRAMS[name][0] if name in PROGRAMS else lambda u: band.solve(u + 0.1 * u**3)
    x, y = 0.3 * randn(2, n)
    model = mfn.trace(program, x)
    assert "dense" not in model.explain()
    step = mfn.newton_step(model, x, y)
    image = torch.autograd.functional.jvp(program, x, step)[1]
    assert_close(image, y - program(x), rtol=0, atol=1e-9 * step.abs().max())


def test_a_bypass_over_a_few_steps_is_formed_as_a_band():
    assert "GMRES" not in mfn.trace(lambda x: 2 * x - stepper(x, 16), randn(1024)).explain()
    assert "GMRES" in mfn.trace(lambda x: 2 * x - stepper(x, 60), randn(1024)).explain()


def test_a_matrix_on_which_gmres_is_slow_is_formed_after_all(no_full_factors):
    def program(x):
        return x - 0.999 * stepper(x.roll(1), 3).roll(1)

    model = mfn.trace(program, randn(300) / 9)
    assert "GMRES" in model.explain()
    model[0]._steps = 3
    assert_right_steps(model, program, randn(1, 300) / 9)


def test_a_state_dict_from_a_plan_with_other_merges_loads(no_full_factors):
    first, second = (torch.nn.Parameter(1 + randn(N) / 9) for _ in range(2))

    def program(u):
        return BAND.solve(stepper(first * u, 1)) * second + 0.1

    saved = copy.deepcopy(mfn.trace(program, randn(N), strategy="accumulate").state_dict())
    model, expected = mfn.trace(program, randn(N)), program(x := randn(N)).detach()
    assert saved.keys() != model.state_dict().keys()
    first.data.zero_(), second.data.zero_()
    model.load_state_dict(saved)
    assert_close(model(x), expected)


def test_an_inverted_model_may_not_close_over_x():
    def program(u):
        return mfn.invert(mfn.FunctionLayer(lambda v: v.sinh() - u, 0, 0), torch.zeros_like(u)).x

    with pytest.raises(mfn.TraceError, match="closes over values that depend on x"):
        mfn.trace(program, randn(N))
