import re
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from training import demo

ROOT = Path(__file__).parents[2]


PREDISTORTION = ROOT / "examples" / "predistort_amplifier.py"
EXAMPLES = sorted(set(ROOT.glob("examples/*.py")) - {PREDISTORTION})


def test_predistortion_lowers_the_leakage(public_data, tmp_path, monkeypatch, capsys):
    folder, picture = str(public_data / "amplifier"), tmp_path / "spectra.png"
    monkeypatch.setattr(sys, "argv", ["", folder, "--steps=200", f"--out={picture}"])
    runpy.run_path(str(PREDISTORTION), run_name="__main__")
    measured, predistorted, _ = map(float, re.findall(r"(\S+) dB", capsys.readouterr().out))
    assert predistorted < measured - 3
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_each_example_reaches_its_answer(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert float(capsys.readouterr().out.split("largest error:")[1]) < 1e-6


@pytest.mark.filterwarnings("ignore:This surrogate will be of little help")
def test_the_demo_prints_its_comparison_and_writes_its_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo", "--steps=100", "--targets=1", f"--out={tmp_path}"])
    demo.main()
    rows = re.findall(r"(torch-mfn|SciPy hybr) +1 of 1 +(\d+)", capsys.readouterr().out)
    assert [name for name, _ in rows] == ["torch-mfn", "SciPy hybr"] * 2
    assert all(int(ours[1]) < int(theirs[1]) for ours, theirs in (rows[:2], rows[2:]))
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_wheel_holds_the_whole_package_and_nothing_else(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "out")
    )
    command = ["pip", "wheel", "--no-deps", "--no-build-isolation", "-q", "-w", tmp_path, source]
    subprocess.run([sys.executable, "-m", *command], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if name.endswith(".py")}
    assert packed == {path.relative_to(ROOT).as_posix() for path in ROOT.glob("torch_mfn/**/*.py")}
