import itertools

import pytest
import torch
from torch.nn.functional import pad

import torch_mfn as mfn
from torch_mfn.layers import Filter
from torch_mfn.linalg import formats

F64 = torch.float64


def randn(*shape, dtype=F64):
    return torch.randn(shape, dtype=dtype)


def dense_by_definition(data, lower, periodic=False):
    """The matrix of band storage, entry by entry."""
    width, n = data.shape[-2:]
    dense = data.new_zeros(*data.shape[:-2], n, n)
    for k, i in itertools.product(range(width), range(n)):
        if periodic or 0 <= i + k - lower < n:
            dense[..., i, (i + k - lower) % n] += data[..., k, i]
    return dense


def dominant(*batch, lower=1, upper=1, n=7, periodic=False, dtype=F64):
    data = randn(*batch, lower + upper + 1, n, dtype=dtype)
    data[..., lower, :] += 3 * (lower + upper + 1)
    return mfn.Band(data, lower, upper, periodic=periodic)


def shaken(model, size=0.5):
    """The model in float64, with every weight moved at random."""
    model = model.double()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += size * torch.randn_like(parameter)
    return model


def neighbour(x, offset):
    """`x[i + offset]`, and zero past the ends."""
    reach = abs(offset)
    return pad(x, (reach, reach)).narrow(-1, reach + offset, x.shape[-1])


def smooth(x):
    return 2 * x + 0.3 * neighbour(x, -1).sin() + 0.2 * x.tanh() * neighbour(x, 2).cos()


class Wavy(mfn.Layer):
    def forward(self, x):
        return x + x.sin() / 2

    def linearize(self, x):
        return self(x), mfn.Band(1 + x.cos().unsqueeze(-2) / 2, 0, 0)


# Each takes n = 12.
LEARNED = {
    "banded": lambda: mfn.BandedLayer(),
    "uneven": lambda: mfn.BandedLayer(2, 0, hidden=3),
    "affine": lambda: mfn.BandedLayer(1, 2, hidden=0),
    "wider than n": lambda: mfn.BandedLayer(13, hidden=2),
    "channels": lambda: mfn.BandedLayer(1, channels=2, sites=6),
    "periodic": lambda: mfn.BandedLayer(2, 1, periodic=True, sites=12),
    "wrapping twice": lambda: mfn.BandedLayer(5, hidden=2, channels=3, periodic=True),
    "causal": lambda: mfn.TriangularLayer(3, channels=2),
    "anticausal": lambda: mfn.TriangularLayer(2, upper=True),
    "full memory": lambda: mfn.TriangularLayer(None, sites=12),
    "pointwise": lambda: mfn.PointwiseLayer(),
    "pointwise channels": lambda: mfn.PointwiseLayer(channels=3, sites=4),
    "flux": lambda: mfn.FluxLayer(),
    "varying flux": lambda: mfn.FluxLayer(hidden=2, sites=12),
    "periodic flux": lambda: mfn.FluxLayer(periodic=True, sites=12),
}
LAYERS = LEARNED | {
    "function": lambda: mfn.FunctionLayer(smooth, 1, 2),
    "periodic function": lambda: mfn.FunctionLayer(
        lambda x: 2 * x + x.roll(2, -1).sin() * x.roll(-2, -1).cos() / 2, 2, 2, periodic=True
    ),
    "inverse": lambda: mfn.Inverse(mfn.FluxLayer(hidden=2)),
    "affine inverse": lambda: mfn.Inverse(mfn.FluxLayer(hidden=0, sites=12)),
    "filter": lambda: Filter(2, 1, channels=2, sites=6),
    "inverse filter": lambda: mfn.Inverse(Filter(1, 1, periodic=True)),
    "own": Wavy,
    "nested": lambda: mfn.Chain(mfn.BandedLayer(), mfn.Chain(mfn.PointwiseLayer(), Wavy())),
}


def every_kind(size=0.2):
    return shaken(mfn.Chain(*(make() for make in LAYERS.values())), size)


RATES = {"band": "_BAND", "dense": "_DENSE", "sparse": "_SPARSE"}


def layer_on(matrix):
    return mfn.SparseLayer(lambda x: (x + x.sin() / 2) @ matrix.mT, matrix)


def forced(solver, matrix):
    """A layer that was told that the other solvers are dear."""
    with pytest.MonkeyPatch.context() as patch:
        for other in RATES.keys() - {solver}:
            patch.setattr(formats, RATES[other], (1e9, 1, 1))
        return layer_on(matrix)


def scattered(n, share):
    return (torch.eye(n) * 6 + randn(n, n) * (torch.rand(n, n) < share))[torch.randperm(n)]
