"""How well conditioned a model is."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_mfn.layers import Layer
from torch_mfn.linalg import Product
from torch_mfn.modes import eager, untracked
from torch_mfn.precision import full_precision

from .problem import as_problem


class Condition(NamedTuple):
    """Estimated condition numbers in the 1-norm: infinite where singular, NaN where not finite.

    Attributes:
        estimate: Of the whole Jacobian, with the shape of the batch.
        layers: Of each layer's, along a last axis. Nested chains are counted as if flattened.
        worst_layer: The index of the largest of those.
    """

    estimate: Tensor
    layers: Tensor
    worst_layer: Tensor


@eager
def condition(model: Layer, x: Tensor, *, context: Tensor | None = None) -> Condition:
    """Estimate how much the model's inverse can amplify a relative error, and which layer does it.

    The estimate is that of Hager (1984) and Higham (1988). It costs about twenty solves and twenty
    products with each layer's band.

    Args:
        model: A layer or a chain.
        x: The points, `(..., n)`.
        context: Known parameters, `(..., p)`, for the layers that ask for them.

    Example:
        >>> from torch_mfn import Chain, FunctionLayer
        >>> model = Chain(FunctionLayer(torch.neg, 0, 0), FunctionLayer(torch.square, 0, 0))
        >>> condition(model, torch.tensor([1.0, 8.0]))
        Condition(estimate=tensor(8.), layers=tensor([1., 8.]), worst_layer=tensor(1))
    """
    problem, _, (batch, _) = as_problem(model, x, None, context)
    with untracked(), full_precision(x):
        jacobian = problem.linearize(problem.y)[1]
        factors = jacobian.factors if isinstance(jacobian, Product) else (jacobian,)
        numbers = [(1 / part.rcond()).expand(len(problem.y)) for part in (jacobian, *factors)]
    layers = torch.stack(numbers[1:], -1).view(*batch, len(factors))
    return Condition(numbers[0].reshape(batch), layers, layers.argmax(-1))
