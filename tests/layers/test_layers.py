import copy
import pickle

import pytest
import torch
from helpers import F64, LAYERS, LEARNED, Wavy, every_kind, neighbour, randn, shaken, smooth
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.testing import check_layer, dense_jacobian


@pytest.mark.parametrize("name", LAYERS)
def test_every_layer_agrees_with_dense_autograd(name, backend):
    check_layer(shaken(LAYERS[name]()), randn(3, 12))


@pytest.mark.parametrize("name", LEARNED)
def test_learned_layers_work_in_float32_and_give_a_band(name):
    layer, x = LEARNED[name](), torch.randn(2, 9, 12)
    y, jacobian = layer.linearize(x)
    with mfn.use_backend("torch"):
        expected, band = copy.deepcopy(layer).double().linearize(x.double())
    assert isinstance(jacobian, mfn.Band)
    assert_close((y, jacobian.to_dense()), (expected.float(), band.to_dense().float()))


@given(st.sampled_from(list(LEARNED)), st.sampled_from([0.1, 3, 100]), st.integers(0, 1000))
def test_learned_layers_are_diagonally_dominant_for_any_weights(name, size, seed):
    torch.manual_seed(seed)
    dense = shaken(LEARNED[name](), size).linearize(randn(20, 12) / size)[1].to_dense()
    if "flux" in name:
        assert (2 * dense.diagonal(0, -2, -1) - dense.abs().sum(-2)).min() > 0
    else:
        assert (2 * dense.diagonal(0, -2, -1) - dense.abs().sum(-1)).min() > 0.0499


def newton_metric_gradients(model, x, sides, again=False):
    y, jacobian = model.linearize(x)
    loss = jacobian.solve(sides * y).square().sum() + model(x).sum()
    inputs = [x, *model.parameters()]
    grads = torch.autograd.grad(loss, inputs, create_graph=again)
    return torch.autograd.grad(sum(g.square().sum() for g in grads), inputs) if again else grads


@pytest.mark.parametrize("samples", [1, 11])
@pytest.mark.parametrize("again", [False, True])
def test_compiled_gradients_are_those_of_plain_torch(samples, again):
    model = shaken(mfn.Chain(*(make() for make in LEARNED.values()), mfn.BandedLayer()), 0.1)
    x, sides = randn(samples, 12).requires_grad_(), randn(3, 1, 12)
    with mfn.use_backend("torch"):
        expected = newton_metric_gradients(model, x, sides, again)
    assert_close(newton_metric_gradients(model, x, sides, again), expected)


@pytest.mark.parametrize("name", ["function", "inverse", "affine inverse", "banded"])
def test_gradients_flow_through_a_layers_jacobian(name):
    layer = shaken(LAYERS[name]())

    def function(x, *weights):
        y, jacobian = layer.linearize(x)
        return jacobian.solve(y)

    inputs = randn(2, 12).requires_grad_(), *layer.parameters()
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)


def test_function_transforms_see_through_built_in_layers():
    model, x = shaken(mfn.Chain(mfn.BandedLayer(), mfn.FluxLayer())), randn(4, 12)
    expected = model.linearize(x)[1].to_dense()
    assert_close(torch.func.vmap(torch.func.jacfwd(model))(x), expected)
    assert_close(torch.autograd.functional.jacobian(model, x[0], vectorize=True), expected[0])


def test_layers_are_ordinary_modules():
    model, x = every_kind(), randn(2, 12)
    twin = every_kind()
    twin.load_state_dict(model.state_dict())
    learned = model[: len(LEARNED)]
    assert_close((twin(x), copy.deepcopy(model)(x)), (model(x), model(x)), rtol=0, atol=0)
    assert isinstance(learned, mfn.Chain)
    assert_close(pickle.loads(pickle.dumps(learned))(x), learned(x))
    assert_close((learned + model[len(LEARNED) :])(x), model(x))

    optimiser, losses = torch.optim.Adam(model.parameters(), 0.01), []
    for _ in range(5):
        optimiser.zero_grad()
        loss = (model(x) - x).square().sum()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0]


def test_a_hook_on_a_layer_inside_a_chain_is_called():
    model, seen = mfn.Chain(mfn.BandedLayer(), mfn.BandedLayer(), mfn.BandedLayer()), []
    x = torch.randn(8)
    model[1].register_forward_hook(lambda module, inputs, y: seen.append(y))
    model(x)
    assert_close(seen, [model[1].forward(model[0](x))])


def test_a_causal_layer_never_sees_the_future():
    dense = dense_jacobian(shaken(mfn.TriangularLayer(2, channels=2)), randn(12))
    sites = torch.arange(12) // 2
    lag = sites[:, None] - sites
    assert torch.equal(dense != 0, (lag >= 0) & (lag <= 2))


def test_huge_inputs_saturate_instead_of_overflowing(backend):
    y, jacobian = mfn.BandedLayer().linearize(torch.full((3, 5), 1e30))
    assert y.isfinite().all()
    assert jacobian.data.isfinite().all()


@given(st.integers(0, 3), st.integers(0, 3), st.integers(1, 11), st.booleans())
def test_colouring_recovers_any_band(lower, upper, n, periodic):
    def function(x):
        shifts = range(-lower, upper + 1)
        seen = [x.roll(-k, -1) if periodic else neighbour(x, k) for k in shifts]
        return 30 * x + torch.stack(seen).cumsum(0).sin().sum(0)

    check_layer(mfn.FunctionLayer(function, lower, upper, periodic=periodic), randn(2, n))


def test_a_function_may_bring_its_jacobian_and_ask_for_a_context():
    layer = mfn.FunctionLayer(
        lambda x, p: p * x.exp(),
        0,
        0,
        context=True,
        jacobian=lambda x, p: (p * x.exp())[..., None, :],
    )
    check_layer(mfn.Chain(Wavy(), layer), randn(3, 5), context=randn(3, 1))
    with pytest.raises(TypeError, match="pass context="):
        layer(randn(5))


def test_a_function_layer_builds_a_graph_only_for_what_wants_a_gradient():
    gain = torch.tensor(2.0, dtype=F64)
    layer = mfn.FunctionLayer(lambda x: gain * x**2, 0, 0)
    assert not layer.linearize(randn(4))[0].requires_grad
    gain.requires_grad_()
    layer.linearize(torch.ones(4, dtype=F64))[1].data.sum().backward()
    assert gain.grad == 8


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (smooth, "needs at least lower=1, upper=2"),
        (lambda x: 3 * x + x.roll(1, -1), "lower=1, upper=1, periodic=True"),
        (lambda x: x.cumsum(-1), "lower=11, upper=1"),
        (lambda x: x + 0.1 * x.mean(0), "mixes the samples"),
        (lambda x: x.detach().sin(), "cannot follow"),
        (lambda x: x[..., 1:], "keep the shape"),
    ],
)
def test_a_function_that_breaks_its_promise_is_caught(function, words):
    with pytest.raises(ValueError, match=words):
        mfn.FunctionLayer(function, 1, 1).linearize(randn(3, 12))


def test_check_layer_finds_a_wrong_jacobian():
    class Wrong(Wavy):
        def linearize(self, x):
            return self(x), mfn.Band(x.cosh().unsqueeze(-2), 0, 0)

    with pytest.raises(AssertionError, match="Wrong: its Jacobian differs"):
        check_layer(Wrong(), randn(2, 4))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: mfn.BandedLayer()(randn(5)), TypeError, "float64.*float32"),
        (lambda: mfn.BandedLayer()(torch.arange(5)), TypeError, "int64"),
        (lambda: mfn.BandedLayer(channels=2)(torch.ones(5)), ValueError, "multiple of 2"),
        (lambda: mfn.FluxLayer(sites=4)(torch.ones(5)), ValueError, "n to be 4"),
        (lambda: mfn.TriangularLayer(None), ValueError, "sites="),
        (lambda: mfn.BandedLayer(1.5), TypeError, "integer"),
        (lambda: mfn.Chain(torch.nn.ReLU()), TypeError, "FunctionLayer"),
        (lambda: mfn.Chain()(torch.ones(3)), ValueError, "empty"),
        (
            lambda: mfn.Chain(mfn.FluxLayer().double(), mfn.FluxLayer())(randn(3)),
            TypeError,
            "float32",
        ),
    ],
)
def test_bad_input_names_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()
