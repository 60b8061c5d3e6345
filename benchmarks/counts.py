"""What each call asks of a GPU, counted on the emulator of the tests."""

import torch

import torch_mfn as mfn
from tests.emulator.card import emulated

from .counting import counted
from .measure import figure, table
from .workloads import WORKLOADS, chain

# The emulator is slow, so it gets a few samples, and its counts are scaled to the whole batch.
_SAMPLES = 4
_BATCH = 256


def _row(name):
    work = WORKLOADS[name](_SAMPLES, torch.float64, "cpu")
    expected = work.run()
    with emulated() as card, counted() as counts:
        found = work.run()
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-7)
    moved = card.traffic + counts.traffic
    traffic = f"{figure(moved * _BATCH / _SAMPLES / 1e6)} MB"
    traffic += f" ({figure(moved / work.least_bytes)})" if work.least_bytes else ""
    most = [str(max(column)) for column in [*zip(*card.kernels, strict=True)][2:]]
    return [name, str(counts.launches.total()), str(counts.waits), traffic, *(most or [""] * 3)]


def _root():
    model, y = chain(torch.float64, "cpu"), torch.randn(16, 256, dtype=torch.float64)
    calls = []

    def residual(x):
        calls.append(len(x))
        return model(x) + 0.05 * x.roll(1, -1).sin()

    # The plain back end takes no short cut of the CPU's, and a GPU's would wait as often.
    with emulated(), counted() as counts, mfn.use_backend("torch"), torch.no_grad():
        mfn.root(residual, y, model, x0=y)
    return f"One call of `root` there waits {counts.waits} times in {len(calls)} evaluations."


def run():
    header = ["", "launches", "waits", "traffic", "instructions", "registers", "spilled"]
    return f"{table(header, map(_row, WORKLOADS))}\n\n{_root()}"
