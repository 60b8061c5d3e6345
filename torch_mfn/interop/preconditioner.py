"""Handing a model to SciPy's iterative solvers."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_mfn.checks import check_state
from torch_mfn.layers import Layer, base

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


def as_preconditioner(model: Layer, x: Any, *, context: Any = None) -> "LinearOperator":
    """Return the inverse of the model's Jacobian at one point `x`, as a SciPy `LinearOperator`.

    Give it as `M` to `gmres` and its like, or as `inner_M` to `newton_krylov`, which moves it along
    with each step by calling its `update(x)`.

    Args:
        model: A layer or a chain that is close to the function being solved.
        x: The point, `(n,)`, as a tensor or an array.
        context: Known parameters, `(p,)`, for the layers that ask for them.

    Example:
        >>> from torch_mfn import FunctionLayer
        >>> as_preconditioner(FunctionLayer(torch.square, 0, 0), torch.tensor([1.0, 2.0])) @ [1, 1]
        array([0.5 , 0.25], dtype=float32)
    """
    # SciPy's sparse solvers take long to import, and few programs need them.
    from .linear_operator import Preconditioner

    base.check_layer_type("The model", model)
    point: Tensor = torch.as_tensor(x).detach()
    check_state("x", point)
    model, shape = model._for_samples(point)
    point = point.flatten(-len(shape))
    if point.ndim != 1:
        raise ValueError(f"x has shape {tuple(point.shape)}, but SciPy solves one sample: (n,).")
    return Preconditioner(model, point, None if context is None else torch.as_tensor(context))
