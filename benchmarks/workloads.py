"""Calls that together reach every CUDA kernel. Each gives the same numbers on any device."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csc_array
from torch import Tensor
from torch.nn.functional import pad

import torch_mfn as mfn
from torch_mfn.linalg.jacobian import View
from torch_mfn.linalg.sparse import Layout, Sparse


class Work(NamedTuple):
    """A call, and for a linear solve a function that gives its dense matrices and its sides."""

    run: Callable[[], Tensor]
    dense: Callable[[], tuple[Tensor, Tensor]] | None = None
    least_bytes: int = 0


def _random(shape, dtype, device):
    return torch.randn(shape, dtype=torch.float64, generator=_generator(shape)).to(device, dtype)


def _generator(shape):
    return torch.Generator().manual_seed(sum(shape))


def _band(m, n, dominant, batch, dtype, device, periodic=False, transposed=False):
    data, b = _random((batch, 2 * m + 1, n), dtype, device), _random((batch, n), dtype, device)
    if dominant:
        data[:, m] += 4 * m + 4
    else:
        # Large entries beside the diagonal make each pair of rows swap, and keep it well posed.
        data[:, m + 1, 0::2] += 4 * m + 4
        data[:, m - 1, 1::2] += 4 * m + 4
    band = mfn.Band(data, m, m, periodic=periodic)
    matrix = View(band, transposed=True) if transposed else band
    return Work(
        partial(matrix.solve, b), lambda: (matrix.to_dense(), b), data.nbytes + 2 * b.nbytes
    )


def _determinant(batch, dtype, device):
    band = mfn.Band(_random((batch, 5, 256), dtype, device), 2, 2)
    return Work(lambda: band.slogdet()[1])


def chain(dtype, device, mixed=False):
    """Return sixteen tridiagonal layers, or a few with channels, a context and varying weights."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        layers = [mfn.BandedLayer() for _ in range(16)]
        if mixed:
            layers = [mfn.BandedLayer(2, channels=2, sites=128), mfn.FluxLayer(context=2)]
        return mfn.Chain(*layers).to(device, dtype)


def _learned(work, batch, dtype, device, mixed=False, grid=None):
    model, (x, y) = chain(dtype, device, mixed), _random((2, batch, 256), dtype, device)
    if grid:
        model = mfn.Chain(*(mfn.AxisLayer(layer, grid, k % 2) for k, layer in enumerate(model)))
    known = {"context": _random((batch, 2), dtype, device)} if mixed else {}

    def gradient():
        value, jacobian = model.linearize(x, **known)
        loss = jacobian.solve(value - y).square().mean()
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, [*model.parameters()])])

    calls = {
        "forward": partial(model, x, **known),
        "product": lambda: model.linearize(x, **known)[1] @ y,
        "step": partial(mfn.newton_step, model, x, y, **known),
        "invert": lambda: mfn.invert(model, y, check=False, max_steps=12).x,
    }
    if work == "gradient":
        return Work(gradient)
    dense = torch.no_grad()(lambda: (model.linearize(x)[1].to_dense(), y - model(x)))
    return Work(torch.no_grad()(calls[work]), dense if work == "step" else None)


def _stepper(u):
    for _ in range(8):
        left, right = pad(u, (1, 0))[:-1], pad(u, (0, 1))[1:]
        u = u + 0.1 * (left - 2 * u + right) - 0.05 * torch.where(u > 0, u, left).tanh()
    return u


def _traced(work, batch, dtype, device):
    x, y = _random((2, batch, 256), dtype, device)
    model = mfn.trace(_stepper, x[0], strategy="factorise")
    return Work(partial(model, x) if work == "forward" else partial(mfn.newton_step, model, x, y))


def _sparse(batch, dtype, device):
    line = torch.eye(16) * 3 - torch.eye(16).roll(1, 0) - torch.eye(16).roll(-1, 0)
    pattern = torch.kron(line, torch.eye(16)) + torch.kron(torch.eye(16), line)
    layout, values = _layout(pattern)
    b = _random((batch, 256), dtype, device)
    matrix = Sparse(values.to(b) * (1 + _random((batch, len(values)), dtype, device) / 20), layout)
    return Work(lambda: matrix._solve(b, False)[0], lambda: (matrix.to_dense(), b))


def _layout(matrix):
    sparse = csc_array(matrix.numpy())
    columns = np.repeat(np.arange(len(matrix)), np.diff(sparse.indptr))
    layout = Layout(
        sparse.indices.astype(np.int64), columns, sparse.indptr, "COLAMD", 20 * len(matrix)
    )
    return layout, torch.from_numpy(sparse.data)


WORKLOADS = {
    "tridiagonal": partial(_band, 1, 1024, True),
    "tridiagonal, long": partial(_band, 1, 4096, True),
    "tridiagonal, pivoting": partial(_band, 1, 256, False),
    "m = 4": partial(_band, 4, 256, True),
    "m = 4, pivoting": partial(_band, 4, 256, False),
    "m = 2, periodic, transposed": partial(_band, 2, 256, False, periodic=True, transposed=True),
    "m = 24, pivoting": partial(_band, 24, 256, False),
    "m = 64, pivoting": partial(_band, 64, 256, False),
    "determinant": _determinant,
    "sparse": _sparse,
    "forward": partial(_learned, "forward"),
    "product": partial(_learned, "product"),
    "newton_step": partial(_learned, "step"),
    "invert": partial(_learned, "invert"),
    "gradient": partial(_learned, "gradient"),
    "gradient, mixed layers": partial(_learned, "gradient", mixed=True),
    "forward, on a grid": partial(_learned, "forward", grid=mfn.Grid(16, 16)),
    "newton_step, on a grid": partial(_learned, "step", grid=mfn.Grid(16, 16)),
    "gradient, on a grid": partial(_learned, "gradient", grid=mfn.Grid(16, 16)),
    "traced forward": partial(_traced, "forward"),
    "traced newton_step": partial(_traced, "step"),
}
