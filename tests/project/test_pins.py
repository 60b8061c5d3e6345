"""The pins must suit torch's ordinary builds, which a machine with the CPU build cannot show."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PROJECT = (ROOT / "pyproject.toml").read_text("utf-8")
# Torch's builds for CUDA require one exact version of each of these.
FIXED_BY_TORCH = r"(triton|nvidia-[\w-]+|cuda-[\w-]+)"


@pytest.mark.parametrize(
    "path", [ROOT / "constraints.txt", *sorted(ROOT.glob(".ci/*.txt"))], ids=lambda path: path.name
)
def test_no_constraint_names_a_package_that_torch_pins(path):
    assert not re.findall(rf"^{FIXED_BY_TORCH}\b", path.read_text("utf-8"), re.MULTILINE | re.I)


def test_the_package_neither_pins_nor_caps_one_that_torch_pins():
    assert not re.findall(rf'"{FIXED_BY_TORCH}[^";]*(==|<|~=)', PROJECT)


def test_the_oldest_pins_are_the_declared_lower_bounds():
    pins = re.findall(r"^(\w+)==([\d.]+)\.\*", (ROOT / ".ci" / "oldest.txt").read_text(), re.M)
    assert "torch" in dict(pins)
    for name, version in pins:
        assert f'"{name}>={version}"' in PROJECT
