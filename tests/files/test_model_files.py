import json
import os

import pytest
import safetensors.torch
import torch
from helpers import LEARNED, randn, shaken, smooth
from torch.nn.utils import prune
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.layers import Filter


def test_a_model_comes_back_whole(tmp_path):
    shared, x = mfn.BandedLayer(), randn(3, 12)
    fitted = mfn.fit(randn(16, 12), smooth, steps=30, progress=False)
    layers = [make() for make in LEARNED.values()]
    model = shaken(mfn.Chain(shared, *layers, mfn.Inverse(mfn.FluxLayer()), shared), 0.1) + fitted
    model.report = fitted.report
    mfn.save(model, tmp_path / "model")
    loaded = mfn.load(tmp_path / "model")
    assert_close(loaded(x), model(x), rtol=0, atol=0)
    assert (repr(loaded), loaded.report) == (repr(model), model.report)
    assert loaded[0] is loaded[len(layers) + 2]
    assert all(weight.requires_grad for weight in loaded.parameters() if weight.numel())


def test_a_model_comes_back_with_its_linear_core_and_the_units_of_its_context(tmp_path):
    x, context = randn(32, 12), (3 * randn(32, 13)).exp()
    fitted = mfn.fit(x, lambda x, p: smooth(x), context=context, steps=20, progress=False)
    model = shaken(fitted + mfn.Chain(Filter(2, 1, sites=12), mfn.Inverse(Filter(1, 0))), 0.05)
    mfn.save(model, tmp_path / "model")
    assert_close(mfn.load(tmp_path / "model")(x, context), model(x, context), rtol=0, atol=0)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model"
    mfn.save(mfn.FluxLayer(), path)
    with pytest.raises(TypeError, match="FunctionLayer cannot be saved"):
        mfn.save(mfn.Chain(mfn.FunctionLayer(smooth, 1, 2)), path)
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        mfn.save(mfn.BandedLayer(), path)
    assert isinstance(mfn.load(path), mfn.FluxLayer)
    assert list(tmp_path.iterdir()) == [path]


def forged(nodes, version="1"):
    metadata = {"format": "torch-mfn", "format_version": version, "architecture": json.dumps(nodes)}
    return safetensors.torch.save({"0.weight": torch.zeros(2)}, metadata)


AFFINE = {"type": "PointwiseLayer", "arguments": {"hidden": 0}}
DOUBLINGS = [{"type": "Chain", "layers": {"0": i, "1": i}} for i in range(40)]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "not a model file"),
        (forged([AFFINE])[:-3], "cut short"),
        (safetensors.torch.save({"w": torch.ones(1)}), "no torch-mfn model"),
        (forged([AFFINE], version="99"), "version 99.*Upgrade"),
        (forged([{"type": "os.system", "arguments": {}}]), "damaged"),
        (forged([{"type": "BandedLayer", "arguments": {"hidden": 10**12}}]), "size mismatch"),
        (forged([AFFINE, *DOUBLINGS]), "more than 1000000 layers"),
        (forged([AFFINE, *({"type": "Chain", "layers": {"0": i}} for i in range(99))]), "64 deep"),
    ],
    ids=range(8),
)
def test_a_bad_model_file_is_refused_with_its_cause(content, words, tmp_path):
    (tmp_path / "model").write_bytes(content)
    with pytest.raises(ValueError, match=words):
        mfn.load(tmp_path / "model")


@pytest.mark.skipif(os.name != "posix", reason="needs the permissions and the pipes of Unix")
def test_saving_leaves_a_private_file_private_and_replaces_no_pipe(tmp_path):
    path, pipe = tmp_path / "model", tmp_path / "pipe"
    path.touch(0o600)
    mfn.save(mfn.FluxLayer(), path)
    assert path.stat().st_mode & 0o777 == 0o600
    os.mkfifo(pipe)
    with pytest.raises(OSError, match="regular file"):
        mfn.save(mfn.FluxLayer(), pipe)
    assert pipe.is_fifo()


@pytest.mark.parametrize(
    "change",
    [
        lambda layer: prune.identity(layer, "weight"),
        lambda layer: layer.register_buffer("extra", torch.ones(1)),
    ],
)
def test_a_model_that_could_not_be_loaded_does_not_replace_a_good_file(change, tmp_path):
    layer = mfn.BandedLayer()
    mfn.save(layer, tmp_path / "model")
    change(layer)
    with pytest.raises(ValueError, match="could not be loaded again"):
        mfn.save(layer, tmp_path / "model")
    assert_close(mfn.load(tmp_path / "model").weight, layer.weight)
