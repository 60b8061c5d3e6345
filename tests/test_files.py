import json
import os
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from helpers import LEARNED, randn, shaken, smooth
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.surrogate.datafile import read_array, write_array

TABLE = np.array([[1.5, -2000.0], [0.25, 3.0]])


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
    assert all(parameter.requires_grad for parameter in loaded.parameters())


def test_a_file_of_format_1_still_gives_the_same_values():
    folder = Path(__file__).parent / "formats"
    x, y = torch.from_numpy(np.load(folder / "1.npy"))
    assert_close(mfn.load(folder / "1.safetensors")(x), y, rtol=1e-10, atol=1e-10)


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
        (forged([AFFINE], version="2"), "version 2.*Upgrade"),
        (forged([{"type": "os.system", "arguments": {}}]), "damaged"),
        (forged([{"type": "BandedLayer", "arguments": {"hidden": 10**12}}]), "size mismatch"),
        (forged([AFFINE, *DOUBLINGS]), "more than 1000000 layers"),
    ],
    ids=range(7),
)
def test_a_bad_model_file_is_refused_with_its_cause(content, words, tmp_path):
    (tmp_path / "model").write_bytes(content)
    with pytest.raises(ValueError, match=words):
        mfn.load(tmp_path / "model")


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".csv", ".txt"])
def test_arrays_come_back_exactly(suffix, tmp_path):
    array, path = randn(4, 3).numpy(), tmp_path / f"a{suffix}"
    write_array(path, array, "x")
    assert np.array_equal(read_array(str(path)), array)


@pytest.mark.parametrize(
    "content",
    [
        b"I,Q\r\n1.5,-2000\r\n0.25,3\r\n",
        "\ufeff1.5, -2000,\n\n0.25, 3,\n".encode(),
        "a\tb\n1.5\t-2e3\n.25\t3".encode("utf-16"),
        "Messung 7, Süd\nT;p\n1,5;-2000\n0,25;3\n".encode("cp1252"),
        b"# comment\n  1.5D+00   -2.0d3\n  2.5-001   3\n",
        b'"a","b"\r"1,5","-2000"\r"0,25","3"\r',
    ],
)
def test_text_as_people_save_it_reads_like_a_clean_file(content, tmp_path):
    (tmp_path / "a.csv").write_bytes(content)
    assert np.array_equal(read_array(str(tmp_path / "a.csv")), TABLE)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1,2,3\n4,,6\n", "line 2, cell 2: it is missing"),
        ("1,,3\n4,5,6\n", "line 1, cell 2: it is missing"),
        ("x,2\n4,5\n", "line 1, cell 1: 'x' is not a number"),
        ("1,2\n#DIV/0!,4\n5,6\n", "line 2, cell 1: '#DIV/0!' is not a number"),
        ("1,2,3\n4,5\n", "line 2: 2 cells"),
        ("1,000;2.5\n", "thousands"),
        (",a,b\n0,1,2\n", "index"),
        ("", "empty"),
        ("words\nonly\n", "no row of numbers"),
    ],
)
def test_doubtful_text_is_refused_with_its_line(content, words, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(ValueError, match=words):
        read_array(str(tmp_path / "a.csv"))


def test_a_variable_can_be_picked_and_a_pickle_is_never_opened(tmp_path):
    np.savez(tmp_path / "a.npz", x=TABLE, y=-TABLE)
    assert np.array_equal(read_array(f"{tmp_path}/a.npz:y"), -TABLE)
    with pytest.raises(ValueError, match=r"\['x', 'y'\]. Choose one"):
        read_array(f"{tmp_path}/a.npz")
    np.save(tmp_path / "b.npy", np.array([print]))
    with pytest.raises(ValueError, match="no plain array"):
        read_array(f"{tmp_path}/b.npy")
