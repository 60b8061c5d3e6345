"""What ten times the n, the layers or the batch cost a Newton step."""

import math

import torch

import torch_mfn as mfn

from .chains import make_chain
from .measure import DEVICE, best_times, duration, figure, table
from .process import growth

BASE = {"n": 1000, "layers": 16, "batch": 64}
_PREPARE = """
model = mfn.Chain(*(mfn.BandedLayer() for _ in range({layers})))
x = torch.randn({batch}, {n})
mfn.newton_step(model, x[:, :8])
"""


def run() -> str:
    shapes = {"base": BASE} | {
        f"10 x {name}": BASE | {name: 10 * size} for name, size in BASE.items()
    }
    steps = {}
    for name, shape in shapes.items():
        model = make_chain(shape["layers"], torch.float64)
        x = torch.randn(shape["batch"], shape["n"], dtype=torch.float64, device=DEVICE)
        steps[name] = lambda model=model, x=x: mfn.newton_step(model, x)
    times = best_times(steps)
    call = "mfn.newton_step(model, x)"
    sizes = {
        name: growth(_PREPARE.format(**shape), call)[0] or math.nan
        for name, shape in shapes.items()
    }
    rows = [
        [
            name,
            duration(times[name]),
            figure(times[name] / times["base"]),
            f"{figure(sizes[name] / 1e6)} MB",
            figure(sizes[name] / sizes["base"]),
        ]
        for name in shapes
    ]
    return table(["", "time", "ratio", "memory", "ratio"], rows)
