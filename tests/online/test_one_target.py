"""One target under a fitted surrogate, whose parts are kept as arrays from call to call."""

import gc
import weakref

import numpy as np
import pytest
import torch
from helpers import F64, randn

import torch_mfn as mfn
from torch_mfn.layers import Filter
from torch_mfn.layers.constant_weights import constant_weights_of
from torch_mfn.solvers.problem import Problem
from torch_mfn.solvers.quasi_newton.array_model import ArrayModel
from torch_mfn.solvers.quasi_newton.model_jacobian import ModelJacobian


def fitted_chain():
    layers = Filter(0, 1), mfn.BandedLayer(), mfn.Inverse(Filter(1, 1)), mfn.BandedLayer(hidden=0)
    model = mfn.Chain(*layers).double().requires_grad_(False)
    for weight in model.parameters():
        weight += 0.1 * torch.randn_like(weight)
    model.report = "as if fitted"
    return model


@pytest.mark.parametrize("n", [9, 140])
def test_its_jacobian_is_that_of_autograd(n):
    model, x, v = fitted_chain(), randn(n), np.random.default_rng(0).normal(size=(2, n))
    dense = torch.autograd.functional.jacobian(model, x).numpy()
    with torch.no_grad(), constant_weights_of(model):
        jacobian = ModelJacobian(ArrayModel(Problem(model, randn(1, n), None)), x.numpy())
        np.testing.assert_allclose(jacobian.multiply(v), v @ dense.T, atol=1e-12)
        np.testing.assert_allclose(jacobian.solve(v[0]), np.linalg.solve(dense, v[0]), atol=1e-12)
        ratios = jacobian.terms(x.numpy()) / (abs(dense) @ abs(x.numpy()))
    assert 0.3 < ratios.min() <= ratios.max() < 1 + 1e-12


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_it_serves_either_precision_in_and_out_of_inference_mode(dtype):
    model, x = fitted_chain().to(dtype), randn(9, dtype=dtype)

    def residual(u):
        return model(u) + 0.01 * u.sin()

    for inference in (True, False):
        with torch.inference_mode(inference):
            found = mfn.root(residual, residual(x), model)
        torch.testing.assert_close(found.x, x, rtol=1e-3, atol=1e-5)
        assert found.evaluations <= 8


def test_what_is_kept_follows_the_weights_and_dies_with_the_model():
    model, x = fitted_chain(), randn(9)
    for _ in range(2):
        found = mfn.root(model, model(x), model)
        torch.testing.assert_close(found.x, x, rtol=1e-6, atol=0)
        assert found.evaluations <= 4
        # This goes behind the back of torch's version counter.
        model[0].weight.data += torch.tensor([2.0, -0.7, 3.0], dtype=F64)
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None
