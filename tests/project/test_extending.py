"""A learned layer and a back end each take one class, and at most one list."""

import sys
from types import ModuleType

import pytest
import torch
from helpers import dominant, randn, shaken
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.files import model_nodes
from torch_mfn.kernels import NetworkShape, backends
from torch_mfn.layers import learned
from torch_mfn.layers.learned.network import NetworkLayer


class Gain(NetworkLayer):
    """A positive gain and an offset."""

    def __init__(self, *, sites=None):
        super().__init__(NetworkShape(0, 0, 1, 0, sites or 1, False, True), sites=sites)
        self._register_weights(torch.zeros(2), 0)

    @staticmethod
    def _coefficients(shape, weights):
        return torch.cat([weights[..., :1].exp(), weights[..., 1:]], -1)


def test_a_new_learned_layer_fuses_and_is_saved(tmp_path, monkeypatch):
    model, x = shaken(mfn.Chain(mfn.BandedLayer(), Gain(sites=6))), randn(3, 6)
    mfn.testing.check_layer(model, x)
    assert len(model._fused()) == 1
    monkeypatch.setitem(model_nodes._LEAVES, "Gain", Gain)
    mfn.save(model, tmp_path / "model")
    assert_close(mfn.load(tmp_path / "model")(x), model(x))


def test_model_files_know_the_layers_of_the_one_list():
    assert set(model_nodes._LEAVES.values()) == set(learned.LAYERS)


class DenseFactors:
    def __init__(self, data, pattern):
        matrices = mfn.Band(data.detach(), *pattern[:2], periodic=pattern.periodic).to_dense()
        self.matrices, self.info = matrices, torch.linalg.lu_factor_ex(matrices).info

    def solve(self, b, transposed):
        for matrix in self.matrices.mT if transposed else self.matrices.flip(0):
            b = torch.linalg.solve_ex(matrix, b.mT).result.mT
        return b


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_new_back_end_needs_only_to_factorise(dtype, monkeypatch):
    band, b = dominant(3, lower=2, periodic=True, dtype=dtype), randn(3, 7, dtype=dtype)
    model = shaken(mfn.Chain(mfn.BandedLayer(), mfn.FluxLayer()))
    expected = band.solve(b), mfn.invert(model, b.real).x
    module, calls = ModuleType("dense_back_end"), []
    module.factor = lambda *arguments: calls.append(1) or DenseFactors(*arguments)
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(backends.BACKENDS, f"dense {dtype}", (module.__name__, None))
    with mfn.use_backend(f"dense {dtype}"):
        assert_close((band.solve(b), mfn.invert(model, b.real).x), expected)
    assert len(calls) > 2
