"""What each call asks of a GPU, counted under Triton's interpreter and read from its compiler."""

import json
import os
import subprocess
import sys

import torch

import torch_mfn as mfn

from .interpreter import counted
from .measure import figure, table
from .workloads import WORKLOADS, chain

# The interpreter is slow, so it gets this many samples, and the traffic is scaled to the whole
# batch.
_SAMPLES, _BATCH = 2, 256


def _counts():
    """Return the counts of each workload. Triton must be set to interpret before it is imported."""
    found = {}
    for name, make in WORKLOADS.items():
        work = make(16 if name == "invert" else _SAMPLES, torch.float64, "cpu")
        expected = work.run()
        with counted() as counts:
            result = work.run()
        torch.testing.assert_close(result, expected, rtol=1e-7, atol=1e-7)
        traffic = (
            f"{figure(counts.traffic * _BATCH / (16 if name == 'invert' else _SAMPLES) / 1e6)} MB"
        )
        traffic += f" ({figure(counts.traffic / work.least_bytes)})" if work.least_bytes else ""
        found[name] = [str(sum(counts.launches.values())), str(counts.waits), traffic]
    return found


def _root():
    model, y = chain(torch.float64, "cpu"), torch.randn(16, 256, dtype=torch.float64)
    calls = []

    def residual(x):
        calls.append(len(x))
        return model(x) + 0.05 * x.roll(1, -1).sin()

    # The plain back end takes no short cut of the CPU's, and a GPU's would wait as often.
    with counted() as counts, mfn.use_backend("torch"), torch.no_grad():
        mfn.root(residual, y, model, x0=y)
    return f"One call of `root` there waits {counts.waits} times in {len(calls)} evaluations."


def _output(module, interpret, *arguments):
    environment = os.environ | {"TRITON_INTERPRET": str(int(interpret))}
    command = [sys.executable, "-m", f"benchmarks.{module}", *arguments]
    return map(json.loads, subprocess.check_output(command, env=environment).splitlines())


def run():
    (counts, root), compiled = (
        _output("counts", True),
        list(_output("registers", False, "80", "90")),
    )
    rows = []
    for name, cells in counts.items():
        warps, registers, spilled = zip(
            *(row[4:] for row in compiled if row[0] == name), strict=True
        )
        rows.append([name, *cells, f"{min(warps):,}", str(max(registers)), str(max(spilled))])
    header = ["", "launches", "waits", "traffic", "warps", "registers", "spilled"]
    return f"{table(header, rows)}\n\n{root}"


if __name__ == "__main__":
    print(json.dumps(_counts()), json.dumps(_root()), sep="\n")
