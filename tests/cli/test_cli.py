import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import randn, smooth

import torch_mfn as mfn
from torch_mfn.cli import main


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    x = randn(64, 12)
    np.save("x.npy", x.numpy())
    np.savetxt("y.csv", smooth(x).numpy(), delimiter=",")
    mfn.save(mfn.BandedLayer(sites=12), "model")


def run(line):
    return main(line.split())


def test_a_residual_is_fitted_and_solved_exactly(capsys):
    assert run("fit x.npy helpers:smooth -o m --steps 200") == 0
    captured = capsys.readouterr()
    assert "contraction" in captured.out
    assert "100%" in captured.err
    assert "\r" not in captured.err
    assert run("invert m y.csv --residual helpers:smooth -o found.npz") == 0
    assert np.allclose(np.load("found.npz")["x"], np.load("x.npy"), atol=1e-6)


def test_a_numpy_simulator_with_parameters_is_fitted_solved_and_drawn():
    Path("rod.py").write_text("import numpy\ndef run(x, p): return 2 * x + p * numpy.tanh(x)")
    x, p = np.load("x.npy"), np.linspace(0, 1, 64)
    scipy.io.savemat("rod.mat", {"p": p, "y": (2 * x + p[:, None] * np.tanh(x)).T})
    shared = "--workers 0 --context rod.mat:p[0]"
    assert run(f"fit x.npy rod:run -o m --steps 60 --checkpoint kept --plot a.png {shared}") == 0
    assert run(f"invert m rod.mat:y.T --residual rod:run -o found.pt --plot b.svg {shared}") == 0
    assert np.allclose(mfn.read_data("found.pt").numpy(), x, atol=1e-6)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert "64 of 64 converged" in Path("b.svg").read_text()
    assert run("predict m x.npy -o y.npy") == 2


def test_a_time_series_with_channels_in_columns_goes_there_and_back():
    x = randn(1200, 2).numpy()
    y = x[:, ::-1] * [2, -3] + 0.3 * np.tanh(np.roll(x, 1, 0))
    np.savez("series.npz", x=x, y=y)
    assert run("fit series.npz:x series.npz:y --series -o m --steps 200 --quiet") == 0
    assert run("predict m series.npz:x --segment 600 -o predicted.csv") == 0
    assert np.std(np.loadtxt("predicted.csv", delimiter=",") - y) < 0.05
    assert run("invert m predicted.csv --segment 600 -o found.npy") == 0
    assert np.allclose(np.load("found.npy"), x, atol=1e-7)
    assert run("predict m series.npz:x -o predicted.csv") == 2


def test_a_grid_is_read_in_its_shape_or_as_rows_and_a_uniform_model_takes_another():
    Path("heat.py").write_text("def run(u): return 5 * u + u.tanh() - u.roll(1, 1) - u.roll(-1, 2)")
    x = randn(4, 7, 5)
    np.save("grid.npy", (5 * x + x.tanh() - x.roll(1, 1) - x.roll(-1, 2)).numpy())
    np.savetxt("rows.csv", randn(16, 30).numpy(), delimiter=",")
    assert (
        run("fit rows.csv heat:run --shape 5x6 --structure periodic --uniform --steps 20 -o m") == 0
    )
    assert run("invert m grid.npy --shape 7,5 --residual heat:run -o found.npy") == 0
    assert np.allclose(np.load("found.npy"), x.numpy(), atol=1e-6)
    assert run("predict m rows.csv -o p.csv") == 0
    assert np.loadtxt("p.csv", delimiter=",").shape == (16, 30)


def test_a_failed_sample_is_written_as_nan_beside_the_others(capsys):
    y = np.load("x.npy")
    y[7, 0] = np.nan
    np.save("bad.npy", y)
    assert run("invert model bad.npy -o found.npy") == 1
    assert "index 7" in capsys.readouterr().err
    assert np.isnan(np.load("found.npy")).all(1).tolist() == [i == 7 for i in range(64)]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit missing.npy y.csv -o m", "no file missing.npy"),
        ("fit broken.npy y.csv -o m", "broken"),
        ("fit words.npy y.csv -o m", "must hold numbers"),
        ("fit x.npy y.csv -o y.csv", "would destroy"),
        ("fit x.npy[:,:] y.csv -o link", "would destroy"),
        ("fit x.npy y.csv.T -o m", "read y.csv.T.T"),
        ("predict model x.npy.T -o p.npy", "a sample is a row"),
        ("solve ./nothing y.csv -o p.npy", "no program"),
        ("solve helpers:smooth y.csv --start short.npy -o p.npy", "one start of 12"),
        ("solve helpers:smooth y.csv --timeout 1 -o p.npy", "--workers"),
        ("solve helpers:smooth y.csv --context x.npy.T -o p.npy", "12 rows of parameters"),
        ("fit single.npy y.csv -o m", "float32"),
        ("fit short.npy y.csv -o m", "shape"),
        ("fit nan.npy y.csv -o m", "NaN"),
        ("fit x.npy y.csv -o nowhere/m", "does not exist"),
        ("fit x.npy nothing:f -o m", "Cannot import"),
        ("fit x.npy math:sin -o m", "residual math:sin raised"),
        ("fit x.npy y.csv --segment 7 -o m", "no multiple"),
        ("fit x.npy y.csv --shape 5x5 -o m", "Check --shape"),
        ("predict x.npy x.npy -o p.npy", "not a model file"),
        ("predict model short.npy -o p.npy", "n to be 12"),
        ("invert model x.npy -o p.xlsx", "suffix"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_cause(line, words, capsys):
    x = np.load("x.npy")
    np.save("words.npy", x.astype(str))
    Path("link").symlink_to("x.npy")
    np.save("single.npy", x.astype(np.float32))
    np.save("short.npy", x[:, :5])
    np.save("nan.npy", x * np.nan)
    Path("broken.npy").write_bytes(Path("x.npy").read_bytes()[:200])
    assert run(line) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message


def test_solve_needs_no_model_and_says_what_it_read(capsys):
    np.savetxt("start.txt", np.ones(12))
    assert run("solve helpers:smooth y.csv[:5] --start start.txt -o found.csv --seconds 0") == 0
    assert np.allclose(np.loadtxt("found.csv", delimiter=","), np.load("x.npy")[:5], atol=1e-6)
    assert "y.csv[:5]: shape (5, 12), taken as 5 samples of 12 numbers" in capsys.readouterr().out


def test_solve_takes_a_pattern_and_scales_and_finds_fixed_points():
    pattern = scipy.sparse.diags([1.0] * 5, range(-2, 3), (12, 12)).tocsr()
    scipy.io.mmwrite("pattern.mtx", pattern)
    scipy.sparse.save_npz("pattern.npz", pattern)
    np.savetxt("pattern.csv", pattern.toarray(), delimiter=",")
    np.save("sizes.npy", np.ones(12))
    for matrix, scale in (("mtx", "1e0"), ("npz", "sizes.npy"), ("csv", "2")):
        line = f"solve helpers:smooth y.csv[:2] --sparsity pattern.{matrix} --scale {scale}"
        assert run(f"{line} -o found.npy") == 0
        assert np.allclose(np.load("found.npy"), np.load("x.npy")[:2], atol=1e-6)
    assert run("solve helpers:smooth y.csv[:2,:8] --sparsity pattern.mtx -o found.npy") == 2

    Path("heron.py").write_text("def step(x, p): return (x + p / x) / 2")
    np.save("squares.npy", np.array([[4.0], [9.0]]))
    for start in ("sizes.npy", "--start sizes.npy"):
        assert run(f"solve heron:step {start} --fixed-point --context squares.npy -o r.npy") == 0
        assert np.allclose(np.load("r.npy"), [[2] * 12, [3] * 12])
    assert run("solve heron:step -o r.npy") == 2


def test_a_third_axis_draws_a_warning_and_complex_numbers_come_back_complex(capsys):
    z = randn(2, 3, 6).numpy() + 1j * randn(2, 3, 6).numpy()
    np.save("z.npy", z)
    assert run("predict model z.npy -o y.npy") == 0
    assert "--shape 3x6" in capsys.readouterr().err
    assert run("invert model y.npy[0] -o back.csv") == 0
    assert np.allclose(mfn.read_data("back.csv"), z[0])


def test_invert_replays_its_checkpoint():
    Path("counted.py").write_text(
        "calls = []\ndef run(x):\n    calls.append(1)\n    return x + x**3 / 9"
    )
    line = "invert model y.csv[:3] --residual counted:run --workers 0 --checkpoint kept -o {}.npy"
    assert run(line.format("first")) == 0
    calls = sys.modules.pop("counted").calls
    assert len(calls) > 10
    assert run(line.format("again")) == 0
    # One call confirms each replayed answer.
    assert len(sys.modules.pop("counted").calls) == 3
    assert np.array_equal(np.load("first.npy"), np.load("again.npy"))


def test_info_describes_models_tables_and_files_of_several_arrays(capsys):
    np.savez("two.npz", a=np.ones((2, 3)), b=np.ones(4))
    Path("t.csv").write_text("u,v\n1.5,nan\n-2,4\n")
    for name, words in {
        "model": ["1 BandedLayer", "a sample: 12 numbers"],
        "two.npz": ["two.npz:a  (2, 3)", "two.npz:b  (4,)"],
        "t.csv": ["shape (2, 2)", "columns: u, v", "from -2 to 4", "1 are NaN"],
    }.items():
        assert run(f"info {name}") == 0
        printed = capsys.readouterr().out
        assert all(word in printed for word in words), printed
        assert "context" not in printed


def test_a_missing_device_and_a_lack_of_memory_are_named(capsys, monkeypatch):
    with pytest.raises(SystemExit):
        run("predict model x.npy -o p.npy --device cuda:99")
    assert "cannot use 'cuda:99'" in capsys.readouterr().err
    monkeypatch.setattr(np.lib.format, "read_array", lambda *_, **__: bytearray(2**60))
    assert run("predict model x.npy -o p.npy") == 2
    assert "out of memory" in capsys.readouterr().err
