"""Reading a CSV of 200 MB, beside `numpy.loadtxt`. Each runs in a process of its own."""

import tempfile
from pathlib import Path

import numpy as np

import torch_mfn as mfn

from .measure import duration, figure, table
from .process import growth


def _row(title, path, ours, theirs):
    assert np.array_equal(mfn.read_data(f"{path}{ours}"), np.loadtxt(path, delimiter=",", **theirs))
    calls = (
        f"mfn.read_data({f'{path}{ours}'!r})",
        f"np.loadtxt({str(path)!r}, delimiter=',', **{theirs})",
    )
    runs = np.array([[growth("import numpy as np", call) for call in calls] for _ in range(2)])
    (memory, seconds), (peer_memory, peer_seconds) = runs.min(0)
    times = duration(seconds), duration(peer_seconds), figure(seconds / peer_seconds)
    sizes = f"{figure(memory / 1e6)} MB", f"{figure(peer_memory / 1e6)} MB"
    return [title, *times, *sizes, figure(memory / peer_memory)]


def run():
    random, rows = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for title, width, cell, picked in (
            ("64 columns", 64, "%.17g", None),
            ("64 columns, 8 picked", 64, "%.17g", "[:,8:16]"),
            ("2 short columns", 2, "%.6f", None),
        ):
            block = "".join(
                ",".join(cell % v for v in row) + "\n" for row in random.normal(size=(2000, width))
            )
            path.write_text(
                ",".join(f"c{k}" for k in range(width)) + "\n" + block * (200_000_000 // len(block))
            )
            columns = {"usecols": list(range(8, 16))} if picked else {}
            rows.append(_row(title, path, picked or "", {"skiprows": 1, **columns}))
    return table(["", "time", "`loadtxt`", "ratio", "memory", "`loadtxt`", "ratio"], rows)
