"""The batched sparse LU, against LAPACK's dense one."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from helpers import randn
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.linalg.sparse import Layout, Sparse
from torch_mfn.sparsity.symbolic import analyse_fill


def sparse(matrices):
    pattern = scipy.sparse.csc_array((matrices != 0).any(0).numpy())
    rows, columns = pattern.indices, np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    layout = Layout(rows.astype(np.int64), columns, pattern.indptr, "COLAMD", pattern.nnz)
    return Sparse(matrices[:, rows, columns], layout)


def backward_error(matrices, x, b):
    residual = (matrices @ x[..., None])[..., 0] - b
    return (residual.abs().amax(-1) / (matrices.abs().sum(-1).amax(-1) * x.abs().amax(-1))).max()


@given(
    st.integers(1, 30), st.sampled_from([1, 2, 11]), st.sampled_from([1, 10]),
    st.sampled_from([0.01, 5]), st.booleans(), st.integers(0, 999),
)  # fmt: skip
def test_solves_are_backward_stable_whatever_the_pivots(
    n, systems, sides, diagonal, shuffled, seed
):
    torch.manual_seed(seed)
    matrices = randn(systems, n, n) * (torch.rand(n, n) < 3 / n) + diagonal * torch.eye(n)
    matrices, b = matrices[:, torch.randperm(n)] if shuffled else matrices, randn(sides, systems, n)
    for matrix in (sparse(matrices), sparse(matrices).lu()):
        assert backward_error(matrices, matrix.solve(b), b) < 1e-11
        assert backward_error(matrices.mT, matrix.mT.solve(b), b) < 1e-11


def test_only_the_systems_that_need_pivots_of_their_own_go_to_superlu():
    pivots = torch.eye(6).double().repeat(9, 1, 1)
    pivots[[2, 4]], pivots[6] = pivots[0].flip(0), pivots[0].roll(2, 0)
    matrices = pivots + 1e-9 * randn(9, 6, 6)
    matrices[7, 3], matrices[8, 1, 1] = 0, torch.nan
    factors, b = sparse(matrices).lu(check=False), randn(9, 6)
    x = factors.solve(b)
    assert sorted(factors._factors.pivoted) == [6, 7, 8]
    assert factors.info.tolist() == [0] * 7 + [4, 0]
    assert x[7:].isnan().all()
    assert_close(x[:7], torch.linalg.solve(matrices[:7], b[:7]))


def test_the_symbolic_factors_hold_exactly_the_fill_of_dense_elimination():
    matrix = mfn.Grid(7, 6)._within(1).toarray() * np.random.default_rng(0).uniform(
        -2, -1, (42, 42)
    )
    matrix += 20 * np.eye(42)
    fill = analyse_fill(*matrix.nonzero(), np.arange(42))
    factors = torch.linalg.lu_factor(torch.tensor(matrix[fill.row_order][:, fill.column_order])).LU
    assert np.array_equal(factors.nonzero()[:, 1], fill.columns)
    assert len(fill.columns) < 0.75 * 42 * 13


@pytest.mark.parametrize("name", ["west0067", "bfwa62", "pores_1", "olm500"])
def test_published_matrices_are_solved_as_stably_as_promised(name, public_data):
    matrix = torch.tensor(scipy.io.mmread(public_data / "matrices" / f"{name}.mtx").toarray())
    matrices, b = matrix * (1 + randn(3, *matrix.shape) / 100), randn(3, len(matrix))
    assert backward_error(matrices, sparse(matrices).solve(b), b) < 1e-12
