"""The parts from which `fit` builds its chains. Each returns untrained layers that fit a domain."""

from typing import Any, TypeVar

from torch_mfn.layers import BandedLayer, FluxLayer, Layer, PointwiseLayer, TriangularLayer
from torch_mfn.layers.learned.network import NetworkLayer
from torch_mfn.solvers import Inverse
from torch_mfn.surrogate.structure.analysis import Analysis
from torch_mfn.surrogate.structure.linear_model import identity_filter

Learned = TypeVar("Learned", bound=NetworkLayer)
# The ratio of the fluxes to the reaction at the start: for a power of 0, and at most.
_MILD_RATIO, _MOST_RATIO = 4.0, 1e6


def make_layer(known: Analysis, kind: type[Learned], *sizes: Any, **options: Any) -> Learned:
    """Make a layer that reads the map's context, if it has one."""
    if known.encoding is None:
        return kind(*sizes, **options)
    options |= {"context": known.encoding.scalars, "context_fields": known.encoding.fields}
    layer = kind(*sizes, **options)
    layer._encoding = known.encoding
    return layer


def window(known: Analysis, reach: int, hidden: int, sites: int | None = None) -> list[Layer]:
    """Return a layer that sees `reach` sites each way, with `hidden` units for each channel."""
    domain = known.domain
    reach = min(reach, max(1, domain.sites - 1))
    options = {"hidden": hidden * domain.channels, "channels": domain.channels, "sites": sites}
    if domain.causal:
        return [make_layer(known, TriangularLayer, reach, **options)]
    return [make_layer(known, BandedLayer, reach, periodic=domain.periodic, **options)]


def wide_window(known: Analysis, two_sided: int, causal: int) -> list[Layer]:
    """Return an affine layer with the first reach, or on a causal line with the second."""
    return window(known, causal if known.domain.causal else two_sided, 0)


def stack(known: Analysis, count: int) -> list[Layer]:
    """Return small layers that see their neighbours, and half as many where there are channels."""
    count, hidden = (count, 6) if known.domain.channels == 1 else (-(-count // 2), 4)
    return [layer for _ in range(count) for layer in window(known, 1, hidden)]


def pointwise(known: Analysis) -> list[Layer]:
    """Return a monotone map of each site."""
    channels = known.domain.channels
    return [make_layer(known, PointwiseLayer, hidden=8 * channels, channels=channels)]


def flux(known: Analysis, power: float, hidden: int = 8) -> list[Layer]:
    """Return a flux layer that starts with this power of the map's stiffness, or a mild one."""
    stiffness = known.normalisation.stiffness
    ratio = min(stiffness, _MOST_RATIO) ** power if power else _MILD_RATIO
    layer = make_layer(known, FluxLayer, hidden=hidden, periodic=known.domain.periodic)
    return [layer._with_stiffness(ratio)]


def smoother(known: Analysis, power: float) -> list[Layer]:
    """Return the inverse of a linear flux layer.

    After a flux layer of the same power it starts by cancelling that, and the two then learn a term
    that reaches far along the field.
    """
    return [Inverse(layer) for layer in flux(known, power, hidden=0)]


def linear_core(known: Analysis) -> list[Layer]:
    """Return a filter for least squares to fit. It does what diagonally dominant layers cannot."""
    assert known.linear is not None
    return [identity_filter(known.linear, known.domain)]


def from_linear_model(known: Analysis) -> list[Layer]:
    """Return a nonlinear layer that starts as the linear model of each site's neighbours."""
    weights, channels = known.neighbour_weights, known.domain.channels
    assert weights is not None
    layer: Any = window(known, 1, 8, len(weights) if len(weights) > 1 else None)[0]
    return [
        layer.to(weights)._with_linear_part(weights[:, :-channels].unflatten(1, (channels, -1)))
    ]
