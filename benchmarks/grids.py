"""Newton steps on grids: how a chain of axis layers scales, and the sparse LU beside SciPy's."""

import math

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import splu

import torch_mfn as mfn

from .measure import OURS, best_times, duration, figure, table, time_agreeing
from .process import growth

SIZES = (64, 128, 256, 512)
_MODEL = """
from benchmarks.grids import model_for

mfn.newton_step(model_for(16), torch.randn(4, 16**2))
model, x = model_for({size}), torch.randn(4, {size}**2)
"""


def model_for(size: int) -> mfn.Chain:
    """The shape of chain that `fit` trains for a time stepper."""
    layers = [mfn.Chain(mfn.BandedLayer(hidden=6), mfn.BandedLayer(hidden=6)) for _ in range(8)]
    grid = mfn.Grid(size, size)
    return mfn.Chain(*(mfn.AxisLayer(layer, grid, i % 2) for i, layer in enumerate(layers)))


def _scaling() -> str:
    steps = {}
    for size in SIZES:
        model, x = model_for(size).double(), torch.randn(4, size**2, dtype=torch.float64)
        steps[size] = lambda model=model, x=x: mfn.newton_step(model, x)
    times, rows = best_times(steps), []
    for size in SIZES:
        used = growth(_MODEL.format(size=size), "mfn.newton_step(model, x)")[0] or math.nan
        each = f"{figure(1e9 * times[size] / 4 / size**2)} ns", f"{figure(used / 4 / size**2)} B"
        rows.append([f"{size} x {size}", duration(times[size]), *each])
    return table(["grid", "step", "time for each site", "memory for each site"], rows)


def _sparse_lu(size: int = 64, batch: int = 64) -> str:
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size))
    laplacian = scipy.sparse.kronsum(line, line, "csc")

    def five_point(x: torch.Tensor) -> torch.Tensor:
        u = torch.nn.functional.pad(x.unflatten(-1, (size, size)), (1, 1, 1, 1))
        around = u[..., 2:, 1:-1] + u[..., :-2, 1:-1] + u[..., 1:-1, 2:] + u[..., 1:-1, :-2]
        return 4 * x + x.sinh() - around.flatten(-2)

    layer, x = mfn.SparseLayer(five_point, laplacian), torch.randn(batch, size**2).double()
    matrices = [(laplacian + scipy.sparse.diags(row)).tocsc() for row in x.cosh().numpy()]
    sides = -five_point(x).numpy()

    def superlu(ordering: str) -> np.ndarray:
        return np.stack([splu(a, ordering).solve(b) for a, b in zip(matrices, sides, strict=True)])

    contenders = {OURS: lambda: mfn.newton_step(layer, x)}
    contenders |= {name: lambda name=name: superlu(name) for name in ("COLAMD", "MMD_AT_PLUS_A")}
    times = time_agreeing(contenders, 1e-9)
    ours = times.pop(OURS)
    rows = [
        [f"`splu`, {name}", duration(time), duration(ours), f"**{figure(time / ours)}**"]
        for name, time in times.items()
    ]
    return table(["peer", "its time", OURS, "speed-up"], rows)


def run() -> str:
    return f"{_scaling()}\n\n{_sparse_lu()}"
