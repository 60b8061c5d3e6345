"""A derivative is right, or it is an error. It is never NaN where the true one is finite."""

import itertools
import math

import numpy as np
import pytest
import torch
from helpers import F64, forced, neighbour, randn, scattered, shaken
from torch.autograd import gradcheck
from torch.func import jacfwd, jacrev
from torch.testing import assert_close

import torch_mfn as mfn

PAIRS = list(itertools.product([jacfwd, jacrev], repeat=2))


def pointwise(function, **options):
    return mfn.FunctionLayer(function, 0, 0, **options)


def by_autograd(function, t, order):
    value = function(t := t.clone().requires_grad_())
    for _ in range(order):
        value = torch.autograd.grad(value.sum(), t, create_graph=True)[0]
    return value


def jacobian_at(kind):
    """A Jacobian of each kind, as a function of the point."""
    if kind == "learned":
        layer = shaken(mfn.Chain(mfn.BandedLayer(hidden=2), mfn.FluxLayer(hidden=1)))
    else:
        layer = forced(kind, scattered(4, 0.4))
    return lambda x: layer.linearize(x)[1]


@pytest.mark.parametrize("kind", ["band", "sparse", "dense", "learned"])
def test_solves_and_determinants_have_second_derivatives_in_every_mix_of_modes(kind):
    jacobian, x, direction, b = jacobian_at(kind), *randn(3, 4)

    def ours(t):
        matrix = jacobian(x + t * direction)
        return matrix.solve(b * t.cos()).sum() + matrix.mT.solve(b)[0] + matrix.slogdet()[1]

    def dense(t):
        matrix = jacobian(x + t * direction).to_dense()
        inverse = matrix.inverse()
        return (inverse @ (b * t.cos())).sum() + (b @ inverse)[0] + matrix.slogdet()[1]

    t = torch.tensor(0.3, dtype=F64)
    for outer, inner in PAIRS:
        assert_close(outer(inner(ours))(t), by_autograd(dense, t, 2))


def test_a_band_solve_has_a_fourth_forward_derivative():
    one = torch.ones(1, dtype=F64)
    function = lambda t: mfn.Band(t[None], 0, 0).solve(one).sum()  # noqa: E731
    for order in range(1, 5):
        function = jacfwd(function)
        assert function(one).item() == pytest.approx((-1) ** order * math.factorial(order))


def logarithm(y):
    return mfn.invert(pointwise(torch.exp), y[None]).x[0]


@pytest.mark.parametrize("modes", [*PAIRS, *((*pair, pair[0]) for pair in PAIRS)])
def test_a_solution_has_three_derivatives_in_every_mix_of_modes(modes):
    function, y = logarithm, torch.tensor(2.0, dtype=F64)
    for mode in modes:
        function = mode(function)
    assert_close(function(y), by_autograd(torch.log, y, len(modes)))


def test_a_fourth_derivative_of_a_solution_is_an_error():
    y = torch.tensor(2.0, dtype=F64)
    for fourth in (
        lambda y: by_autograd(logarithm, y, 4),
        jacfwd(jacfwd(jacfwd(jacfwd(logarithm)))),
        jacrev(jacfwd(jacrev(jacrev(logarithm)))),
    ):
        with pytest.raises(NotImplementedError, match="up to order 3"):
            fourth(y)


def test_a_first_derivative_at_a_kink_is_finite_in_every_mode():
    layer, y = pointwise(lambda x: x + x.abs() ** 1.5), torch.tensor([0.0, 2.0], dtype=F64)
    function, expected = lambda y: mfn.invert(layer, y).x, torch.tensor([1, 0.4], dtype=F64)
    assert_close(by_autograd(function, y, 1), expected)
    assert_close(torch.autograd.functional.jacobian(function, y).diag(), expected)
    for mode in (jacfwd, jacrev):
        assert_close(mode(function)(y).diag(), expected)


def test_attention_needs_no_second_derivative():
    block = torch.nn.TransformerEncoderLayer(4, 2, 8, dropout=0.0, batch_first=True).double()

    def function(x):
        return x - 0.2 * block(x.reshape(-1, 3, 4)).reshape(x.shape)

    weight = block.self_attn.in_proj_weight
    x = mfn.invert(mfn.FunctionLayer(function, 11, 11), randn(12)).x
    adjoint = torch.linalg.solve(mfn.testing.dense_jacobian(function, x).T, 2 * x.detach())
    expected = torch.autograd.grad(function(x.detach()), weight, -adjoint)
    assert_close(torch.autograd.grad(x.square().sum(), weight), expected)


@pytest.mark.parametrize("memory_limit", [None, 10**6])
@pytest.mark.parametrize("target", [-4.0, math.nan])
def test_a_batch_in_which_every_sample_failed_has_zero_gradients(target, memory_limit):
    gain, y = torch.ones(1, requires_grad=True), torch.tensor([[target]], requires_grad=True)
    context = torch.ones(1, requires_grad=True)
    layer = pointwise(lambda x, p: gain * p * x**2, context=True)
    x = mfn.invert(layer, y, context=context, memory_limit=memory_limit, check=False).x
    for grad in torch.autograd.grad(x.nan_to_num().sum(), (y, gain, context)):
        assert grad == 0


def test_a_gradient_at_a_singular_root_is_not_silent():
    y = torch.tensor([[0.0], [4.0]], requires_grad=True)
    with pytest.warns(RuntimeWarning, match="singular at a solution"):
        mfn.invert(pointwise(torch.square), y).x.sum().backward()
    assert y.grad.tolist() == [[0], [0.25]]
    with pytest.warns(RuntimeWarning, match="singular at a solution"):
        jacfwd(lambda y: mfn.invert(pointwise(torch.square), y).x)(y.detach())


@pytest.mark.parametrize("kind", ["band", "dense"])
def test_a_batch_of_gradients_goes_through_a_solution_at_once(kind):
    layer, y = forced(kind, scattered(4, 0.4)), randn(4)
    found = torch.autograd.functional.jacobian(lambda y: mfn.invert(layer, y).x, y, vectorize=True)
    assert_close(found, mfn.testing.dense_jacobian(layer, mfn.invert(layer, y).x).inverse())


def diffusion_with_a_mean(n):
    def function(u):
        return (2 * u - neighbour(u, 1) - neighbour(u, -1)) * (n + 1) ** 2 + u.mean(-1, True)

    return function


def test_small_entries_outside_a_band_or_a_pattern_are_refused_where_they_matter():
    function, x = diffusion_with_a_mean(1000), torch.ones(1000, dtype=F64)
    layer = mfn.FunctionLayer(function, 1, 1)
    with pytest.raises(ValueError, match="outside the declared band"):
        layer.linearize(x)
    with pytest.raises(ValueError, match="pattern has no entry"):
        mfn.SparseLayer(function, sum(np.eye(1000, k=k) for k in (-1, 0, 1))).linearize(x)
    with pytest.raises(ValueError, match="too narrow"):
        torch.func.grad(lambda y: mfn.invert(layer, y).x.sum())(x)
    harmless = pointwise(lambda x: x + 1e-12 * x.mean(-1, True))
    assert_close(by_autograd(lambda y: mfn.invert(harmless, y).x, x, 1), x)


def test_an_entry_outside_the_band_is_found_in_an_equation_of_a_small_unit():
    def function(x):
        return torch.stack([1e12 * x[..., 0], 1e-12 * x.sum(-1)], -1)

    with pytest.raises(ValueError, match="at least lower=1"):
        pointwise(function).linearize(randn(2))


@pytest.mark.parametrize("memory_limit", [None, 10**6])
def test_a_jacobian_that_is_only_close_serves_a_solve_but_not_a_gradient(memory_limit):
    layer = pointwise(torch.sinh, jacobian=lambda x: 1.1 * x.cosh()[..., None, :])
    y = randn(3).requires_grad_()
    x = mfn.invert(layer, y, memory_limit=memory_limit).x
    assert_close(x, y.asinh())
    with pytest.raises(ValueError, match="differs from autograd's"):
        x.sum().backward()


@pytest.mark.parametrize("seen", [0, 0.5])
def test_a_function_that_autograd_cannot_follow_gets_a_first_derivative_from_its_jacobian(seen):
    def function(x):
        hidden = (1 - seen) * torch.from_numpy(np.sinh(x.numpy(force=True)))
        return hidden + seen * x.sinh() if seen else hidden

    layer, y = pointwise(function, jacobian=lambda x: x.cosh()[..., None, :]), randn(3)
    assert_close(
        by_autograd(lambda y: mfn.invert(layer, y).x, y, 1), by_autograd(torch.asinh, y, 1)
    )
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        by_autograd(lambda y: mfn.invert(layer, y).x, y, 2)


def test_under_a_memory_limit_a_closure_gets_its_gradient_and_more_is_an_error():
    def function(t):
        gain = t.exp()
        return mfn.invert(pointwise(lambda x: gain * x), 1 + 0 * t.detach(), memory_limit=10**6).x

    t = randn(1)
    assert_close(by_autograd(function, t, 1), -(-t).exp())
    for more in (lambda t: by_autograd(function, t, 2), jacfwd(function)):
        with pytest.raises(NotImplementedError, match="memory_limit"):
            more(t)


@pytest.mark.parametrize("solver", ["function", "band", "sparse", "dense"])
def test_a_complex_solution_has_the_derivatives_of_finite_differences(solver):
    matrix = scattered(4, 0.4) * (1 + 0.5j)
    layer = forced("dense" if solver == "function" else solver, matrix)
    layer.fn = lambda z: (z + z * z / 50) @ matrix.mT
    layer = mfn.FunctionLayer(layer.fn, 3, 3) if solver == "function" else layer
    y = randn(4, dtype=torch.complex128).requires_grad_()
    assert gradcheck(lambda y: mfn.invert(layer, y).x, y, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("widths", [(1, 1), (1, None), (None, None), (5, 5)])
def test_from_dense_keeps_the_derivatives_of_entries_that_are_zero(widths, periodic):
    identity, b = torch.eye(4, dtype=F64), randn(4)
    change = mfn.Band(randn(3, 4), 1, 1, periodic=periodic).to_dense()

    def ours(k):
        return mfn.Band.from_dense(identity + k * change, *widths, periodic=periodic).solve(b).sum()

    zero = torch.zeros((), dtype=F64)
    assert_close(by_autograd(ours, zero, 1), -(change @ b).sum())
    assert_close(jacfwd(ours)(zero), -(change @ b).sum())
