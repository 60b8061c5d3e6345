import pytest
import torch
from helpers import LAYERS, LEARNED, every_kind, randn, shaken
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.testing import dense_jacobian


def assert_is_the_dense_step(model, x, y):
    expected = torch.linalg.solve(dense_jacobian(model, x), y - model(x))
    assert (mfn.newton_step(model, x, y) - expected).norm() <= 1e-10 * expected.norm()


def test_the_step_of_a_chain_of_every_kind_is_the_dense_one(backend):
    assert_is_the_dense_step(every_kind(), randn(3, 12), randn(3, 12))


@given(
    st.lists(st.sampled_from(list(LAYERS)), min_size=1, max_size=5),
    st.sampled_from([(), (1,), (2, 2)]),
    st.integers(0, 1000),
)
def test_the_step_of_any_chain_is_the_dense_one(names, batch, seed):
    torch.manual_seed(seed)
    model = shaken(mfn.Chain(*(LAYERS[name]() for name in names)))
    assert_is_the_dense_step(model, randn(*batch, 12), randn(12))


@pytest.mark.parametrize("samples", [0, 1, 1000])
def test_both_back_ends_take_the_same_step_under_inference_mode(samples):
    model, x = shaken(mfn.Chain(*(make() for make in LEARNED.values())), 0.1), randn(samples, 12)
    with torch.inference_mode():
        with mfn.use_backend("torch"):
            expected = mfn.newton_step(model, x)
        assert_close(mfn.newton_step(model, x), expected)


def test_the_context_reaches_the_layers_that_ask_for_it():
    model = mfn.Chain(
        mfn.FunctionLayer(torch.neg, 0, 0), mfn.FunctionLayer(torch.mul, 0, 0, context=True)
    )
    gain, y = randn(4, 1), randn(3)
    assert_close(mfn.newton_step(model, 0 * y, y, context=gain), -y / gain)


def test_a_singular_sample_is_named_with_its_layer_and_row():
    model = mfn.Chain(mfn.FunctionLayer(torch.neg, 0, 0), mfn.FunctionLayer(torch.square, 0, 0))
    x = randn(5, 4)
    x[3, 2] = 0
    with pytest.raises(mfn.SingularError, match=r"index 3\).*layer 1 is singular at row 2"):
        mfn.newton_step(model, x)
    assert_close(mfn.newton_step(model, x, check=False)[:3], -x[:3] / 2)


def test_nan_is_passed_on_but_never_made_in_silence():
    logarithm, x = mfn.FunctionLayer(torch.log, 0, 0), torch.tensor([[1.0], [torch.nan]])
    assert mfn.newton_step(logarithm, x).isnan().tolist() == [[False], [True]]
    with pytest.raises(FloatingPointError, match="NaN"):
        mfn.newton_step(logarithm, -x)
