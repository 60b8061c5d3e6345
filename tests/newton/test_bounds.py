import math

import pytest
import scipy.optimize
import torch
from helpers import F64, neighbour, randn, shaken
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn import Status


def within(function, low, high):
    """The function, which fails the test if it is called outside the bounds."""

    def guarded(x):
        assert low is None or (x.double() >= low).all()
        assert high is None or (x.double() <= high).all()
        return function(x)

    return guarded


def solve(solver, function, y, x0, bounds, width=0, **options):
    function = within(function, *bounds)
    if solver == "invert":
        return mfn.invert(
            mfn.FunctionLayer(function, width, width), y, x0, bounds=bounds, **options
        )
    surrogate = mfn.FunctionLayer(lambda x: 1.1 * function(x), width, width)
    return mfn.root(function, y, surrogate, x0, bounds=bounds, **options)


def vector(*values, dtype=F64):
    return torch.tensor(values, dtype=dtype)


both_solvers = pytest.mark.parametrize("solver", ["invert", "root"])


@both_solvers
@pytest.mark.parametrize("alkali", [0.2, 0.1, 0.05, 0.0])
def test_an_acid_and_a_base_reach_their_positive_equilibrium(solver, alkali):
    def balance(x):
        acid, base, h, oh = x.unbind(-1)
        rows = acid + base - 0.1, h + alkali - oh - base, h * base - 1.8e-5 * acid, h * oh - 1e-14
        return torch.stack(rows, -1)

    def charge(logarithm):
        h = math.exp(logarithm)
        return h + alkali - 1e-14 / h - 0.1 * 1.8e-5 / (h + 1.8e-5)

    x0 = vector(0.1, 1e-7, 1e-7, 1e-7)
    x = solve(solver, balance, 0 * x0, x0, (0, None), 3).x
    assert x[2] == pytest.approx(math.exp(scipy.optimize.brentq(charge, -40, 0)), 1e-5, 0)


@both_solvers
@pytest.mark.parametrize(
    ("function", "y", "start", "bounds", "root"),
    [
        (torch.log, -40, 1, (0, None), math.exp(-40)),
        (torch.log, -1, None, (0, None), math.exp(-1)),  # The default start is on the bound.
        (torch.sqrt, 1e-3, 0, (0, 1), 1e-6),
        (torch.sqrt, 0, 1, (0, None), 0),
        (torch.square, 4, 0.5, (None, 0), -2),
        (torch.square, 1, 0.1, (0, 1), 1),
        (torch.logit, 12, 0.5, (0, 1), 1 / (1 + math.exp(-12))),
        (torch.asin, 1.5, -1, (-1, 1), math.sin(1.5)),
    ],
)
def test_roots_near_and_on_a_bound_are_found(solver, function, y, start, bounds, root):
    x = solve(solver, function, vector(y), None if start is None else vector(start), bounds).x
    assert_close(x, vector(root), rtol=1e-5, atol=0)


@both_solvers
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_root_beyond_a_bound_gets_its_status_and_spoils_no_other_sample(solver, dtype):
    y = torch.tensor([[0.5, 0.6], [0.5, 3], [-2, 0.6]], dtype=dtype)
    solution = solve(solver, torch.sinh, y, None, (0.1, 0.7), check=False)
    assert solution.status.tolist() == [Status.CONVERGED, Status.AT_BOUND, Status.AT_BOUND]
    assert_close(solution.x, y.asinh().clamp(0.1, 0.7), rtol=1e-2, atol=0)
    assert "on a bound" in solution.explain(1)


@both_solvers
@settings(max_examples=15)
@given(st.integers(0, 1000))
def test_a_root_within_any_box_is_found_without_leaving_it(solver, seed):
    def function(x):
        return 3 * x + x**3 - neighbour(x, 1).sin() - neighbour(x, -1)

    torch.manual_seed(seed)
    x = randn(3, 6)
    low, high = x - randn(3, 6).abs() * (torch.rand(6) < 0.8), x.amax(0) + randn(6).abs()
    # One sample at a time, since the guard knows nothing of which are still running.
    found = solve(solver, function, function(x[0]), 3 * randn(6), (low[0], high), 1)
    assert_close(found.x, x[0], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("memory_limit", [None, 10**6])
def test_bounds_follow_their_samples_through_a_chain_and_keep_the_gradient(memory_limit):
    model = mfn.Chain(mfn.FunctionLayer(torch.square, 0, 0), shaken(mfn.BandedLayer()))
    x = vector(1, -1, 1)[:, None] * (1 + randn(3, 5).abs())
    low, high = vector(0, -torch.inf, 0)[:, None], vector(torch.inf, 0, torch.inf)[:, None]
    y = model(x).detach().requires_grad_()
    found = mfn.invert(model, y, bounds=(low, high), memory_limit=memory_limit).x
    assert_close(found, x)
    expected = mfn.testing.dense_jacobian(model, x).inverse().sum(-2)
    assert_close(torch.autograd.grad(found.sum(), y)[0], expected)


@pytest.mark.parametrize(
    ("bounds", "error", "words"),
    [
        (0, TypeError, "pair"),
        ((1, 0), ValueError, "low=1.0 with high=0.0"),
        ((torch.nan, None), ValueError, "low=nan"),
        ((torch.zeros(3), None), ValueError, "n = 4"),
        ((torch.zeros(3), torch.ones(4)), ValueError, "do not broadcast"),
        ((torch.zeros(3, 4), None), ValueError, "bounds"),
    ],
)
def test_bad_bounds_name_their_cause(bounds, error, words):
    with pytest.raises(error, match=words):
        mfn.invert(mfn.FunctionLayer(torch.sinh, 0, 0), randn(2, 4), bounds=bounds)
