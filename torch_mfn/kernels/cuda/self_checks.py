"""Small cases on which each kind of kernel must agree with plain torch before its first use.

Each function takes a tensor with the dtype and the device, and yields pairs of results.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from torch_mfn.kernels import reference_network
from torch_mfn.kernels.patterns import BandPattern, FillPattern, NetworkShape
from torch_mfn.kernels.reference import TorchFactors

from . import band_solves, grid_runs, network_runs, sparse_rows, step_measures

Pairs = Iterator[tuple[Any, Any]]
# More than a warp, so that the threads of a block must wait for each other.
_N = 40


def _numbers(like: Tensor, *shape: int) -> Tensor:
    """Return irregular numbers within 1, and leave torch's random state alone."""
    return torch.from_numpy(np.random.default_rng(shape).uniform(-1, 1, shape)).to(like)


def bands(like: Tensor) -> Pairs:
    """Cyclic reduction, elimination with row swaps, and the measures of a Newton step."""
    b = _numbers(like, 2, 1, _N)
    data = _numbers(like, 2, 2, 3, _N)
    data[:, 0, 1] += 4
    data[:, 1, 2, 0::2] += 8
    data[:, 1, 0, 1::2] += 8
    pattern = BandPattern(1, 1)
    found = band_solves.BandFactors(data, pattern).solve(b, False)
    yield found, TorchFactors(data, pattern).solve(b, False)
    x, y, residual, step = 2 + _numbers(like, 4, 2, _N)
    norms = [vector.square().sum(1) for vector in (x, residual, step)]
    largest = [ratios.amax(1) for ratios in (residual / y, step / x)]
    yield step_measures.measured(x, y, residual, step), (x + step, torch.stack(norms + largest, 1))


def warn_if_slow() -> None:
    """Say so if this Triton is too old for the kernels that eliminate in registers."""
    if not band_solves.MOST_ENTRIES:
        warnings.warn(
            f"Triton {triton.__version__} compiles small tiles badly, so CUDA band solves use "
            "torch's dense LU, with many more launches. Upgrade to torch 2.9 or later.",
            stacklevel=1,
        )


def networks(like: Tensor) -> Pairs:
    """Check the value, the bands, their product, solve and gradients, on a line and a grid."""
    shape = NetworkShape(1, 1, 1, 8, 1, False, True)
    x, v = _numbers(like, 2, 2, _N)
    weights = reference_network.dominant_coefficients(shape, _numbers(like, shape.size))
    line = network_runs.NetworkKernels((shape,), (0,), x)
    y, states, data = line.sweep(weights, x, None, states=True, bands=True)
    with torch.enable_grad():
        inputs = weights.requires_grad_(), x.requires_grad_()
        value, band = reference_network.evaluate(shape, *inputs, None, True)
        grads = torch.autograd.grad(value, inputs, v)
    assert band is not None
    yield (y, data[0]), (value, shape.pattern.cleared(band))
    yield line.pull_back(weights, states, None, v, None)[:2], grads
    solved = TorchFactors(data, shape.pattern).solve(v[:, None], False)
    yield line.multiply(data, solved.transpose(0, 1))[0], v
    if grid := grid_runs.grid_kernels((shape,), (0,), x, ((_N, 1, 1),)):
        yield grid.factor(data).solve(v[:, None], False), solved


def sparse(like: Tensor) -> Pairs:
    """Check a full matrix that is stored as a sparse one."""
    order = np.arange(_N)
    slots = np.arange(_N**2)
    pattern = FillPattern(order, order, _N * np.arange(_N + 1), (_N + 1) * order, slots % _N, slots)
    matrices = _numbers(like, 2, _N, _N) + _N * torch.eye(_N).to(like)
    b = _numbers(like, 2, 1, _N)
    x = sparse_rows.SparseFactors(matrices.flatten(1), pattern).solve(b, False)
    yield (matrices * x).sum(2), b[:, 0]
