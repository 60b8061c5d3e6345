"""Derivatives of a black box's solutions, against dense autograd of the same function."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from torch.autograd.functional import jacobian
from torch.nn.functional import pad
from torch.testing import assert_close

import torch_mfn as mfn


def rod(u, p):
    return -pad(u, (1, 1)).diff(2) * 400 * p[..., :1] + (p[..., 1:] * u).sinh()


def dense(u, p):
    return rod(u, p) + 30 * u.mean(-1, True) * u.flip(-1)


def hidden(function):
    return lambda u, p: function(u.detach(), p.detach()).numpy()


def inexact(matrix):
    return SimpleNamespace(solve=lambda b: 0.99 * scipy.sparse.linalg.spsolve(matrix, b))


def given(n=50):
    y = torch.linspace(1, 3, 2 * n, dtype=torch.float64).view(2, n)
    return y.requires_grad_(), torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)


TRIDIAGONAL = 400 * scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (50, 50))


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (rod, {}),
        (dense, {}),
        (rod, {"sparsity": TRIDIAGONAL, "linear_solver": inexact}),
        (rod, {"jacobian": lambda *_: TRIDIAGONAL}),
    ],
    ids=["searched", "dense", "inexact solver", "rough jacobian"],
)
def test_gradients_are_those_of_the_implicit_function_and_their_calls_count(function, options):
    def residual(u, p):
        calls.append(len(u))
        return hidden(function)(u, p)

    (y, p), calls = given(), []
    solver = mfn.Solver(residual, **options)
    solution = solver.solve(y, context=p, differentiable=True)
    weights = torch.linspace(-1, 2, 50, dtype=torch.float64)
    (solution.x @ weights).sum().backward()
    expected = torch.zeros_like(p)
    for x, found in zip(solution.x.detach(), y.grad, strict=True):
        in_x, in_p = jacobian(function, (x, p.detach()))
        adjoint = torch.linalg.solve(in_x.mT, weights)
        assert_close(found, adjoint, rtol=0, atol=1e-6 * adjoint.abs().max())
        expected -= adjoint @ in_p
    assert_close(p.grad, expected, rtol=1e-6, atol=0)
    assert sum(calls) == solution.evaluations.sum() == sum(r.evaluations for r in solver.log)


def test_forward_mode_and_a_fixed_point_agree_with_a_closed_form():
    def solved(p):
        start = torch.ones(1, dtype=torch.float64)
        options = {"context": p, "fixed_point": True, "differentiable": True}
        return mfn.root(lambda x, p: (p / (1 + x)).detach(), x0=start, **options).x

    p = torch.tensor([2.0], dtype=torch.float64)
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        assert transform(solved)(p).item() == pytest.approx(1 / 3)
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        torch.autograd.functional.hessian(solved, p)


def test_a_sample_that_fails_is_a_constant_and_spoils_no_other():
    y = torch.tensor([[0.5], [2.0], [torch.nan]], dtype=torch.float64, requires_grad=True)
    solution = mfn.root(torch.tanh, y, differentiable=True, check=False)
    solution.x.sum().backward()
    assert y.grad[:, 0].tolist() == pytest.approx([1 / 0.75, 0, 0])


@pytest.mark.parametrize(
    ("function", "options", "words"),
    [
        (lambda u: (u + u**3).float().double(), {"rtol": 1e-5}, "too rough"),
        (lambda u: u + (u - 1).relu(), {}, "kink"),
        (lambda u: u + u.mean(-1, True) ** 2 - 1, {"max_evaluations": 60}, "raise max_evaluations"),
    ],
    ids=["noise", "kink", "cost"],
)
def test_derivatives_that_cannot_be_had_are_an_error_that_keeps_the_answer(
    function, options, words
):
    y = torch.ones(40, dtype=torch.float64, requires_grad=True)
    with pytest.raises(RuntimeError, match=words) as caught:
        mfn.root(function, y, x0=y.detach(), differentiable=True, **options)
    assert caught.value.solution.converged


def test_a_gradient_is_never_lost_in_silence():
    y, p = given(4)
    for arguments in ((y, p.detach()), (y.detach(), p)):
        with pytest.warns(UserWarning, match="differentiable=True"):
            mfn.root(rod, arguments[0], context=arguments[1])
    with torch.no_grad():
        mfn.root(rod, y, context=p)
    with pytest.raises(TypeError, match="needs tensors"):
        mfn.root(np.sinh, np.ones(2), differentiable=True)


def test_a_complex_context_gets_an_error_and_not_half_of_its_gradient():
    context = torch.tensor([3 + 4j], requires_grad=True)
    with pytest.raises(TypeError, match="real and imaginary parts"):
        mfn.root(lambda x, p: abs(p) * x, torch.ones(2), context=context, differentiable=True)
