"""Bands with structure, on which a poor pivoting rule lets errors grow along the whole band."""

import os

import pytest
import torch
from helpers import F64, randn
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import torch_mfn as mfn

pytestmark = pytest.mark.usefixtures("every_backend")


def is_interpreted():
    return os.environ.get("TRITON_INTERPRET") == "1" and mfn.get_backend() == "triton"


def assert_backward_stable(band):
    """Solves with the band and with its transpose have a backward error near rounding."""
    dense = band.to_dense().double()
    b = randn(*band.batch_shape, band.n, dtype=band.dtype)
    for matrix, x in ((dense, band.solve(b)), (dense.mT, band.lu().mT.solve(b))):
        residual = ((matrix @ x.double()[..., None])[..., 0] - b).abs().amax(-1)
        size = matrix.abs().sum(-1).amax(-1) * x.abs().amax(-1)
        assert (residual / size).max() < 100 * torch.finfo(band.dtype).eps


def constant(stencil, lower, n, periodic=False, dtype=F64):
    data = torch.tensor(stencil, dtype=dtype)[:, None].repeat(1, n)
    return mfn.Band(data, lower, len(stencil) - 1 - lower, periodic=periodic)


@st.composite
def stencils(draw):
    """Small whole numbers, so that many candidates for a pivot tie. They may drift slowly."""
    widest = 3 if is_interpreted() else 7
    stencil = draw(st.lists(st.integers(-2, 2), min_size=2, max_size=widest))
    band = constant(
        stencil,
        lower=draw(st.integers(0, len(stencil) - 1)),
        n=8 if is_interpreted() else draw(st.sampled_from([31, 100])),
        periodic=draw(st.booleans()),
        dtype=draw(st.sampled_from([F64, torch.float32])),
    )
    waves = torch.linspace(0, 3, band.n) * torch.arange(1, len(stencil) + 1)[:, None]
    data = band.data * (1 + draw(st.sampled_from([0, 1e-3, 0.2])) * waves.sin()).to(band.dtype)
    batch = () if is_interpreted() else draw(st.sampled_from([(), (9,)]))
    return mfn.Band(data.repeat(*batch, 1, 1), band.lower, band.upper, periodic=band.periodic)


@settings(max_examples=25)
@given(stencils())
def test_constant_and_slowly_varying_diagonals(band):
    assume(torch.linalg.cond(band.to_dense().double()).max() < 1e4)
    assert_backward_stable(band)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_the_periodic_stencil_of_fibonacci_as_it_is_and_as_a_plain_band(dtype):
    n = 10 if is_interpreted() else 100
    periodic = constant([1, -1, -1], 0, n, True, dtype)
    order = torch.stack([torch.arange(n // 2), n - 1 - torch.arange(n // 2)], 1).flatten()
    assert_backward_stable(periodic)
    assert_backward_stable(mfn.Band.from_dense(periodic.to_dense()[order][:, order]))


@pytest.mark.parametrize("stencil", [[-1, -1, -1, 1, 0, 0, 1], [-1, -1, 1, 1, 1], [1, 1, -1]])
def test_bands_like_wilkinsons_matrix(stencil):
    assert_backward_stable(constant(stencil, len(stencil) // 2, 8 if is_interpreted() else 120))


def test_the_gradient_of_a_solution_with_such_a_band():
    if is_interpreted():
        pytest.skip("too large for Triton's interpreter")
    layer = mfn.FunctionLayer(lambda u: u - u.roll(-1, -1) - u.roll(-2, -1), 0, 2, periodic=True)
    x = randn(100)
    y = layer(x).requires_grad_()
    (gradient,) = torch.autograd.grad(mfn.invert(layer, y, x).x @ x, y)
    dense = constant([1, -1, -1], 0, 100, True).to_dense()
    torch.testing.assert_close(gradient, torch.linalg.pinv(dense.mT) @ x)
