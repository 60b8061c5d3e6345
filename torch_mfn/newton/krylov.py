"""Handing a model to SciPy's iterative solvers."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..checks import check_state
from ..layers import Layer, base

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


def as_preconditioner(model: Layer, x: Any, *, context: Any = None) -> "LinearOperator":
    """The inverse of the model's Jacobian at one point `x`, as a SciPy `LinearOperator`.

    Give it as `M` to `gmres` and its like, or as `inner_M` to `newton_krylov`, which moves it along
    with each step by calling its `update(x)`. Arrays will do for `x` and `context`.

    Example:
        >>> from torch_mfn import FunctionLayer
        >>> as_preconditioner(FunctionLayer(torch.square, 0, 0), torch.tensor([1.0, 2.0])) @ [1, 1]
        array([0.5 , 0.25], dtype=float32)
    """
    # SciPy's sparse solvers take long to import, and few programs need them.
    from .preconditioner import Preconditioner

    base.check_layer_type("The model", model)
    point: Tensor = torch.as_tensor(x).detach()
    check_state("x", point)
    if point.ndim != 1:
        raise ValueError(f"x has shape {tuple(point.shape)}, but SciPy solves one sample: (n,).")
    return Preconditioner(model, point, None if context is None else torch.as_tensor(context))
