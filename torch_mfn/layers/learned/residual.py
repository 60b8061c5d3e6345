r"""Layers of the form :math:`x + s \, g(x)`, with g a small network of each site's neighbours.

The activation's slope lies in (0, 1], so each entry of g's Jacobian lies in an interval that the
weights alone decide. From these intervals each row gets a factor s that leaves its diagonal entry
at least 0.05 above the magnitudes of all its others together. The inverse Jacobian is then bounded
by 20 everywhere, so by Hadamard's theorem the layer is a bijection, and it needs no pivoting.
"""

from typing import Any

import torch
from torch import Tensor

from torch_mfn.checks import as_count, optional_count
from torch_mfn.kernels import NetworkShape
from torch_mfn.kernels.patterns import DOMINANCE_LIMIT
from torch_mfn.kernels.reference_network import dominant_coefficients

from .network import NetworkLayer


class ResidualLayer(NetworkLayer):
    """The base of these layers. A site sees `left` earlier and `right` later ones."""

    def __init__(self, left: int, right: int, wraps: bool, **arguments: Any) -> None:
        hidden = arguments["hidden"] = as_count("hidden", arguments["hidden"])
        channels = arguments["channels"] = as_count("channels", arguments["channels"], 1)
        sites = arguments["sites"] = optional_count("sites", arguments["sites"])
        shape = NetworkShape(left, right, channels, hidden, sites or 1, wraps, dominant=True)
        super().__init__(shape, **arguments)
        linear, offset, inner, bias, outer = (torch.randn(size) for size in shape.sections)
        # Near the identity, so that a long chain starts well conditioned.
        spread = 0.2 / (max(hidden, 1) * shape.taps**0.5)
        parts = 0 * linear, 0 * offset, inner / shape.taps**0.5, bias, spread * outer
        self._register_weights(torch.cat(parts), hidden)

    @torch.no_grad()
    def _with_linear_part(self, blocks: Tensor) -> "ResidualLayer":
        """Start from these `(weight_sets, channels, taps)` rows, with any weak diagonal raised."""
        shape = self._shape
        identity = torch.eye(shape.taps).to(blocks)[shape.left * shape.channels :][: shape.channels]
        others = (blocks * (1 - identity)).abs().sum(-1, True)
        raised = blocks.maximum(others + 1 - DOMINANCE_LIMIT / 2)
        linear = (blocks.where(identity == 0, raised) - identity).flatten(1)
        self.weight[: linear.shape[1]] = mean = linear.mean(0)
        if self.variation is not None:
            self.variation[:, : linear.shape[1]] = linear - mean
        return self

    _coefficients = staticmethod(dominant_coefficients)


class BandedLayer(ResidualLayer):
    r"""The map x plus a small network of each site's neighbours, which is always a bijection.

    .. math:: y_i = x_i + s \, g(x_{i - \mathrm{lower}}, \dots, x_{i + \mathrm{upper}})

    The factor s follows from the weights of g, and keeps the Jacobian diagonally dominant.

    Args:
        lower: How many earlier sites each site sees.
        upper: How many later ones. The default is `lower`.
        hidden: The number of hidden units. Zero makes the layer affine.
        channels: The numbers at each site, interleaved.
        periodic: Whether the ends wrap around. Otherwise the field is zero past them.
        sites: If given, each of this many sites gets weights of its own, beside the shared ones.
        context: How many known parameters each sample has. They come as `context`, `(..., p)`.
        context_fields: How many more it has for each site. These come first, interleaved.

    Example:
        >>> y, J = BandedLayer(2, 1).linearize(torch.zeros(5, 16))
        >>> J.data.shape
        torch.Size([5, 4, 16])
    """

    def __init__(
        self,
        lower: int = 1,
        upper: int | None = None,
        *,
        hidden: int = 8,
        channels: int = 1,
        periodic: bool = False,
        sites: int | None = None,
        context: int = 0,
        context_fields: int = 0,
    ) -> None:
        lower = as_count("lower", lower)
        upper = lower if upper is None else as_count("upper", upper)
        super().__init__(
            lower,
            upper,
            bool(periodic),
            lower=lower,
            upper=upper,
            hidden=hidden,
            channels=channels,
            periodic=bool(periodic),
            sites=sites,
            context=context,
            context_fields=context_fields,
        )


class TriangularLayer(ResidualLayer):
    """A causal `BandedLayer`, in which each site sees only itself and earlier ones.

    Args:
        memory: How many earlier sites it sees. None means all of them, and needs `sites`.
        hidden: The number of hidden units. Zero makes the layer affine.
        channels: The numbers at each site, interleaved.
        upper: Whether it sees the later sites in place of the earlier ones.
        sites: If given, each of this many sites gets weights of its own, beside the shared ones.
        context: How many known parameters each sample has. They come as `context`, `(..., p)`.
        context_fields: How many more it has for each site. These come first, interleaved.

    Example:
        >>> J = TriangularLayer(None, sites=6).linearize(torch.zeros(6))[1]
        >>> J.lower, J.upper
        (5, 0)
    """

    def __init__(
        self,
        memory: int | None,
        *,
        hidden: int = 8,
        channels: int = 1,
        upper: bool = False,
        sites: int | None = None,
        context: int = 0,
        context_fields: int = 0,
    ) -> None:
        if memory is not None:
            reach = memory = as_count("memory", memory)
        elif sites is not None:
            reach = as_count("sites", sites, 1) - 1
        else:
            raise ValueError("memory=None sees every earlier site, so give their number as sites=.")
        left, right = (0, reach) if upper else (reach, 0)
        super().__init__(
            left,
            right,
            False,
            memory=memory,
            hidden=hidden,
            channels=channels,
            upper=bool(upper),
            sites=sites,
            context=context,
            context_fields=context_fields,
        )


class PointwiseLayer(ResidualLayer):
    """A monotone map of each site on its own, which is a `BandedLayer` that sees no neighbours.

    Args:
        hidden: The number of hidden units. Zero makes the layer affine.
        channels: The numbers at each site, interleaved.
        sites: If given, each of this many sites gets weights of its own, beside the shared ones.
        context: How many known parameters each sample has. They come as `context`, `(..., p)`.
        context_fields: How many more it has for each site. These come first, interleaved.

    Example:
        >>> y = PointwiseLayer()(torch.linspace(-3, 3, 50))
        >>> bool((y.diff() > 0).all())
        True
    """

    def __init__(
        self,
        *,
        hidden: int = 8,
        channels: int = 1,
        sites: int | None = None,
        context: int = 0,
        context_fields: int = 0,
    ) -> None:
        super().__init__(
            0,
            0,
            False,
            hidden=hidden,
            channels=channels,
            sites=sites,
            context=context,
            context_fields=context_fields,
        )
