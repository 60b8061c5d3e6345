"""A layer in conservation form, for stiff operators such as diffusion."""

import math

import torch
from torch import Tensor

from torch_mfn.checks import as_count, optional_count
from torch_mfn.kernels import NetworkShape

from .network import NetworkLayer

# What weights of zero give the linear parts of the reaction and of the two fluxes.
_START = (1.0, 0.1, 0.1)
# The height of all the hidden units together, for weights of one.
_UNITS = 0.2


def _positive(weights: Tensor) -> Tensor:
    """Like exp near zero, but it grows as a square, so large weights do not overflow."""
    return (2 * (weights / 2).asinh()).exp()


class FluxLayer(NetworkLayer):
    r"""A monotone reaction r plus the difference of monotone fluxes, as in a finite volume scheme.

    .. math:: y_i = r(x_i) + \Phi_{i+1/2} - \Phi_{i-1/2}, \quad \Phi_{i+1/2} = f(x_i) - g(x_{i+1})

    The functions r, f and g increase for every value of the weights. So each column of the Jacobian
    is diagonally dominant, and the layer is a bijection however large the fluxes are.

    Args:
        hidden: The number of hidden units. Zero makes the layer affine.
        periodic: Whether the ends wrap around. Otherwise the field is zero past them.
        sites: If given, each of this many sites gets weights of its own, beside the shared ones.
        context: How many known parameters each sample has. They come as `context`, `(..., p)`.
        context_fields: How many more it has for each site. These come first, interleaved.

    Example:
        >>> J = FluxLayer().linearize(torch.zeros(8))[1].to_dense()
        >>> bool((J.sum(0) > 0).all() and (J.diagonal(1) < 0).all())
        True
    """

    def __init__(
        self,
        *,
        hidden: int = 8,
        periodic: bool = False,
        sites: int | None = None,
        context: int = 0,
        context_fields: int = 0,
    ) -> None:
        hidden = as_count("hidden", hidden)
        sites = optional_count("sites", sites)
        # r, f and g share their units, and a site sees those of three sites.
        shape = NetworkShape(1, 1, 1, 3 * hidden, sites or 1, bool(periodic), dominant=True)
        super().__init__(
            shape, context, context_fields, hidden=hidden, periodic=bool(periodic), sites=sites
        )
        parts = torch.zeros(4), 0.5 * torch.randn(4 * hidden), torch.randn(hidden)
        self._register_weights(torch.cat(parts), hidden)

    def _with_stiffness(self, ratio: float) -> "FluxLayer":
        """Start with fluxes `ratio` times the reaction, which training would be slow to reach."""
        hidden = self._shape.hidden // 3
        shift = 2 * math.sinh(math.log(ratio / _START[1]) / 2)
        with torch.no_grad():
            self.weight[2:4] += shift
            self.weight[4 + hidden : 4 + 3 * hidden] += shift
        return self

    @staticmethod
    def _coefficients(shape: NetworkShape, weights: Tensor) -> Tensor:
        hidden = shape.hidden // 3
        offset, free, bias = weights.split([1, 3 + 4 * hidden, hidden], -1)
        slopes, heights, steepness = _positive(free).split([3, 3 * hidden, hidden], -1)
        # For r, f and g: the slope of the linear part, then the height of each unit.
        heights = heights.unflatten(-1, (3, hidden)) * (_UNITS / max(hidden, 1))
        parts = torch.cat([slopes[..., None], heights], -1).unbind(-2)
        r, f, g = (start * part for start, part in zip(_START, parts, strict=True))

        sites = torch.arange(shape.weight_sets, device=weights.device)
        seen = sites[:, None] + torch.arange(-1, 2, device=weights.device)
        seen = seen % shape.weight_sets if shape.periodic else seen.clamp(0, shape.weight_sets - 1)
        mix = torch.stack([-f[:, seen[:, 0]], r + f + g, -g[:, seen[:, 2]]], -2)
        taps = torch.eye(3, dtype=weights.dtype, device=weights.device)[:, None]
        inner = steepness[:, seen, :, None] * taps
        sections = mix[..., 0], offset, inner, bias[:, seen], mix[..., 1:]
        return torch.cat([section.flatten(2) for section in sections], -1)
