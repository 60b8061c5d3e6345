"""Torch's global modes and recorders change no answer."""

from contextlib import contextmanager

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import F64, LAYERS, dominant, neighbour, randn, shaken, smooth
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.layers import Filter

F32 = torch.float32
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning:torch",
    "ignore:.*torch.jit.trace.*",
    "ignore::torch.jit.TracerWarning",
    "ignore:This surrogate will be of little help",
)


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(F32)


@contextmanager
def matmul_precision(name):
    torch.set_float32_matmul_precision(name)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


def test_autocast_changes_no_solve_and_no_determinant(backend):
    matrix = torch.eye(12) + torch.randn(12, 12) / 10
    dense = mfn.FunctionLayer(lambda x: x @ matrix, 11, 11)
    model = mfn.Chain(mfn.BandedLayer(context=1), Filter(1, 1), dense, mfn.FluxLayer())
    model, y, context = shaken(model, 0.1).float(), torch.randn(8, 12), torch.randn(8, 1)

    def results():
        x = mfn.invert(model, y.requires_grad_(), context=context).x
        found = mfn.root(model, y.detach(), model, 0 * y, context=context).x
        step = mfn.newton_step(model, y, context=context)
        jacobian = model.linearize(y, context)[1]
        return x, found, step, jacobian.solve(y), jacobian.slogdet()[1]

    expected = results()
    with torch.autocast("cpu", torch.bfloat16):
        got = results()
    assert_close(got, expected, rtol=0, atol=0)
    assert_close(*(torch.autograd.grad(r[0].sum() + r[4].sum(), y) for r in (got, expected)))


@pytest.mark.parametrize("name", ["high", "medium"])
def test_tf32_is_off_inside_a_solve_and_comes_back_even_after_an_error(name):
    seen = set()

    def function(x):
        seen.add((torch.get_float32_matmul_precision(), torch.backends.cuda.matmul.allow_tf32))
        return x.sinh()

    layer = mfn.FunctionLayer(function, 0, 0)
    with matmul_precision(name):
        mfn.invert(layer, torch.ones(2, requires_grad=True))
        mfn.root(function, torch.ones(2), layer, torch.ones(2))
        mfn.newton_step(layer, torch.ones(2))
        with pytest.raises(ZeroDivisionError):
            mfn.root(lambda x: 1 / 0, torch.ones(2), layer)
        assert torch.get_float32_matmul_precision() == name
    assert seen == {("highest", False)}


@pytest.mark.skipif(not hasattr(torch.backends.mkldnn, "matmul"), reason="needs torch 2.9")
def test_the_precision_of_one_operation_is_raised_and_restored():
    seen, switch = set(), torch.backends.cuda.matmul
    layer = mfn.FunctionLayer(lambda x: seen.add(switch.fp32_precision) or x, 0, 0)
    before, switch.fp32_precision = switch.fp32_precision, "tf32"
    try:
        mfn.invert(layer, torch.ones(2))
        assert (seen, switch.fp32_precision) == ({"ieee"}, "tf32")
    finally:
        switch.fp32_precision = before


@pytest.mark.parametrize(("default", "dtype"), [(F64, F32), (F32, F64), (torch.bfloat16, F32)])
def test_any_default_dtype_goes_with_any_dtype_of_the_data(default, dtype, tmp_path):
    x = randn(16, 12, dtype=dtype)
    with default_dtype(default):
        chain = mfn.Chain(*(make() for make in LAYERS.values())).to(dtype)
        sparse = mfn.SparseLayer(smooth, np.ones((12, 12)))
        mfn.save(mfn.fit(x, smooth, steps=3, progress=False), tmp_path / "model")
        fitted = mfn.load(tmp_path / "model")
        for model in (chain, sparse, mfn.trace(smooth, x[0]), fitted):
            assert_close(
                mfn.invert(model, model(x[:2]), bounds=(-9, 9)).x, x[:2], rtol=0, atol=1e-2
            )
            assert mfn.condition(model, x[:2]).estimate.dtype == dtype
            assert model.linearize(x[:2])[1].slogdet()[1].dtype == dtype
        solution = mfn.root(smooth, smooth(x), fitted)
    assert_close(solution.x, x, rtol=0, atol=1e-3)
    assert solution.history.dtype == solution.step_length.dtype == dtype


DTYPES = [F32, F64, torch.complex64, torch.complex128, torch.int64, torch.int8, torch.float16]


@pytest.mark.filterwarnings("ignore:.*dtype=float16.*:DeprecationWarning")
@pytest.mark.parametrize("matrix", DTYPES)
def test_solve_banded_promotes_dtypes_as_scipy_does(matrix):
    ab = torch.tensor([[-1], [3], [-1]]).repeat(1, 6).to(matrix)
    for b in (torch.arange(6).to(dtype) for dtype in DTYPES):
        expected = scipy.linalg.solve_banded((1, 1), ab.numpy(), b.numpy())
        assert_close(mfn.solve_banded((1, 1), ab, b), torch.from_numpy(expected))


def cubic(x):
    return x**3 + x + 0.1 * neighbour(x, 1).sin()


@pytest.mark.parametrize("solver", ["invert", "root", "Inverse"])
def test_torch_compile_breaks_its_graph_at_a_solver(solver):
    torch.compiler.reset()
    layer = mfn.FunctionLayer(cubic, 0, 1)
    solve = {
        "invert": lambda y: mfn.invert(layer, y).x,
        "root": lambda y: mfn.root(cubic, y.detach(), layer).x + 0 * y,
        "Inverse": mfn.Inverse(layer),
    }[solver]
    compiled = torch.compile(lambda y: 2 * solve(y.sin()), backend="aot_eager")
    for y in (randn(4, 3).requires_grad_(), randn(2, 5).requires_grad_()):
        got, expected = compiled(y), 2 * solve(y.sin())
        assert_close(got, expected)
        assert_close(*(torch.autograd.grad(x.square().sum(), y) for x in (got, expected)))


@pytest.mark.parametrize("kind", ["function", "sparse"])
def test_a_compiled_function_inside_a_layer_solves_and_has_derivatives(kind):
    torch.compiler.reset()
    weight = (1 + randn(5).abs()).requires_grad_()

    def function(x):
        return cubic((weight * x).tanh() + x)

    def results(function):
        layer = mfn.FunctionLayer(function, 0, 1)
        layer = layer if kind == "function" else mfn.SparseLayer(function, np.ones((5, 5)))
        x = mfn.invert(layer, y).x
        (first,) = torch.autograd.grad(x.square().sum(), weight, create_graph=True)
        return x, first, torch.autograd.grad(first.square().sum(), weight)

    y, compiled = randn(3, 5), torch.compile(function, backend="aot_eager")
    # A backward pass that was compiled for one use gives away the tensors that it saved.
    compiled(y.clone().requires_grad_()).sum().backward()
    assert_close(results(compiled), results(function))


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has no jit.trace")
def test_jit_trace_records_linear_solves_and_learned_layers_and_refuses_a_solver():
    model = shaken(mfn.Chain(mfn.BandedLayer(), mfn.FluxLayer())).requires_grad_(False)
    functions = [
        lambda data, b: mfn.solve_banded((1, 1), data, b),
        lambda data, b: mfn.Band(data, 1, 1).lu().mT.solve(b),
        lambda data, b: mfn.Band(data, 1, 1).slogdet()[1] * b,
        lambda data, b: mfn.Product.stacked(mfn.Band(data[None], 1, 1)).solve(b),
        lambda data, b: model(b),
        lambda data, b: mfn.newton_step(model, b, data[0]),
    ]
    first, second = ((dominant().data, randn(7)) for _ in range(2))
    for function in functions:
        assert_close(
            torch.jit.trace(function, first, check_trace=False)(*second), function(*second)
        )
    for function in (
        lambda data, b: mfn.invert(model, b).x,
        lambda data, b: mfn.newton_step(mfn.FunctionLayer(cubic, 0, 1), b),
    ):
        with pytest.raises(RuntimeError, match=r"torch\.jit\.trace cannot"):
            torch.jit.trace(function, first)
