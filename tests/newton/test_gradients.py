import pytest
import torch
from helpers import F64, randn, shaken, smooth
from torch.autograd import gradcheck, gradgradcheck
from torch.distributions import Normal, TransformedDistribution
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.linalg.bands import band_solver
from torch_mfn.testing import dense_jacobian


def small_chain():
    steered = mfn.FunctionLayer(lambda x, p: smooth(x) + p.sin() * x.cos() / 2, 1, 2, context=True)
    return shaken(mfn.Chain(mfn.BandedLayer(hidden=2), steered, mfn.FluxLayer(hidden=1)))


def test_first_second_and_forward_derivatives_match_finite_differences(backend):
    model = small_chain()

    def solution(y, context, *weights):
        return mfn.invert(model, y, context=context).x

    inputs = randn(3, 4).requires_grad_(), randn(3, 1).requires_grad_(), *model.parameters()
    assert gradcheck(solution, inputs, fast_mode=True)
    assert gradgradcheck(solution, inputs, fast_mode=True)
    assert gradcheck(solution, inputs[:2], check_forward_ad=True, fast_mode=True)


def test_three_derivatives_of_an_inverse_are_those_of_its_closed_form():
    gain, y = torch.tensor(0.7, dtype=F64, requires_grad=True), torch.tensor([2.0], dtype=F64)
    found = mfn.invert(mfn.FunctionLayer(lambda x: (gain * x).exp(), 0, 0), y).x.sum()
    exact = y.log().sum() / gain
    for _ in range(3):
        found, exact = (torch.autograd.grad(v, gain, create_graph=True)[0] for v in (found, exact))
        assert_close(found, exact)


def test_function_transforms_differentiate_a_solution():
    model, y, context = small_chain(), randn(5), randn(1)

    def solution(y):
        return mfn.invert(model, y, context=context).x

    expected = dense_jacobian(model, solution(y), context=context).inverse()
    assert_close(torch.func.jacrev(solution)(y), expected)
    assert_close(torch.func.jacfwd(solution)(y), expected)
    with pytest.raises(RuntimeError, match="whole batch"):
        torch.func.vmap(solution)(randn(2, 5))


def test_a_backward_pass_is_one_transposed_solve_however_many_the_steps(monkeypatch):
    y = torch.tensor([1.0], dtype=F64, requires_grad=True)
    solution = mfn.invert(mfn.FunctionLayer(torch.sinh, 0, 0), y, 20 * y)
    assert solution.steps > 15
    calls, solve = [], band_solver.solve_untracked
    monkeypatch.setattr(band_solver, "solve_untracked", lambda *a: calls.append(a[3]) or solve(*a))
    solution.x.backward()
    assert calls == [True]
    assert_close(y.grad, torch.tensor([0.5**0.5], dtype=F64))


@pytest.mark.parametrize(
    ("dtype", "weak", "unit"), [(torch.float32, 1e-7, 1e15), (F64, 1e-18, 1e30)]
)
def test_a_gradient_is_right_where_a_weak_coupling_wins_the_pivot_by_its_unit(dtype, weak, unit):
    def function(x, p):
        u, v = x.unbind(-1)
        return (torch.stack([weak * u + v.sinh(), u.sinh() + v], -1) - p) * x.new_tensor([unit, 1])

    p = torch.tensor([0.7, 1.3], dtype=dtype, requires_grad=True)
    model = mfn.FunctionLayer(function, 1, 1, context=True)
    x = mfn.invert(model, 0, p.new_tensor([1, 3]), context=p).x
    x.sum().backward()
    first, second = x.detach().cosh()
    assert_close(p.grad, torch.stack([(1 - 1 / first) / second, 1 / first]), rtol=1e-3, atol=0)


@pytest.mark.parametrize("memory_limit", [None, 10**6])
@pytest.mark.parametrize("poison", ["nan", "inf", "singular", "singular root"])
def test_a_failed_sample_that_the_loss_leaves_out_adds_to_no_gradient(poison, memory_limit):
    gated = mfn.FunctionLayer(lambda x, p: p * x, 0, 0, context=True)
    model, y, context = (
        shaken(mfn.Chain(mfn.BandedLayer(), gated)),
        randn(5, 6),
        1 + randn(5, 1) ** 2,
    )
    y[0] = {"nan": torch.nan, "inf": torch.inf, "singular": 1, "singular root": 0}[poison]
    context[0] = "singular" not in poison
    inputs = y.requires_grad_(), context.requires_grad_(), *model.parameters()

    def gradients(rows):
        options = {"context": context[rows], "memory_limit": memory_limit, "check": False}
        x = mfn.invert(model, y[rows], **options).x[-4:]
        return x, torch.autograd.grad(x.square().sum(), inputs)

    assert_close(gradients(slice(None)), gradients(slice(1, None)), rtol=1e-12, atol=1e-12)


def test_no_graph_is_built_unless_something_wants_a_gradient():
    model, y = shaken(mfn.BandedLayer()), randn(5)
    with torch.no_grad():
        assert not mfn.invert(model, y).x.requires_grad
    assert not mfn.invert(model.requires_grad_(False), y).x.requires_grad


def test_a_chain_is_a_flow_with_the_exact_density_and_its_gradient():
    model = shaken(mfn.Chain(mfn.BandedLayer(periodic=True, hidden=2), mfn.FluxLayer(hidden=1)))
    normal, x = Normal(torch.zeros(5, dtype=F64), 1), randn(3, 5)
    flow, y = TransformedDistribution(normal, mfn.as_transform(model)), model(x).detach()
    expected = normal.log_prob(x).sum(-1) - dense_jacobian(model, x).slogdet().logabsdet
    assert_close(flow.log_prob(y), expected)
    assert gradcheck(lambda *_: flow.log_prob(y), tuple(model.parameters()), fast_mode=True)
