"""Learned layers that depend on known parameters."""

import pytest
import torch
from helpers import randn, shaken
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_mfn as mfn

# For n = 12: each layer, and the length of its context.
DRIVEN = {
    "banded": (lambda: mfn.BandedLayer(context=2), 2),
    "fields": (lambda: mfn.BandedLayer(2, 1, channels=2, context=1, context_fields=2), 13),
    "causal": (lambda: mfn.TriangularLayer(2, sites=12, context_fields=1), 12),
    "pointwise": (lambda: mfn.PointwiseLayer(hidden=0, context=3), 3),
    "flux": (lambda: mfn.FluxLayer(hidden=2, context=1, context_fields=1), 13),
    "ring": (lambda: mfn.FluxLayer(hidden=2, periodic=True, context_fields=1), 12),
    "inverse": (lambda: mfn.Inverse(mfn.FluxLayer(hidden=0, context=2)), 2),
}


def mixed():
    modulated = {"context": 1, "context_fields": 1}
    layers = (
        mfn.BandedLayer(**modulated),
        mfn.PointwiseLayer(),
        mfn.FluxLayer(hidden=2, **modulated),
    )
    return shaken(
        mfn.Chain(*layers, mfn.BandedLayer(**modulated), mfn.BandedLayer(2, **modulated)), 0.2
    )


@pytest.mark.parametrize("name", DRIVEN)
def test_the_jacobian_is_autograds_and_the_context_matters(name, backend):
    make, length = DRIVEN[name]
    layer, x, context = shaken(make(), 0.3), randn(3, 12), randn(3, length)
    mfn.testing.check_layer(layer, x, context=context)
    assert (layer(x, context) - layer(x, context.flip(0))).abs().max() > 0.01


def test_the_kernels_give_the_gradients_of_plain_torch():
    model, x, context = mixed(), randn(11, 12).requires_grad_(), randn(11, 13).requires_grad_()
    found = []
    for name in ("numba", "torch"):
        with mfn.use_backend(name):
            y, jacobian = model.linearize(x, context)
            loss = jacobian.solve(y.sin()).square().sum() + model(x, context).cos().sum()
            found.append(torch.autograd.grad(loss, [x, context, *model.parameters()]))
    assert_close(*found)


def test_a_solution_has_first_and_second_derivatives_in_the_context():
    model, y, context = mixed(), randn(3, 12), randn(13).requires_grad_()

    def solve(context):
        return mfn.invert(model, y, context=context).x

    assert torch.autograd.gradcheck(solve, context, fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, context, fast_mode=True)


@given(st.sampled_from(sorted(DRIVEN)), st.floats(0, 3), st.floats(0, 5), st.integers(0, 99))
def test_a_layer_is_a_bijection_for_any_weights_and_context(name, size, distance, seed):
    torch.manual_seed(seed)
    make, length = DRIVEN[name]
    layer, context = shaken(make(), size), distance * randn(4, length)
    with torch.no_grad():
        assert (layer.linearize(10 * randn(4, 12), context)[1].slogdet().sign == 1).all()


def test_a_bad_context_spoils_only_its_own_sample():
    model, x, context = mixed().requires_grad_(False), randn(5, 12), randn(5, 13)
    y = model(x, context)
    context[2, 0] = torch.nan
    solution = mfn.invert(model, y, context=context, check=False)
    assert solution.converged.tolist() == [True, True, False, True, True]
    assert_close(solution.x[solution.converged], x[solution.converged])


@pytest.mark.parametrize(
    ("context", "words"),
    [
        (None, r"pass context=.*13"),
        (randn(3, 2), r"\(3, 2\).*1 for each of 12 sites, then 1"),
        (randn(2, 3, 13), "more samples than x"),
        (torch.ones(13), "float32"),
    ],
)
def test_a_context_that_does_not_fit_is_refused(context, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mixed()(randn(3, 12), context)


def test_a_function_may_change_its_context_in_place():
    def function(x, p):
        p *= 2
        return p * x

    y, context = randn(3, 4), 1 + torch.rand(3, 1, dtype=torch.float64)
    expected = y / (2 * context)
    layer = mfn.FunctionLayer(function, 0, 0, context=True)
    assert_close(mfn.invert(layer, y, context=context).x, expected)
    assert_close(y / (2 * context), expected)
