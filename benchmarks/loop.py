"""A whole `invert` beside bare Newton steps in JAX, and a training step on a grid."""

from functools import partial

import torch

import torch_mfn as mfn

from . import jax_peers
from .chains import LAYERS, make_chain, training_step
from .measure import DEVICE, OURS, best_times, duration, figure, table, time_agreeing

_SHAPES = ((1, 64), (1, 1024), (16, 256), (256, 256))
_JAX_STEPS = 6
_SIDE = 32


@torch.no_grad()
def _inverting() -> str:
    model = make_chain(LAYERS, torch.float64)
    rows = []
    # What one layer costs for each site in a step, where the lanes and the threads are full.
    many = torch.randn(512, 128, dtype=torch.float64, device=DEVICE)
    each = best_times({OURS: partial(mfn.newton_step, model, many, many)})[OURS] / many.numel()
    for shape in _SHAPES:
        y = torch.randn(shape, dtype=torch.float64, device=DEVICE)
        peers = jax_peers.newton_loop(model, y, _JAX_STEPS)
        times = time_agreeing({OURS: lambda y=y: mfn.invert(model, y).x} | peers, 1e-9)
        ours = times.pop(OURS)
        theirs = min(times.values())
        arithmetic = each * shape[1] * int(mfn.invert(model, y).evaluations.sum())
        cells = duration(ours), duration(theirs), f"**{figure(theirs / ours)}**"
        rows.append([f"{shape[0]} x {shape[1]:,}", *cells, figure(ours / arithmetic)])
    return table(["batch x n", "`invert`", "JAX", "speed-up", "time over arithmetic"], rows)


def _training() -> str:
    grid = mfn.Grid(_SIDE, _SIDE)
    layers = make_chain(LAYERS, torch.float64)
    model = mfn.Chain(*(mfn.AxisLayer(layer, grid, i % 2) for i, layer in enumerate(layers)))
    data = {
        count: torch.randn(3, count, grid.n, dtype=torch.float64, device=DEVICE)
        for count in (4, 64)
    }
    times = best_times({count: partial(training_step, model, *data[count]) for count in data})
    rows = [
        [str(count), duration(seconds), f"{figure(1e9 * seconds / (count * grid.n))} ns"]
        for count, seconds in times.items()
    ]
    return table(["samples", "a training step", "for each site"], rows)


def run() -> str:
    return f"{_inverting()}\n\n{_training()}"
