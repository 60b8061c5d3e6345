"""The CPU's paths for one large system and for a large batch, beside LAPACK."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import torch
from helpers import F64, dominant, randn

import torch_mfn as mfn
from torch_mfn.kernels.cpu import direct_solve, narrow_bands


def assert_as_accurate_as_lapack(band, b):
    for ours, matrix in ((band.solve(b), band), (band._solve(b, True)[0], band.mT)):
        wide, (widths, ab) = (
            mfn.Band(matrix.data.double(), matrix.lower, matrix.upper),
            matrix.to_scipy(),
        )
        pairs = zip(ab.reshape(-1, *ab.shape[-2:]), b.reshape(-1, band.n).numpy(), strict=True)
        # SciPy 1.11 reads the wrong diagonal of a system that has one row.
        solve = scipy.linalg.solve_banded if band.n > 1 else lambda w, a, side: side / a[w[1]]
        lapack = np.array([solve(widths, *pair) for pair in pairs])
        errors = [
            ((wide @ x.double() - b).abs().amax(-1) / (wide._norm() * x.abs().amax(-1))).max()
            for x in (ours, torch.tensor(lapack).view(b.shape))
        ]
        assert errors[0] <= max(10 * errors[1], 2 * torch.finfo(b.dtype).eps)


@pytest.fixture
def taken(monkeypatch):
    """The names of the special paths that have given a result."""
    names = set()

    def noting(function):
        def call(*arguments):
            if (result := function(*arguments)) is not None:
                names.add(function.__name__)
            return result

        return call

    for name in ("solve_partitioned", "solve_by_lapack", "solve_narrow"):
        monkeypatch.setattr(direct_solve, name, noting(getattr(direct_solve, name)))
    return names


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("kind", ["dominant", "Poisson", "one bad row", "indefinite", "random"])
def test_a_long_tridiagonal_system_is_cut_up_and_as_accurate_as_lapack(kind, dtype, taken):
    n = 264 * 125 + (2 if dtype == F64 else 200)
    band = dominant(n=n, dtype=dtype)
    band.data[1] += 3
    if kind in ("Poisson", "indefinite"):
        band.data[:], band.data[1] = -1, 2 if kind == "Poisson" else 1.7
    if kind == "one bad row":
        band.data[1, 265] = 1e-20
    if kind == "random":
        band.data[:] = randn(3, n, dtype=dtype)
    assert_as_accurate_as_lapack(band, randn(n, dtype=dtype))
    assert taken == {"solve_partitioned"}
    band.data[1, 5000] = torch.inf
    assert not band.solve(randn(n, dtype=dtype)).isfinite().all()


def test_pieces_give_way_where_their_entries_are_near_underflow_or_a_column_is_zero(taken):
    n = 264 * 125
    band, b = mfn.Band(randn(3, n, dtype=torch.float32), 1, 1), randn(n, dtype=torch.float32)
    assert_as_accurate_as_lapack(mfn.Band(band.data * 1e-30, 1, 1), b * 1e-30)
    band.data[[2, 1, 0], [99, 100, 101]] = 0
    with pytest.raises(mfn.SingularError):
        band.solve(b)
    assert not taken


@pytest.mark.parametrize("n", [3, 4, 5, 6, 33])
@pytest.mark.parametrize("layers", [1, 19])
def test_elimination_from_both_ends_meets_in_the_middle_or_gives_way_to_pivoting(n, layers):
    data, b = dominant(layers, n=n).data, randn(n)
    data[:, 0, 0] = data[:, 2, -1] = torch.nan
    for row in (None, 0, n // 2, n - 1):
        changed = data.clone()
        if row is not None:
            changed[-1, 1, row] = 1e-14
        product, x, z = mfn.Product.stacked(mfn.Band(changed, 1, 1)), b, b
        matrices = mfn.Band(changed, 1, 1).to_dense()
        for first, last in zip(matrices, matrices.flip(0), strict=True):
            x, z = torch.linalg.solve(last, x), torch.linalg.solve(first.mT, z)
        for found, expected in ((product.solve(b), x), (product.mT.solve(b), z)):
            assert (found - expected).norm() <= 1e-10 * expected.norm()
    data[-1, 1, n // 2] = torch.inf
    assert not mfn.Product.stacked(mfn.Band(data, 1, 1)).solve(b).isfinite().all()


def test_one_wide_band_that_pivots_goes_to_lapack(taken):
    band = mfn.Band(randn(137, 1300), 65, 71)
    band.data[65 + 9, :-9:18] += 30
    assert_as_accurate_as_lapack(band, randn(1300))
    assert taken == {"solve_by_lapack"}
    band.data[:, 7] = 0
    with pytest.raises(mfn.SingularError):
        band.solve(randn(1300))


@pytest.mark.parametrize("n", [1, 3, 70])
def test_a_batch_of_narrow_bands_pivots_in_each_lane_on_its_own(n, taken, monkeypatch):
    monkeypatch.setattr(narrow_bands, "_LEAST_ROWS", 1)
    band, b = mfn.Band(randn(11, 6, n), 2, 3), randn(11, n)
    band.data[::2, 2] += 20
    assert_as_accurate_as_lapack(band, b)
    assert taken == {"solve_narrow"}
    expected, outside = band.solve(b), mfn.Band(torch.ones(6, n), 2, 3).mT.mT.data == 0
    band.data[:, outside], band.data[4, 2, 0] = torch.nan, torch.inf
    found, others = band.solve(b), torch.arange(11) != 4
    assert torch.equal(found[others], expected[others])
    assert not found[4].isfinite().all()


def test_published_matrices_keep_their_accuracy_on_these_paths(public_data, taken, monkeypatch):
    monkeypatch.setattr(narrow_bands, "_LEAST_ROWS", 1)
    for name, batch in (("olm500", (3,)), ("watt_2", ())):
        dense = torch.as_tensor(scipy.io.mmread(public_data / f"matrices/{name}.mtx").toarray())
        band = mfn.Band.from_dense(dense.expand(*batch, -1, -1))
        assert_as_accurate_as_lapack(band, randn(*batch, band.n))
    assert "solve_narrow" in taken
