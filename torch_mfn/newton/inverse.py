"""The inverse of a layer, as a layer."""

from dataclasses import replace

import torch
from torch import Tensor

from ..checks import REAL_OR_COMPLEX, check_state
from ..layers import Chain, Filter, Layer, base
from ..layers.network import NetworkLayer, can_fuse
from ..linalg import Jacobian
from ..linalg.jacobian import Rearranged
from ..settings import full_precision
from .criteria import Tolerances
from .implicit import differentiable
from .modes import activity, eager
from .problem import norms, pose, to_device
from .search import search
from .solution import Status


class Inverse(Layer):
    """An implicit step: its value is a Newton solve, and solving with its Jacobian is a product.

    A finite input that cannot be inverted raises `ConvergenceError`. Inside another solve it gives
    NaN instead, so that the solver backs off and the rest of the batch goes on.

    Example:
        >>> from torch_mfn import FunctionLayer
        >>> Inverse(FunctionLayer(torch.exp, 0, 0))(torch.tensor([2.0, 3.0]))
        tensor([0.6931, 1.0986])
    """

    def __init__(self, layer: Layer) -> None:
        super().__init__()
        base.check_layer_type("The argument of Inverse", layer)
        self.layer = layer

    def _is_affine(self) -> bool:
        layer = self.layer
        if isinstance(layer, Filter):
            return True
        return isinstance(layer, NetworkLayer) and can_fuse(layer) and not layer._stencil.hidden

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        if self._is_affine():
            return self.linearize(x, context)[0]
        return self._solve(x, context)

    @eager
    def _solve(self, x: Tensor, context: Tensor | None) -> Tensor:
        problem, _, batch = pose(self.layer, x, None, context)
        # An outer solve sees this one's error as noise, so it goes on nearly to rounding.
        eps = torch.finfo(x.dtype).eps
        tolerances = replace(Tolerances.for_model(x.dtype, None), norm=16 * eps)
        solution = (found := search(problem, None, tolerances)).solution()
        # A value near zero has no relative accuracy to offer, and as a layer's output needs none.
        rounded = solution.residual_norm <= 64 * eps * norms(problem.y.detach())[0]
        rounded &= to_device(found.test.equations_met, x)
        rounded &= solution.status == Status.PRECISION_LIMIT
        solution.status.masked_fill_(rounded, Status.CONVERGED)
        if not activity.solving:
            excused = solution.status.masked_fill(~problem.y.isfinite().all(-1), Status.CONVERGED)
            replace(solution, status=excused)._reshaped(batch)._checked(True)
        y = solution.x.where(solution.converged[:, None], torch.nan)
        with full_precision(x):
            return differentiable(problem, y, solution.converged).view(*batch, x.shape[-1])

    def _guess(self, y: Tensor, context: Tensor | None) -> Tensor:
        """Exact, but no use where a neighbour cancels this layer, as one in a chain often does."""
        whole = isinstance(self.layer, Chain | Filter)
        return base.evaluate(self.layer, y, context) if whole else y

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        check_state("x", x, REAL_OR_COMPLEX)
        if self._is_affine():
            origin = x.new_zeros(x.shape if self.layer._takes_context else x.shape[-1])
            offset, jacobian = base.linearize(self.layer, origin, context)
            return jacobian._solve(x - offset, False)[0], Rearranged(jacobian, inverted=True)
        y = self.forward(x, context)
        return y, Rearranged(base.linearize(self.layer, y, context)[1], inverted=True)
