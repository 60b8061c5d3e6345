"""What `root` does when its surrogate is no guide, and whom it blames."""

import pytest
import torch
from helpers import neighbour, randn
from torch.testing import assert_close

import torch_mfn as mfn


def stiff(x):
    return x + x**3 / 10 + 1e3 * (2 * x - neighbour(x, 1) - neighbour(x, -1))


def counted(function):
    def wrapped(x, *context):
        wrapped.rows += len(x)
        return function(x, *context)

    wrapped.rows = 0
    return wrapped


@pytest.mark.parametrize(("n", "reach", "most"), [(90, 0, 200), (2000, 1, 60)])
def test_the_true_jacobian_is_measured_by_columns_or_by_colours(n, reach, most):
    x, residual = randn(3, n), counted(lambda x, scale: scale * stiff(x))
    scale, surrogate = (
        1 + torch.arange(3)[:, None],
        mfn.FunctionLayer(lambda x: 4e3 * x, reach, reach),
    )
    solution = mfn.root(residual, scale * stiff(x), surrogate, context=scale)
    assert_close(solution.x, x, rtol=0, atol=1e-4)
    assert solution.evaluations.max() <= most
    assert solution.evaluations.sum() == residual.rows == (~solution.history.isnan()).sum()


def test_krylov_steps_are_taken_where_no_jacobian_can_be_afforded():
    def residual(x):
        return -2 * x + x.mean(1, keepdim=True) + neighbour(x, 1).tanh() / 2

    x, wild = randn(2, 500), 10 ** (3 * randn(500)) * randn(500).sign()
    solution = mfn.root(residual, residual(x), mfn.FunctionLayer(lambda x: wild * x, 0, 0), 0 * x)
    assert_close(solution.x, x, rtol=0, atol=1e-6)


def test_a_measured_jacobian_keeps_within_the_bounds():
    def residual(x):
        assert (x >= 0).all()
        return stiff(x)

    x, flat = 1 + randn(2, 20).abs(), mfn.FunctionLayer(lambda x: 0 * x, 0, 0)
    assert_close(
        mfn.root(residual, stiff(x), flat, 0 * x, bounds=(0, None)).x, x, rtol=0, atol=1e-5
    )


def test_a_failure_says_whether_the_surrogate_or_the_problem_is_the_likelier_cause():
    rootless, y = mfn.FunctionLayer(torch.cosh, 0, 0), torch.zeros(3).double() + 0.5
    with pytest.raises(mfn.ConvergenceError, match="problem is the likelier cause"):
        mfn.root(torch.cosh, y, rootless, y + 1)
    with pytest.raises(mfn.ConvergenceError, match="surrogate is the likelier cause"):
        mfn.root(stiff, randn(50), mfn.FunctionLayer(lambda x: x, 0, 0), max_evaluations=5)
