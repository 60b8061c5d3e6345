"""The layers for grids and for graphs, against dense autograd."""

import copy
import pickle

import pytest
import safetensors.torch
import torch
from helpers import randn, shaken
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.layers.axis_layer import Transpose
from torch_mfn.testing import check_layer

MESH = mfn.Graph.from_cells([[0, 1, 2], [1, 2, 3], [3, 4, 5]], channels=2)


@settings(max_examples=12)
@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(1, 2), st.booleans(), st.data()
)
def test_an_axis_layer_is_its_layer_on_every_line(sizes, channels, periodic, data):
    grid, axis = mfn.Grid(*sizes, channels=channels), data.draw(st.integers(0, len(sizes) - 1))
    inner = shaken(mfn.BandedLayer(hidden=2, channels=channels, periodic=periodic))
    layer, x = mfn.AxisLayer(inner, grid, axis), randn(3, *sizes, channels)
    lines = x.movedim(1 + axis, -2)
    expected = inner(lines.flatten(-2)).view(lines.shape).movedim(-2, 1 + axis)
    assert_close(layer(x.flatten(1)), expected.flatten(1))
    check_layer(layer, x.flatten(1))
    jacobian = layer.linearize(x.flatten(1))[1]
    assert_close(tuple(jacobian.lu().slogdet()), tuple(jacobian.to_dense().slogdet()))


def test_an_axis_layer_gives_each_line_its_own_context():
    inner = shaken(mfn.PointwiseLayer(context=1, context_fields=1))
    layer, x, context = (
        mfn.AxisLayer(inner, mfn.Grid(3, 4), 0, context_fields=1),
        randn(2, 12),
        randn(2, 13),
    )
    for column in range(4):
        known = torch.cat([context[:, column:12:4], context[:, 12:]], 1)
        assert_close(layer(x, context)[:, column::4], inner(x[:, column::4], known))


def test_a_singular_line_is_named_by_its_row_in_the_grid():
    layer, x = (
        mfn.AxisLayer(mfn.FunctionLayer(torch.square, 0, 0), mfn.Grid(3, 4), 0),
        1 + randn(2, 12).abs(),
    )
    x[1, 6] = 0
    assert layer.linearize(x)[1].info.tolist() == [0, 7]


def test_stacked_fields_are_interleaved():
    assert Transpose(2)(torch.arange(6.0)).tolist() == [0, 3, 1, 4, 2, 5]
    check_layer(Transpose(2), randn(2, 6))


@pytest.mark.parametrize("options", [{}, {"hidden": 0}, {"context": 2, "context_fields": 1}])
@pytest.mark.parametrize("domain", [MESH, mfn.Grid(4, 3, periodic=True)], ids=repr)
def test_a_graph_layers_jacobian_is_autograds(domain, options, backend):
    layer, x = shaken(mfn.GraphLayer(domain, **{"hidden": 3} | options), 0.1), randn(2, 2, 12)
    context = randn(2, 2, 2 + domain.sites) if "context" in options else None
    check_layer(layer, x, context=context)
    assert_close(mfn.invert(layer, layer(x, context), x + 0.01, context=context).x, x)


def test_a_graph_layer_is_its_linear_model_at_first_and_always_agrees_with_it_at_the_point():
    # The equations are in another order than the unknowns, and in units of their own.
    matrix = (3 * torch.eye(7) + randn(7, 7) * (torch.rand(7, 7) < 0.3)).flip(0) * 10 ** (
        3 * randn(7, 1)
    )
    point, value, x = randn(7), randn(7), randn(9, 7)
    layer = mfn.GraphLayer(matrix, point, value, inputs=x)
    assert_close(layer(x), value + (x - point) @ matrix.mT)
    y, jacobian = shaken(layer).linearize(point)
    assert_close((y, jacobian.to_dense()), (value, matrix))
    assert not torch.allclose(layer(x), value + (x - point) @ matrix.mT)


def test_the_edge_kernels_have_the_derivatives_of_finite_differences():
    layer = shaken(mfn.GraphLayer(MESH, hidden=2), 0.1)

    def step(x, weight):
        layer._parameters["weight"] = weight
        y, jacobian = layer.linearize(x)
        return jacobian.solve(y)

    given = randn(3, 12).requires_grad_(), layer.weight.detach().requires_grad_()
    assert gradcheck(step, given, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(step, given, fast_mode=True)


def test_these_layers_are_saved_copied_and_pickled(tmp_path):
    along = mfn.AxisLayer(mfn.Chain(mfn.BandedLayer(), mfn.FluxLayer()), mfn.Grid(3, 4), 0)
    model, x = shaken(mfn.Chain(along, Transpose(2), mfn.GraphLayer(MESH)), 0.1), randn(2, 12)
    step = mfn.newton_step(model, x)
    mfn.save(model, tmp_path / "model")
    for other in (
        mfn.load(tmp_path / "model"),
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
    ):
        assert_close(mfn.newton_step(other, x), step, rtol=0, atol=0)


def test_a_file_whose_indices_leave_the_matrix_is_refused(tmp_path):
    path = tmp_path / "model"
    mfn.save(mfn.GraphLayer(MESH), path)
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    tensors = safetensors.torch.load(path.read_bytes())
    tensors["0.columns"][-1] = 10**9
    safetensors.torch.save_file(tensors, path, metadata)
    with pytest.raises(ValueError, match=r"damaged.*indices"):
        mfn.load(path)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mfn.GraphLayer(torch.ones(3, 3).triu(1)), "singular whatever"),
        (lambda: mfn.GraphLayer(torch.eye(3), torch.ones(4)), "n = 3"),
        (lambda: mfn.AxisLayer(mfn.BandedLayer(), mfn.Grid(3, 4), 2), "has 2 axes"),
        (
            lambda: mfn.AxisLayer(mfn.BandedLayer(), mfn.Grid(3, 4), 0)(torch.ones(3, 4)),
            "flattened",
        ),
    ],
)
def test_bad_input_names_its_cause(make, words):
    with pytest.raises(ValueError, match=words):
        make()
