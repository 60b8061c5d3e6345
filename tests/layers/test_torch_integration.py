import pytest
import torch
from helpers import dominant, randn, shaken, smooth
from torch.testing import assert_close

import torch_mfn as mfn

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")


def built_in():
    return shaken(
        mfn.Chain(mfn.BandedLayer(2, 1), mfn.FluxLayer(periodic=True), mfn.BandedLayer(2, 1))
    )


def mixed():
    smoother = mfn.Inverse(mfn.FluxLayer(hidden=0))
    return shaken(mfn.Chain(mfn.BandedLayer(), mfn.FunctionLayer(smooth, 1, 2), smoother))


SOLVES = {
    "solve": lambda data, b: mfn.Band(data, 2, 1).solve(b),
    "factors": lambda data, b: mfn.Band(data, 2, 1, periodic=True).lu().mT.solve(b),
    "product": lambda data, b: mfn.Product([mfn.Band(data, 2, 1)] * 2).solve(b),
    "stacked": lambda data, b: mfn.Product.stacked(mfn.Band(data, 2, 1)).solve(b),
    "scipy": lambda data, b: mfn.solve_banded((1, 2), data, b[..., None]),
}


@pytest.mark.parametrize("transposed", [False, True])
def test_the_solve_operator_passes_opcheck(transposed):
    data, b = dominant(3, lower=2).data.requires_grad_(), randn(3, 2, 7).requires_grad_()
    report = torch.library.opcheck(
        torch.ops.torch_mfn.band_solve, (data, b, 2, 1, False, True, transposed)
    )
    assert set(report.values()) == {"SUCCESS"}


def test_the_step_operator_passes_opcheck():
    weights, sizes = torch.tensor([0.1, 1, 0.2, 3]).double(), [1, 1, 1, 0, 1, 0, 1, 0, 0]
    report = torch.library.opcheck(
        torch.ops.torch_mfn.newton_step, (weights, randn(3, 7), randn(3, 7), sizes, [0])
    )
    assert set(report.values()) == {"SUCCESS"}


@pytest.mark.parametrize("name", SOLVES)
def test_solves_and_their_gradients_compile_as_one_graph(name):
    torch.compiler.reset()
    compiled = torch.compile(SOLVES[name], fullgraph=True, backend="aot_eager")
    for n in (7, 9):
        inputs = dominant(3, lower=2, n=n).data.requires_grad_(), randn(3, n).requires_grad_()
        got, expected = compiled(*inputs), SOLVES[name](*inputs)
        assert_close(got, expected)
        assert_close(*(torch.autograd.grad(x.square().sum(), inputs) for x in (got, expected)))


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.parametrize("axes", [(0, 0), (None, 1), (1, None)])
def test_vmap_of_a_solve_is_a_loop_of_solves(name, axes):
    inputs = dominant(3, 3, lower=2).data, randn(3, 3, 7)

    def sample(i):
        return [
            t[0] if axis is None else t.select(axis, i)
            for t, axis in zip(inputs, axes, strict=True)
        ]

    mapped = [t[0] if axis is None else t for t, axis in zip(inputs, axes, strict=True)]
    expected = torch.stack([SOLVES[name](*sample(i)) for i in range(3)])
    assert_close(torch.func.vmap(SOLVES[name], axes)(*mapped), expected)


def test_function_transforms_give_the_inverse_matrix():
    band, b = dominant(lower=2), randn(7)
    for transform in (torch.func.jacfwd, torch.func.jacrev):
        assert_close(transform(band.lu().solve)(b), band.to_dense().inverse())


@pytest.mark.parametrize("make", [built_in, mixed])
def test_newton_step_compiles_as_one_graph_and_maps(make):
    if make is mixed and torch.__version__ < (2, 7):
        pytest.skip("the compiler of torch 2.6 cannot read a property of a named tuple")
    torch.compiler.reset()
    model, x, y = make(), randn(4, 3, 9), randn(9)

    def step(x):
        return mfn.newton_step(model, x, y)

    assert_close(torch.compile(step, fullgraph=True, backend="aot_eager")(x), step(x))
    assert_close(torch.func.vmap(step)(x), step(x))
    assert not step(x.requires_grad_()).requires_grad
