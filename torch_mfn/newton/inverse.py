"""The inverse of a layer, as a layer."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_mfn.checks import REAL_OR_COMPLEX, check_state
from torch_mfn.layers import Chain, Filter, Layer, base
from torch_mfn.linalg import Jacobian
from torch_mfn.linalg.jacobian import View
from torch_mfn.modes import eager, inverter
from torch_mfn.precision import full_precision

from .implicit import differentiable
from .iteration import MAX_STEPS, solve_model
from .problem import as_problem
from .solution import Status
from .stopping.criteria import Tolerances
from .vectors import norms


class Inverse(Layer):
    """The inverse of a layer, as a layer. It is how an implicit time step goes into a chain.

    Its value is a Newton solve, unless the layer is affine or has an `exact_inverse`. Its Jacobian
    is the inverse of the layer's, so a solve with it is only a product.

    A finite input that cannot be inverted raises `ConvergenceError`. A solver that meets this backs
    off for that sample, and the rest of its batch goes on.

    Args:
        layer: The layer or the chain to invert.

    Example:
        >>> from torch_mfn import FunctionLayer
        >>> Inverse(FunctionLayer(torch.exp, 0, 0))(torch.tensor([2.0, 3.0]))
        tensor([0.6931, 1.0986])
    """

    def __init__(self, layer: Layer) -> None:
        super().__init__()
        base.check_layer_type("The argument of Inverse", layer)
        self.layer = layer

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        if self.layer._is_affine:
            return self.linearize(x, context)[0]
        check_state("x", x, REAL_OR_COMPLEX)
        y = self.layer.exact_inverse(x, context)
        if y is None:
            return self._solve(x, context)
        base.check_output(f"{type(self.layer).__name__}.exact_inverse", x, y)
        return y

    @eager
    def _solve(self, x: Tensor, context: Tensor | None) -> Tensor:
        record = inverter()
        if record is not None:
            return record(self.layer, x, None, context).x
        problem, _, shapes = as_problem(self.layer, x, None, context)
        # An outer solve sees this one's error as noise, so it goes on nearly to rounding.
        eps = torch.finfo(x.dtype).eps
        tolerances = replace(Tolerances.for_model(x.dtype, None), norm=16 * eps)
        solution = solve_model(problem, None, tolerances)
        # A value near zero has no relative accuracy to offer, and as a layer's output needs none.
        rounded = solution.residual_norm <= 64 * eps * norms(problem.y.detach())[0]
        rounded &= solution.steps < MAX_STEPS
        rounded &= solution.status == Status.PRECISION_LIMIT
        solution.status.masked_fill_(rounded, Status.CONVERGED)
        excused = solution.status.masked_fill(~problem.y.isfinite().all(-1), Status.CONVERGED)
        replace(solution, status=excused)._reshaped(shapes)._checked(True)
        problem.confirm(solution)
        y = solution.x.where(solution.converged[:, None], torch.nan)
        with full_precision(x):
            return differentiable(problem, y, solution.converged).view(shapes.batch + shapes.sample)

    @property
    def _is_affine(self) -> bool:
        return self.layer._is_affine and not base.overrides(self, Inverse)

    def _for_samples(self, like: Tensor) -> tuple[Layer, tuple[int, ...]]:
        flat, shape = self.layer._for_samples(like)
        return self if flat is self.layer else Inverse(flat), shape

    def exact_inverse(self, y: Tensor, context: Tensor | None) -> Tensor:
        return base.evaluate(self.layer, y, context)

    def initial_guess(self, y: Tensor, context: Tensor | None) -> Tensor:
        # In a chain, the inverse of a single layer often cancels a neighbour whose own
        # guess is the identity. The exact inverse would then be the worse start.
        return self.exact_inverse(y, context) if isinstance(self.layer, Chain | Filter) else y

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        check_state("x", x, REAL_OR_COMPLEX)
        if self.layer._is_affine:
            origin = x.new_zeros(x.shape if self.layer._takes_context else x.shape[-1])
            offset, jacobian = base.linearize(self.layer, origin, context)
            return jacobian._solve(x - offset, False)[0], View(jacobian, inverted=True)
        y = self.forward(x, context)
        return y, View(base.linearize(self.layer, y, context)[1], inverted=True)
