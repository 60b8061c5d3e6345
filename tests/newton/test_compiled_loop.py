"""A back end's own Newton loop gives true verdicts, and sees every change of the weights."""

import gc
import weakref

import pytest
import torch
from helpers import F64, LEARNED, neighbour, randn, shaken
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.layers import Filter, Scaling
from torch_mfn.newton.safeguards.restarts import RestartedSolve
from torch_mfn.newton.stopping.criteria import Tolerances

KINDS = LEARNED | {"pivoting": lambda: shaken(Filter(2, 1, sites=12), 1.0)}


@pytest.fixture
def compiled_only(monkeypatch):
    def refuse(*_):
        raise AssertionError("A sample has gone to the general loop.")

    monkeypatch.setattr(RestartedSolve, "run", refuse)


def passes_the_stated_test(model, x, y):
    """The test of docs/solving.md, with dense matrices in float64."""
    tolerances = Tolerances.for_model(x.dtype, None)
    value, jacobian = model.linearize(x)
    matrix, r = jacobian.to_dense().double(), (value - y).double()
    x, y = x.double(), y.double()
    d = torch.linalg.solve(matrix, r)
    terms = (matrix.abs() @ x.abs()[..., None])[..., 0] + y.abs()
    inherited = tolerances.rounding * (matrix.inverse().abs() @ terms[..., None])[..., 0]
    passes = r.norm(dim=-1) <= tolerances.norm * y.norm(dim=-1)
    passes &= d.norm(dim=-1) <= 1.1 * tolerances.norm * x.norm(dim=-1)
    passes &= (r.abs() <= tolerances.equation * terms).all(-1)
    return passes & (d.abs() <= tolerances.unknown * x.abs() + inherited).all(-1)


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(sorted(KINDS)), min_size=1, max_size=4),
    st.sampled_from([torch.float32, F64]),
    st.sampled_from([1, 19]),
    st.integers(0, 999),
)
def test_what_it_accepts_passes_the_general_test(names, dtype, batch, seed):
    torch.manual_seed(seed)
    model = shaken(mfn.Chain(*(KINDS[name]() for name in names)), 0.3).to(dtype)
    x = (randn(batch, 12) * 10 ** (3 * -torch.rand(batch, 12)) * (randn(batch, 12) > -1)).to(dtype)
    with torch.no_grad(), pytest.MonkeyPatch.context() as patch:
        y = model(x)
        patch.setattr(RestartedSolve, "run", lambda _: None)
        patch.setattr(RestartedSolve, "failed", lambda solve, *_: solve.finite & False)
        found = mfn.invert(model, y, check=False)
        assert passes_the_stated_test(model, found.x, y)[found.converged].all()
        patch.undo()
        with mfn.use_backend("torch"):
            general = mfn.invert(model, y, found.x, check=False)
    # Plain torch rounds otherwise, so where rounding is near the tolerance it may not settle.
    assert (general.converged | (general.status == mfn.Status.PRECISION_LIMIT))[
        found.converged
    ].all()
    size = 1e-3 if dtype == torch.float32 else 1e-9
    assert ((general.x - found.x).norm(dim=-1) <= size * x.norm(dim=-1))[found.converged].all()


@pytest.mark.parametrize("batch", [1, 21])
def test_a_sample_takes_the_same_course_in_any_batch(batch, compiled_only):
    model = shaken(mfn.Chain(*(mfn.BandedLayer(context=1) for _ in range(4))), 1.5)
    x, context = randn(21, 75) * 10 ** randn(21, 1).clamp(-1, 1), randn(21, 1)
    with torch.no_grad():
        y = model(x, context)
        whole = mfn.invert(model, y, context=context)
        last = mfn.invert(model, y[-batch:].flip(0), context=context[-batch:].flip(0))
    assert_close(whole.x, x, rtol=1e-7, atol=1e-9)
    assert_close(last.x.flip(0), whole.x[-batch:], rtol=1e-7, atol=1e-9)
    assert_close(whole.history[:, 0], (model(y, context) - y).norm(dim=1))
    assert_close(whole.history.gather(1, whole.steps[:, None])[:, 0], whole.residual_norm)
    assert len(whole.steps.unique()) > 1


def test_it_damps_a_step_that_overshoots(compiled_only):
    model = mfn.trace(torch.atan, randn(3))
    found = mfn.invert(model, torch.full((5, 3), 0.1, dtype=F64), 3 + torch.rand(5, 3).double())
    assert_close(found.x, torch.full_like(found.x, 0.1).tan())
    assert (found.evaluations > found.steps + 1).all()


@pytest.mark.parametrize("sites", [1, 30])
def test_a_chain_on_a_grid_between_changes_of_units(sites, compiled_only):
    grid = mfn.Grid(2, 3, 5, channels=2)
    inner = [mfn.AxisLayer(mfn.BandedLayer(channels=2, context=1), grid, i) for i in range(3)]
    units = Scaling.of(torch.eye(2) + 0.2 * randn(sites, 2, 2), randn(sites, 2))
    model = shaken(mfn.Chain(units, *inner, units.inverted()), 0.3)
    x, context = randn(3, 60), randn(3, 1)
    with torch.no_grad():
        assert_close(mfn.invert(model, model(x, context), context=context).x, x)


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model[1].weight.data.mul_(2),
        lambda model: model[1].weight.detach().numpy().__imul__(2),
        lambda model: setattr(model[1].weight, "data", 2 * model[1].weight.data),
        lambda model: model.__setitem__(1, shaken(mfn.FluxLayer())),
        lambda model: model.append(shaken(mfn.PointwiseLayer())),
        lambda model: model.float().double(),
    ],
)
def test_any_change_of_the_weights_is_seen(change):
    model, y = shaken(mfn.Chain(mfn.BandedLayer(), mfn.BandedLayer())), randn(9)
    with torch.no_grad():
        mfn.invert(model, y)
        change(model)
        assert_close(model(mfn.invert(model, y).x), y, rtol=1e-9, atol=1e-9)


def test_a_change_of_a_tensor_that_a_traced_function_reads_is_seen():
    def function(x):
        return gain * x + neighbour(x, 1).tanh()

    gain, y = torch.tensor([2.0], dtype=F64, requires_grad=True), randn(9)
    model = mfn.trace(function, y)
    with torch.no_grad():
        mfn.invert(model, y)
        gain += 1
        assert_close(function(mfn.invert(model, y).x), y)


def test_a_change_of_a_layer_that_the_model_does_not_list_is_seen():
    outside = shaken(mfn.BandedLayer())
    model, y = mfn.Chain(mfn.FunctionLayer(lambda x: outside(x), 1, 1)), randn(9)
    with torch.no_grad():
        mfn.invert(model, y)
        outside.weight *= 2
        assert_close(outside(mfn.invert(model, y).x), y)


@pytest.mark.parametrize("make", [mfn.BandedLayer, lambda: mfn.Chain(mfn.BandedLayer())])
def test_what_is_kept_does_not_keep_the_model_alive(make):
    model = make().double()
    with torch.no_grad():
        mfn.invert(model, randn(9))
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None
