"""How well conditioned a model is."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..layers import Layer
from ..linalg import Product
from ..settings import full_precision
from .modes import activity, eager
from .problem import pose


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
    """Estimate how much the model's inverse can amplify a relative error at `x`, and who does it.

    It costs about twenty solves and twenty products with each layer's band.

    Example:
        >>> from torch_mfn import Chain, FunctionLayer
        >>> model = Chain(FunctionLayer(torch.neg, 0, 0), FunctionLayer(torch.square, 0, 0))
        >>> condition(model, torch.tensor([1.0, 8.0]))
        Condition(estimate=tensor(8.), layers=tensor([1., 8.]), worst_layer=tensor(1))
    """
    problem, _, batch = pose(model, x, None, context)
    with activity.solve(), full_precision(x):
        jacobian = problem.linearize(problem.y)[1]
        factors = jacobian.factors if isinstance(jacobian, Product) else (jacobian,)
        numbers = [(1 / part.rcond()).expand(len(problem.y)) for part in (jacobian, *factors)]
    layers = torch.stack(numbers[1:], -1).view(*batch, len(factors))
    return Condition(numbers[0].reshape(batch), layers, layers.argmax(-1))
