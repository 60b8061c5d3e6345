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
    monkeypatch.setattr(sys, "argv", ["", folder, "--steps=80", f"--out={picture}"])
    runpy.run_path(str(PREDISTORTION), run_name="__main__")
    measured, predistorted, _ = map(float, re.findall(r"(\S+) dB", capsys.readouterr().out))
    assert predistorted < measured - 3
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_each_example_reaches_its_answer(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert float(capsys.readouterr().out.split("largest error:")[1]) < 1e-6


def test_the_demo_prints_its_comparison_and_writes_its_plot(tmp_path, monkeypatch, capsys):
    options = ["--steps=10", "--targets=2", "--side=12", f"--out={tmp_path}"]
    monkeypatch.setattr(sys, "argv", ["demo", *options])
    demo.main()
    rows = re.findall(r"(torch-mfn|frozen Jacobian) +2 .* (\d+)\n", capsys.readouterr().out)
    assert [name for name, _ in rows] == ["torch-mfn", "frozen Jacobian"] * 3
    assert all(int(a[1]) < 1.5 * int(b[1]) for a, b in zip(rows[::2], rows[1::2], strict=True))
    for name in ("demo.png", "field.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


def test_the_wheel_holds_the_whole_package_and_nothing_else(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "out")
    )
    command = ["pip", "wheel", "--no-deps", "--no-build-isolation", "-q", "-w", tmp_path, source]
    subprocess.run([sys.executable, "-m", *command], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if name.endswith((".py", ".json"))}
    wanted = [*ROOT.glob("torch_mfn/**/*.py"), *ROOT.glob("torch_mfn/**/*.json")]
    assert packed == {path.relative_to(ROOT).as_posix() for path in wanted}
