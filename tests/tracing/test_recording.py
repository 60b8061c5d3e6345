"""Ways of writing a program that the tracer must follow exactly, or else refuse."""

import copy

import pytest
import torch
from helpers import randn
from programs import F64, assert_right_steps, stepper
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.tracing.graph import slicing

KNOTS = torch.linspace(-40, 40, 81, dtype=F64)
TABLE = KNOTS + 0.3 * KNOTS.sin()
WEIGHT = nn.Parameter(torch.eye(12, dtype=F64) + torch.arange(144).view(12, 12).cos() / 9)


class Running(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, scale):
        ctx.scale = scale
        return torch.from_numpy(scale * x.detach().numpy().cumsum())

    @staticmethod
    def backward(ctx, grad):
        return ctx.scale * grad.flip(0).cumsum(0).flip(0), None


running = Running.apply


def masked(x):
    y, outside = x.clone(), x.abs() > 0.5
    y[outside] = x[outside].sign() * (x[outside].abs() - 0.25).sqrt()
    y[x > 1] += 0.5 * KNOTS[:12][x > 1].cos().abs() * x[x > 1]
    return y


def masked_rows(x):
    u = x.view(4, 3).clone()
    chosen = u[:, 0] > 0
    u[chosen] = u[chosen] + 0.1 * u[chosen, :].softmax(1)
    u[:, u[0] < 0] *= 2
    return u.flatten()


def interpolated(x):
    k = (torch.searchsorted(KNOTS, x.detach()) - 1).clamp(0, 79)
    return torch.lerp(TABLE[k], TABLE[k + 1], x - KNOTS.index_select(0, k))


def coupling(x):
    a, b = x.chunk(2)
    slopes = 2 + (a[:, None] * KNOTS[39:43]).sin()
    return torch.cat([a, b * slopes.gather(1, b.floor().long().clamp(0, 3)[:, None])[:, 0]])


def small_solves(x):
    u = x.view(4, 3)
    swap = torch.eye(3, dtype=F64).roll(1, 0)
    return torch.linalg.solve(swap + 0.1 * (u[:, :, None] * u[:, None]).sin(), u).flatten()


def force(u):
    with torch.enable_grad():
        v = u.detach().requires_grad_()
        (grad,) = torch.autograd.grad(F.pad(v, (1, 1)).diff().pow(4).sum(), v)
    return u + 0.02 * grad


def force_by_formula(u):
    return u - 0.08 * (F.pad(u, (1, 1)).diff() ** 3).diff()


def spectral(u):
    k = torch.arange(7, dtype=F64)
    spectrum = torch.fft.rfft(u) * torch.exp(-0.01 * k**2 + 0.2j * k)
    spectrum -= 0.01j * k * torch.fft.rfft(u**2)
    spectrum[-1] = spectrum[-1].real + 0.1 * spectrum[1].conj().imag + spectrum[2].clone().abs() / 9
    return torch.fft.irfft(spectrum / (1 + 0.1j * spectrum.conj().mean()))


def spectral_grid(x):
    damping = 1 / (1 + KNOTS[40:52].view(3, 4) / 9)
    return torch.fft.ifft2(torch.fft.fft2(x.view(3, 4).sinh()) * damping).real.flatten()


def on_weights(x):
    q, scale = torch.linalg.qr(WEIGHT)[0], torch.linalg.svdvals(WEIGHT).sort().values
    return torch.linalg.solve(torch.matrix_exp(WEIGHT / 9), q @ x * scale)


PROGRAMS = [masked, masked_rows, interpolated, coupling, small_solves, spectral, spectral_grid]
PROGRAMS += [on_weights, lambda x: running(running(x.sinh(), 0.5), 0.25)]


@pytest.mark.parametrize("program", PROGRAMS)
@pytest.mark.parametrize("example", [0.0, 1.0])
def test_it_is_right_away_from_its_example(program, example):
    assert_right_steps(mfn.trace(program, example * randn(12) + 0.1), program, randn(3, 12))
    assert "forward" in vars(Running)


@pytest.mark.parametrize(
    ("program", "same"),
    [(force, force_by_formula), (lambda u: u + copy.deepcopy(u) ** 3, lambda u: u + u**3)],
)
def test_values_that_leave_autograd_are_still_followed(program, same):
    assert_right_steps(mfn.trace(program, torch.zeros(12, dtype=F64)), same, randn(2, 12))


def test_operations_on_weights_follow_training():
    model, x = mfn.trace(on_weights, randn(12)), randn(12)
    grads = (torch.autograd.grad(f(x).square().sum(), WEIGHT) for f in (model, on_weights))
    assert_close(*grads)


def test_an_index_out_of_range_spoils_only_its_sample():
    model = mfn.trace(lambda x: x + TABLE[x.long()], randn(4))
    x = torch.tensor([[-2.0] * 4, [99.0] * 4], dtype=F64)
    assert model(x)[1].isnan().all()
    assert_close(model(x)[0], TABLE[-2] + x[0])


@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: mfn.Chain(m, mfn.Chain(m))])
def test_a_solution_beyond_the_points_that_were_checked_is_checked_too(wrap):
    calls = []

    def program(x):
        calls.append(0)
        return x + ("e+1" in str(x))

    model = wrap(mfn.trace(program, randn(4)))
    before = len(calls)
    mfn.invert(model, randn(50, 4))
    assert len(calls) == before
    with pytest.raises(mfn.TraceError, match="At a solution the program and its trace disagree"):
        mfn.invert(model, torch.full((4,), 1e12, dtype=F64))


def test_a_constant_that_is_changed_after_tracing_keeps_its_old_value():
    scale = torch.ones(4, dtype=F64)
    model = mfn.trace(lambda x: scale * x, randn(4))
    scale *= 2
    assert_close(mfn.invert(model, 1e6 * scale).x, 1e6 * scale)


def test_a_program_in_mixed_precision_and_a_chaotic_one_are_not_refused():
    def chaotic(x):
        for _ in range(60):
            x = 3.9 * x * (1 - x) + 1e-3 * x.roll(1).mean()
        return x

    for program in (chaotic, lambda x: x + (0.1 * x.float()).sin()):
        x = 0.5 + randn(6) / 9
        assert mfn.trace(program, x)(x).isfinite().all()


def test_the_turns_of_a_loop_are_sliced_once(monkeypatch):
    calls, between = [], slicing.between
    monkeypatch.setattr(slicing, "between", lambda *given: calls.append(0) or between(*given))
    assert len(mfn.trace(lambda u: stepper(u, 40), randn(100) / 9)) == 40
    assert len(calls) <= 2
