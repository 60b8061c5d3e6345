"""Irregular patterns, and the Jacobians that are no plain band."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from helpers import RATES, forced, randn, scattered
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_mfn as mfn


@given(st.sampled_from(sorted(RATES)), st.integers(1, 12), st.floats(0, 0.6), st.integers(0, 999))
def test_every_solver_agrees_with_dense_algebra_on_any_pattern(solver, n, share, seed):
    torch.manual_seed(seed)
    layer, x, b = forced(solver, scattered(n, share)), randn(2, n), randn(3, 1, n)
    dense, jacobian = mfn.testing.dense_jacobian(layer, x), layer.linearize(x)[1]
    for own in (jacobian, jacobian.lu()):
        assert_close(own.to_dense(), dense)
        assert_close(own.solve(b), torch.linalg.solve(dense, b[..., None])[..., 0])
        assert_close(own.mT.solve(b), torch.linalg.solve(dense.mT, b[..., None])[..., 0])
        assert_close(tuple(own.slogdet()), tuple(dense.slogdet()))


@pytest.mark.parametrize("solver", RATES)
def test_solutions_have_derivatives_and_a_singular_sample_spoils_no_other(solver):
    layer, y = forced(solver, scattered(7, 0.2)), randn(2, 7).requires_grad_()
    solve = lambda y: mfn.invert(layer, y).x  # noqa: E731
    assert torch.autograd.gradcheck(solve, y, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solve, y, fast_mode=True)
    assert_close(
        torch.func.jacrev(solve)(y[0]), mfn.testing.dense_jacobian(layer, solve(y[0])).inverse()
    )

    layer.fn, x = lambda x, fn=layer.fn: fn(x**3), randn(3, 7)
    x[1, 4] = 0
    with pytest.raises(mfn.SingularError, match=r"1 of 3 samples \(index 1\)"):
        mfn.newton_step(layer, x)
    assert mfn.newton_step(layer, x, check=False).isfinite().all(1).tolist() == [True, False, True]


def banded(n, *offsets):
    return sum(torch.ones(n - abs(k), dtype=torch.float64).diag(k) for k in offsets)


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (banded(99, 0), "diagonal, colours=1"),
        (banded(99, 0, -1, -3), "lower triangular 3/0"),
        (banded(99, -2, -1, 0, 1), "banded 2/1, colours=4"),
        (banded(99, -98, -1, 0, 1, 98), "periodic 1/1, colours=3"),
        (banded(99, -1, 0, 1)[:, 7 * torch.arange(99) % 99], "banded 1/1 after reordering"),
        (torch.ones(99, 99), "dense"),
    ],
    ids=range(6),
)
def test_a_pattern_goes_to_the_solver_that_suits_it(matrix, words):
    for pattern in (matrix, matrix.to_sparse(), matrix.numpy(), scipy.sparse.csc_matrix(matrix)):
        assert words in repr(mfn.SparseLayer(torch.sin, pattern))


def test_a_large_grid_gets_a_sparse_lu():
    line = scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (80, 80))
    matrix = scipy.sparse.kronsum(line, line)

    def poisson(x):
        u = torch.nn.functional.pad(x.unflatten(-1, (80, 80)), (1, 1, 1, 1))
        return (u.diff(2, -1)[..., 1:-1, :] + u.diff(2, -2)[..., 1:-1]).flatten(-2) - x**3

    layer, y = mfn.SparseLayer(poisson, matrix), randn(6400)
    assert "sparse" in repr(layer)
    x = mfn.invert(layer, y).x.numpy()
    assert np.allclose(matrix @ x - x**3, y.numpy())


@pytest.mark.parametrize(("name", "words"), [("bcsstk03", "3/3 after"), ("gr_30_30", "31/31,")])
def test_a_published_matrix_is_reordered_only_if_that_narrows_it(name, words, public_data):
    matrix = scipy.io.mmread(public_data / "matrices" / f"{name}.mtx")
    assert words in repr(forced("band", torch.tensor(matrix.toarray()).double()))


def test_a_wrong_pattern_is_refused():
    with pytest.raises(ValueError, match="where the pattern has no entry"):
        mfn.SparseLayer(lambda x: x + x.roll(1, -1), torch.eye(5)).linearize(randn(5))
    with pytest.raises(ValueError, match="singular whatever its values"):
        mfn.SparseLayer(torch.sin, banded(5, -1, 1))
    with pytest.raises(ValueError, match="square"):
        mfn.SparseLayer(torch.sin, torch.ones(2, 3))
