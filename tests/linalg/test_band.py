import os

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import torch
from helpers import F64, dense_by_definition, dominant, randn
from hypothesis import assume, given
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_mfn as mfn

pytestmark = pytest.mark.usefixtures("every_backend")
TOO_SLOW = "too large for Triton's interpreter"


def interpreted():
    return os.environ.get("TRITON_INTERPRET") == "1" and mfn.get_backend() == "triton"


@st.composite
def bands(draw, dtypes=(F64, torch.float32)):
    torch.manual_seed(draw(st.integers(0, 10**6)))
    widest, longest = ((1, 3) if dtypes[0].is_complex else (2, 6)) if interpreted() else (5, 21)
    lower, upper = draw(st.integers(0, widest)), draw(st.integers(0, widest))
    n = draw(st.integers(1, longest))
    batch = draw(st.sampled_from([(), (1,), (2,), (3, 7), (19,)][: 3 if interpreted() else None]))
    data = randn(*batch, lower + upper + 1, n, dtype=draw(st.sampled_from(dtypes)))
    data[..., lower, :] += draw(st.sampled_from([0, 20]))
    return mfn.Band(data, lower, upper, periodic=draw(st.booleans()))


def backward_error(dense, x, b):
    dense, x, b = (tensor.to(torch.promote_types(tensor.dtype, F64)) for tensor in (dense, x, b))
    residual = ((dense @ x[..., None])[..., 0] - b).abs().amax(-1)
    return (residual / (dense.abs().sum(-1).amax(-1) * x.abs().amax(-1) + b.abs().amax(-1))).max()


@given(bands())
def test_products_and_conversions_match_the_definition(band):
    dense = dense_by_definition(band.data, band.lower, band.periodic)
    v = randn(2, *band.batch_shape, band.n, dtype=band.dtype)
    assert_close(band.to_dense(), dense)
    assert_close(band.mT.to_dense(), dense.mT)
    assert_close(band @ v, (dense @ v[..., None])[..., 0])
    assert_close(mfn.Band.from_dense(dense, periodic=band.periodic).to_dense(), dense)


@given(bands(), st.sampled_from([(), (1,), (5,)]))
def test_solves_are_backward_stable(band, sides):
    dense, b = band.to_dense(), randn(*sides, *band.batch_shape, band.n, dtype=band.dtype)
    for matrix, operator in [(dense, band), (dense, band.lu()), (dense.mT, band.lu().mT)]:
        assert backward_error(matrix, operator.solve(b), b) < 8 * torch.finfo(band.dtype).eps


@given(bands(dtypes=[F64]), st.booleans())
def test_slogdet_matches_lapack(band, tracked):
    band.data.requires_grad_(tracked)
    triangle = not band.periodic and 0 in (band.lower, band.upper)
    dense = band.to_dense()
    # A random triangle is too ill conditioned for a dense LU, but its diagonal tells all.
    expected = (dense.diagonal(0, -2, -1).diag_embed() if triangle else dense).slogdet()
    assert_close(tuple(band.slogdet()), tuple(expected), rtol=1e-6, atol=1e-6)


def test_entries_outside_the_matrix_are_ignored_even_if_nan():
    band, b = dominant(5, lower=2, upper=3), randn(5, 7)
    outside = mfn.Band(torch.ones(6, 7), 2, 3).mT.mT.data == 0
    data = band.data.masked_fill(outside, torch.nan).requires_grad_()
    poisoned = mfn.Band(data, 2, 3)
    results = poisoned.solve(b), poisoned @ b, poisoned.mT.solve(b), poisoned.slogdet()[1]
    assert_close(results, (band.solve(b), band @ b, band.mT.solve(b), band.slogdet()[1]))
    sum(result.sum() for result in results).backward()
    assert data.grad.isfinite().all()


@pytest.mark.parametrize(("own", "other"), [((3, 1), (4,)), ((4,), (2, 1)), ((1, 3), (5, 2, 1))])
def test_batches_broadcast(own, other):
    band, b = dominant(*own), randn(*other, 7)
    assert_close(band.solve(b), (band.to_dense().inverse() @ b[..., None])[..., 0])


def test_empty_strided_and_expanded_inputs_work_and_are_left_unchanged():
    assert dominant(0).solve(randn(0, 7)).shape == (0, 7)
    assert dominant().lu().solve(randn(2, 0, 7)).shape == (2, 0, 7)
    assert dominant(0).lu().slogdet()[0].shape == (0,)
    data, b = randn(14, 3).T[:, ::2].expand(9, 3, 7), randn(7, 9).T
    before = data.clone(), b.clone()
    assert_close(mfn.Band(data, 1, 1).solve(b), mfn.Band(before[0], 1, 1).solve(b.contiguous()))
    assert_close((data, b), before, rtol=0, atol=0)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    "operation",
    [
        lambda band, b: band @ b,
        lambda band, b: band.solve(b),
        lambda band, b: band.lu().mT.solve(b),
        lambda band, b: band.slogdet()[1][:, None] * b,
        lambda band, b: mfn.Product.stacked(band).solve(b),
    ],
)
def test_derivatives_match_finite_differences(operation, periodic):
    if interpreted():
        pytest.skip(TOO_SLOW)
    inputs = dominant(2, lower=2, n=5).data.requires_grad_(), randn(3, 1, 5).requires_grad_()

    def function(data, b):
        return operation(mfn.Band(data, 2, 1, periodic=periodic), b)

    assert gradcheck(function, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(function, inputs, fast_mode=True)


def test_one_singular_sample_is_named_and_leaves_the_others_unchanged():
    band, b = dominant(20), randn(20, 7)
    expected = band.solve(b)
    band.data[11, :, 6] = 0
    with pytest.raises(mfn.SingularError, match=r"1 of 20 samples \(index 11\).*row 6"):
        band.solve(b)
    with pytest.raises(mfn.SingularError):
        band.lu()
    factors, others = band.lu(check=False), torch.arange(20) != 11
    assert factors.info.tolist() == [7 * (i == 11) for i in range(20)]
    assert torch.equal(factors.solve(b)[others], expected[others])
    assert not factors.solve(b)[11].isfinite().all()
    assert [part[11] for part in factors.slogdet()] == [0, -torch.inf]


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_non_finite_entry_never_gives_a_finite_answer(poison):
    band = dominant(9)
    band.data[4, 1, 3] = poison
    assert band.solve(randn(9, 7)).isfinite().all(-1).tolist() == [i != 4 for i in range(9)]


def test_factors_outlive_changes_to_their_band():
    band, b = dominant(4), randn(4, 7)
    factors = band.lu()
    band.data.zero_()
    assert_close(factors @ factors.solve(b), b)


@pytest.mark.parametrize("n", [1, 2, 3, 64, 65, 66, 200])
@pytest.mark.parametrize("batch", [(), (9,)])
def test_tridiagonal_systems_that_need_pivoting_anywhere_are_solved(n, batch):
    if interpreted() and n > 3:
        pytest.skip(TOO_SLOW)
    band, b = dominant(*batch, n=n), randn(*batch, n)
    band.data[..., 1, n // 2 :] = 1e-3 * randn(*batch, n - n // 2)
    transposed = mfn.solve_banded((1, 1), band.data, b[..., None])[..., 0]
    assert backward_error(band.to_dense(), band.solve(b), b) < 1e-15
    assert backward_error(band.to_dense().mT, transposed, b) < 1e-15


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_long_product_for_one_sample_is_solved_in_order(batch, periodic):
    data, b = randn(3 if interpreted() else 19, *batch, 3, 6) / 5, randn(*batch, 6)
    data[::2, ..., 1, :] += 1
    data[1::2, ..., 2, 0::2] += 1
    data[1::2, ..., 0, 1::2] += 1
    product = mfn.Product.stacked(mfn.Band(data, 1, 1, periodic=periodic))
    assert_close(product @ product.solve(b), b)
    assert_close(product.mT @ product.mT.solve(b), b)


def test_a_solution_that_overflows_is_an_error():
    with pytest.raises(mfn.SingularError, match="overflows"):
        mfn.Band(torch.tensor([[1e-30], [1.0]]).expand(2, 3), 0, 1).solve(torch.ones(3))


@pytest.mark.parametrize("batch", [(), (11,)])
def test_a_product_is_its_factors_multiplied_in_order(batch):
    if interpreted() and batch:
        pytest.skip(TOO_SLOW)
    stack = dominant(4, *batch, lower=2)
    bands = [mfn.Band(data, 2, 1) for data in stack.data]
    dense, b = torch.eye(7, dtype=F64), randn(*batch, 7)
    for band in bands:
        dense = band.to_dense() @ dense
    stacked = mfn.Product.stacked(stack)
    for product in (mfn.Product(bands), mfn.Product(bands).lu(), stacked, stacked.lu()):
        assert_close(product.to_dense(), dense)
        assert_close(product.solve(b), torch.linalg.solve(dense, b))
        assert_close(product.mT.solve(b), torch.linalg.solve(dense.mT, b))
        assert_close(tuple(product.slogdet()), tuple(dense.slogdet()))


@pytest.mark.parametrize(
    ("batch", "b_shape"),
    [((), (9,)), ((), (9, 4)), ((5,), (9,)), ((5,), (5, 9, 1)), ((5,), (9, 2))],
)
def test_solve_banded_is_scipys(batch, b_shape):
    ab, b = randn(*batch, 4, 9), randn(*b_shape)
    expected = np.vectorize(
        lambda ab, b: scipy.linalg.solve_banded((2, 1), ab, b),
        signature="(w,n),(n)->(n)" if b.ndim == 1 else "(w,n),(n,k)->(n,k)",
    )(ab.cpu().numpy(), b.cpu().numpy())
    assert_close(mfn.solve_banded((2, 1), ab, b), torch.as_tensor(expected))
    band = mfn.Band.from_scipy((2, 1), ab.cpu().numpy())
    assert_close(mfn.Band.from_scipy(*band.to_scipy()).to_dense(), band.to_dense())
    assert band.to_dense()[..., 2, 0].equal(ab[..., 3, 0])


@pytest.mark.parametrize(
    "name", ["olm500", "bcsstk03", "gr_30_30", "pores_1", "bfwa62", "west0067", "young1c", "watt_2"]
)
def test_published_matrices_solve_as_accurately_as_by_lapack(name, public_data):
    if interpreted():
        pytest.skip(TOO_SLOW)
    dense = torch.as_tensor(scipy.io.mmread(public_data / f"matrices/{name}.mtx").toarray())
    dense = dense.to(torch.promote_types(dense.dtype, F64))
    band, b = mfn.Band.from_dense(dense), randn(len(dense), dtype=dense.dtype)
    for matrix, ours, own in [(dense, band, band), (dense.mT, band.lu().mT, band.mT)]:
        lapack = torch.as_tensor(scipy.linalg.solve_banded(*own.to_scipy(), b.cpu().numpy()))
        limit = max(30 * backward_error(matrix, lapack, b), torch.finfo(F64).eps)
        assert backward_error(matrix, ours.solve(b), b) <= limit


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: mfn.Band(randn(4, 7), 1, 1), ValueError, r"need \(..., 3, n\)"),
        (lambda: mfn.Band(torch.ones(3, 7).long(), 1, 1), TypeError, "int64"),
        (lambda: mfn.Band(randn(3, 7), -1, 3), ValueError, "lower is -1"),
        (lambda: mfn.Band(np.ones((3, 7)), 1, 1), TypeError, "ndarray"),
        (lambda: dominant().solve(randn(8)), ValueError, "n = 7"),
        (lambda: dominant().solve(randn(7).float()), TypeError, "float32.*float64"),
        (lambda: dominant(3) @ randn(4, 7), ValueError, "do not broadcast"),
        (lambda: mfn.Band.from_dense(randn(4, 4), 1, 1), ValueError, "needs lower=3, upper=3"),
        (lambda: mfn.Product([dominant(), dominant(n=3)]), ValueError, "n = 3"),
        (lambda: mfn.Product.stacked(dominant()), ValueError, "layers"),
        (lambda: mfn.solve_banded((1, 1), randn(4, 3, 7), randn(4, 7)), ValueError, "None"),
        (lambda: mfn.solve_banded((1, 1), randn(3, 7), randn(7) / 0), ValueError, "b holds NaN"),
        (lambda: mfn.solve_banded((1, 1), 0 * randn(3, 7), randn(7)), mfn.SingularError, "row 0"),
    ],
)
def test_bad_input_names_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()


@given(bands(dtypes=[torch.complex128, torch.complex64]))
def test_complex_bands_solve_and_have_their_determinant(band):
    dense, b = band.to_dense(), randn(*band.batch_shape, band.n, dtype=band.dtype)
    for matrix, operator in [(dense, band), (dense.mT, band.lu().mT)]:
        assert backward_error(matrix, operator.solve(b), b) < 8 * torch.finfo(band.dtype).eps
    if torch.linalg.cond(dense).max() < 100:
        assert_close(tuple(band.slogdet()), tuple(dense.slogdet()), rtol=1e-3, atol=1e-3)


def test_complex_gradients_match_finite_differences():
    if interpreted():
        pytest.skip(TOO_SLOW)
    data, b = dominant(n=3, dtype=torch.complex128).data, randn(3, dtype=torch.complex128)

    def function(data, b):
        return mfn.solve_banded((1, 1), data, mfn.Band(data, 1, 1).solve(b))

    inputs = data.requires_grad_(), b.requires_grad_()
    assert gradcheck(function, inputs, check_forward_ad=True, fast_mode=True)


@given(bands(dtypes=[F64]), st.sampled_from(["zero diagonal", "rows", "columns", "entries"]))
def test_hard_bands_solve_as_accurately_as_by_lapack(band, flaw):
    data, scales = band.data, 10 ** (4 * randn(*band.data.shape))
    if flaw == "zero diagonal":
        data[..., band.lower, :] = 0
    else:
        data *= scales if flaw == "entries" else scales[..., :1, :]
    band = band.mT if flaw == "columns" else band
    dense, b = band.to_dense(), randn(*band.batch_shape, band.n)
    assume((torch.linalg.matrix_rank((dense != 0) * randn(*dense.shape)) == band.n).all())
    for matrix, ours in [(dense, band), (dense.mT, band.lu(check=False).mT)]:
        lapack = torch.linalg.solve_ex(matrix, b[..., None]).result[..., 0]
        assume(lapack.isfinite().all())
        limit = max(30 * backward_error(matrix, lapack, b), torch.finfo(F64).eps)
        assert backward_error(matrix, ours.solve(b), b) <= limit


def test_rcond_is_near_the_true_one_and_zero_if_singular():
    if interpreted():
        pytest.skip(TOO_SLOW)
    band = mfn.Band(randn(30, 4, 6), 2, 1)
    band.data[0, :, 2] = 0
    for matrix in (band.lu(check=False), mfn.Product([band, dominant(n=6)])):
        found = matrix.rcond()
        ratio = found[1:] * torch.linalg.cond(matrix.to_dense()[1:], 1)
        assert found[0] == 0
        assert 0.999 < ratio.min() <= ratio.max() < 5
