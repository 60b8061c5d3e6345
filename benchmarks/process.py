"""What only a fresh process can show: start-up times, and how much memory a call takes."""

import os
import subprocess
import sys
import tempfile

from .measure import duration, table

_START = """
import time, torch
start = time.perf_counter()
import torch_mfn as mfn
imported = time.perf_counter()
data, b = torch.rand(64, 3, 100, dtype=torch.float64), torch.ones(100, dtype=torch.float64)
{call}
print(imported - start, time.perf_counter() - imported)
"""

_GROWTH = """
import re, time, torch, torch_mfn as mfn

def kilobytes(field):
    return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1])

torch.set_default_dtype(torch.float64)
{prepare}
# This resets the peak.
open("/proc/self/clear_refs", "w").write("5")
before, start = kilobytes("VmRSS"), time.perf_counter()
{call}
print(1024 * (kilobytes("VmHWM") - before), time.perf_counter() - start)
"""


def numbers_from(code: str, **environment: str) -> list[float]:
    command = [sys.executable, "-c", code]
    output = subprocess.check_output(command, env=os.environ | environment, text=True)
    return [float(word) for word in output.split()]


def growth(prepare: str, call: str) -> list[float]:
    """The bytes by which `call` raises the peak resident memory, and its seconds. Linux only."""
    return numbers_from(_GROWTH.format(prepare=prepare, call=call))


def run() -> str:
    calls = {
        "first `Band.solve`": "mfn.Band(data, 1, 1).solve(b[None].repeat(64, 1))",
        "first `newton_step`": "mfn.newton_step(mfn.BandedLayer().double(), data[:, 0])",
        "first `invert`": "mfn.invert(mfn.Chain(mfn.BandedLayer()).double(), data[:, 0])",
    }
    rows, imports = [], []
    for name, call in calls.items():
        with tempfile.TemporaryDirectory() as cache:
            runs = [numbers_from(_START.format(call=call), NUMBA_CACHE_DIR=cache) for _ in range(3)]
        imports += [seconds for seconds, _ in runs]
        rows.append([name, duration(runs[0][1]), duration(min(runs[1][1], runs[2][1]))])
    rows.insert(0, ["`import torch_mfn`, after torch", "", duration(min(imports))])
    return table(["", "empty kernel cache", "warm cache"], rows)
