"""Run benchmarks, and put each one's table between its markers in docs/performance.md."""

import argparse
import importlib
import platform
import re
from importlib.metadata import version
from pathlib import Path

import torch

from torch_mfn.atomic import write_atomically

from .measure import DEVICE

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
NAMES = (
    "bands",
    "paper",
    "loop",
    "chains",
    "scaling",
    "grids",
    "jobs",
    "steppers",
    "spin_up",
    "own_loops",
    "published",
    "overhead",
    "memory",
    "process",
    "reliability",
    "units",
    "generated",
    "tracing",
    "random_programs",
    "counts",
    "reading",
)


def _machine() -> str:
    information = Path("/proc/cpuinfo")
    found = (
        re.search(r"model name\s*: (.*)", information.read_text()) if information.exists() else None
    )
    processor = found[1] if found else platform.processor()
    gpu = f", {torch.cuda.get_device_name()}" if DEVICE == "cuda" else ""
    packages = ("torch", "numba", "scipy", "jax", "lineax", "optimistix")
    return (
        f"Measured on {processor} ({torch.backends.cpu.get_cpu_capability()}){gpu}, with "
        f"{torch.get_num_threads()} threads and Python {platform.python_version()}:\n"
        + ", ".join(f"{name} {version(name)}" for name in packages)
        + "."
    )


def _publish(name: str, text: str) -> None:
    print(f"\n{text}", flush=True)
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, rest = PAGE.read_text("utf-8").split(start)
    write_atomically(PAGE, f"{before}{start}\n{text}\n{end}{rest.split(end)[1]}".encode())


parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", default=NAMES, help=f"some of {NAMES}; by default all")
chosen = parser.parse_args().names
_publish("machine", _machine())
for name in chosen:
    torch.manual_seed(0)
    _publish(name, importlib.import_module(f"benchmarks.{name}").run())
