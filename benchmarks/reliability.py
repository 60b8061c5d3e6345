"""Seeded inversions of built-in chains with large random weights and far targets."""

import random
from collections import Counter
from collections.abc import Iterable

import torch

import torch_mfn as mfn

from .measure import table

_SAMPLES = 50


def _layer(choose: random.Random, n: int) -> mfn.Layer:
    channels, periodic = choose.choice([1, 1, 2, 3]), choose.random() < 0.3
    varying, reach = choose.random() < 0.3, choose.choice([1, 1, 2, 5])
    options = {"channels": channels, "sites": n // channels if varying else None}
    return choose.choice(
        [
            lambda: mfn.BandedLayer(reach, 1, periodic=periodic, **options),
            lambda: mfn.TriangularLayer(reach, upper=periodic, **options),
            lambda: mfn.PointwiseLayer(**options),
            lambda: mfn.FluxLayer(periodic=periodic, sites=n if varying else None),
        ]
    )()


@torch.no_grad()
def tally(seeds: Iterable[int]) -> Counter[str]:
    """A target is resolvable if rounding x and y moves the solution by less than 1e-9."""
    counts: Counter[str] = Counter()
    for seed in seeds:
        torch.manual_seed(seed)
        choose = random.Random(seed)
        n, size = choose.choice([12, 96]), choose.choice([1, 3, 10, 30])
        model = mfn.Chain(*(_layer(choose, n) for _ in range(choose.choice([1, 2, 4, 8, 16]))))
        for parameter in model.double().parameters():
            parameter += size * torch.randn_like(parameter)
        x, jitter, other = torch.randn(3, _SAMPLES, n, dtype=torch.float64)
        x *= choose.choice([1, 10, 1e3, 1e6])
        y, jacobian = model.linearize(x)
        rounded = model(x * (1 + 2e-16 * jitter)) * (1 + 2e-16 * other)
        resolvable = jacobian.lu(check=False).solve(rounded - y).norm(dim=1) < 1e-9 * x.norm(dim=1)
        solution = mfn.invert(model, y, check=False)
        right = (solution.x - x).norm(dim=1) <= 1e-5 * x.norm(dim=1)
        counts["inversions"] += _SAMPLES
        counts["resolvable"] += int(resolvable.sum())
        counts["resolvable, not converged"] += int((resolvable & ~solution.converged).sum())
        counts["converged, but wrong"] += int((solution.converged & ~right).sum())
    return counts


def run() -> str:
    counts = tally(range(200))
    return table(list(counts), [[f"{count:,}" for count in counts.values()]])
