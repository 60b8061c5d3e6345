"""Checks of a layer against dense autograd, for the built-in layers and for your own."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_mfn.layers import Layer, base

from .checks import check_state

__all__ = ["check_layer", "dense_jacobian"]


def dense_jacobian(
    function: Callable[..., Tensor], x: Tensor, *, context: Tensor | None = None
) -> Tensor:
    """Return the `(..., n, n)` Jacobians by autograd, one sample at a time, with no band assumed.

    Args:
        function: A layer, or a torch function of one sample.
        x: The points, `(..., n)`.
        context: Known parameters, `(..., p)`, which the function gets as a second argument.

    Example:
        >>> dense_jacobian(lambda x: x.cumsum(-1), torch.zeros(2))
        tensor([[1., 0.],
                [1., 1.]])
    """
    check_state("x", x)
    if isinstance(function, Layer):
        function, shape = function._for_samples(x)
        x = x.flatten(-len(shape))
    n = x.shape[-1]
    matrices = x.new_empty((*x.shape, n))
    for index in _indices(x):
        known = None if context is None else context.expand(*x.shape[:-1], -1)[index]
        matrices[index] = torch.autograd.functional.jacobian(
            lambda point, known=known: _call(function, point, known), x[index].detach()
        )
    return matrices


def check_layer(
    layer: Layer, x: Tensor, *, context: Tensor | None = None, rtol: float | None = None
) -> None:
    """Raise `AssertionError` unless a layer keeps the contract of `Layer` at some points.

    Its value must not depend on the rest of the batch or on which method gives it. Its Jacobian
    must be autograd's, and that Jacobian's transpose and solve must agree. Any exact inverse,
    homotopy or fusion that it offers must give the same map.

    Args:
        layer: The layer.
        x: The points, `(..., n)`.
        context: Known parameters, `(..., p)`, if the layer takes them.
        rtol: Relative to the largest entry. By default 1e-9 in float64 and 1e-4 in float32.

    Example:
        >>> from torch_mfn import BandedLayer
        >>> check_layer(BandedLayer(2).double(), torch.randn(3, 10, dtype=torch.float64))
    """
    base.check_layer_type("layer", layer)
    check_state("x", x)
    layer, shape = layer._for_samples(x)
    x = x.flatten(-len(shape))
    tolerance = rtol if rtol is not None else 1e-9 if x.dtype == torch.float64 else 1e-4

    def compare(what: str, got: Tensor, expected: Tensor, scale: Tensor | None = None) -> None:
        excess = (got - expected).abs().nan_to_num(torch.inf)
        if (excess > tolerance * (expected.abs().max() if scale is None else scale)).any():
            index = tuple(map(int, torch.unravel_index(excess.argmax(), excess.shape)))
            raise AssertionError(
                f"{type(layer).__name__}: {what}. At index {index} it is "
                f"{float(got.expand_as(excess)[index]):.9g}, but should be "
                f"{float(expected.expand_as(excess)[index]):.9g}."
            )

    dense = dense_jacobian(layer, x, context=context)
    given = x.detach().clone()
    with torch.no_grad():
        y = base.evaluate(layer, given, context)
        value, jacobian = base.linearize(layer, given, context)
        compare("it changes its input in place", given, x)
        compare("linearize gives another value than forward", value, y)
        for index in _indices(x):
            known = None if context is None else context.expand(*x.shape[:-1], -1)[index]
            compare("it mixes the samples of a batch", y[index], _call(layer, x[index], known))
        compare("its Jacobian differs from autograd's", jacobian.to_dense(), dense)
        compare("the transpose of its Jacobian is wrong", jacobian.mT.to_dense(), dense.mT)
        b = torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).to(x)
        solved = jacobian.solve(b)[..., None]
        scale = (dense.abs() @ solved.abs()).max()
        compare("a solve with its Jacobian is wrong", (dense @ solved)[..., 0], b, scale)
        inverse = layer.exact_inverse(y, context)
        if inverse is not None:
            compare("its exact_inverse is wrong", base.evaluate(layer, inverse, context), y)
        end = layer.homotopy(1.0)
        if end is not None:
            compare("its homotopy ends at another map", base.evaluate(end, given, context), y)
        fuse = layer.fusion()
        if fuse is not None:
            value, jacobian = base.linearize(fuse([layer]), given, context)
            compare("its fusion gives another value", value, y)
            compare("its fusion gives another Jacobian", jacobian.to_dense(), dense)


def _indices(x: Tensor) -> list[tuple[int, ...]]:
    return list(itertools.product(*map(range, x.shape[:-1])))


def _call(function: Callable[..., Tensor], x: Tensor, context: Tensor | None) -> Tensor:
    if isinstance(function, Layer):
        return base.evaluate(function, x.clone(), context)
    return function(x.clone()) if context is None else function(x.clone(), context)
