"""The parts from which `fit` builds its chains. Each returns untrained layers that fit a domain.

A checkpoint names these parts, and holds each chain's weights as changes from those that the seed
gives. So a part that has been released must go on building the same layers.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from torch_mfn.domain import Line
from torch_mfn.layers import (
    AxisLayer,
    BandedLayer,
    Chain,
    FluxLayer,
    GraphLayer,
    Layer,
    PointwiseLayer,
    TriangularLayer,
)
from torch_mfn.layers.learned.graph_tensors import describe
from torch_mfn.layers.learned.modulation import ContextEncoding
from torch_mfn.layers.learned.network import NetworkLayer
from torch_mfn.newton import Inverse
from torch_mfn.surrogate.structure.analysis import Analysis
from torch_mfn.surrogate.structure.discovery import Frozen
from torch_mfn.surrogate.structure.linear_model import identity_filter
from torch_mfn.surrogate.structure.normalisation import Normalisation

Learned = TypeVar("Learned", bound=NetworkLayer)
# The ratio of the fluxes to the reaction at the start, for a power of 0.
_MILD_RATIO = 4.0
# That ratio at most.
_MOST_RATIO = 1e6
# An entry is strong from this fraction of its row's largest on.
_STRONG = 0.2
# The strong entries of a site, at most.
_MOST_NEIGHBOURS = 12


def make_layer(analysis: Analysis, kind: type[Learned], *sizes: Any, **options: Any) -> Learned:
    """Make a layer that reads the map's context, if it has one."""
    if analysis.encoding is None:
        return kind(*sizes, **options)
    options |= {"context": analysis.encoding.scalars, "context_fields": analysis.encoding.fields}
    layer = kind(*sizes, **options)
    layer._encoding = analysis.encoding
    return layer


def window(analysis: Analysis, reach: int, hidden: int, sites: int | None = None) -> list[Layer]:
    """Return a layer that sees `reach` sites each way, with `hidden` units for each channel."""
    domain = analysis.domain
    reach = min(reach, max(1, domain.sites - 1))
    options = {"hidden": hidden * domain.channels, "channels": domain.channels, "sites": sites}
    if domain.causal:
        return [make_layer(analysis, TriangularLayer, reach, **options)]
    return [make_layer(analysis, BandedLayer, reach, periodic=domain.periodic, **options)]


def wide_window(analysis: Analysis, two_sided: int, causal: int) -> list[Layer]:
    """Return an affine layer with the first reach, or on a causal line with the second."""
    return window(analysis, causal if analysis.domain.causal else two_sided, 0)


def stack(analysis: Analysis, count: int) -> list[Layer]:
    """Return small layers that see their neighbours, and half as many where there are channels."""
    count, hidden = (count, 6) if analysis.domain.channels == 1 else (-(-count // 2), 4)
    return [layer for _ in range(count) for layer in window(analysis, 1, hidden)]


def stepper(analysis: Analysis, count: int) -> list[Layer]:
    """Return the same two small layers so many times over."""
    return stack(analysis, 2) * count


def pointwise(analysis: Analysis) -> list[Layer]:
    """Return a monotone map of each site."""
    channels = analysis.domain.channels
    return [make_layer(analysis, PointwiseLayer, hidden=8 * channels, channels=channels)]


def flux(analysis: Analysis, power: float, hidden: int = 8) -> list[Layer]:
    """Return a flux layer that starts with this power of the map's stiffness, or a mild one."""
    stiffness = analysis.normalisation.stiffness
    ratio = min(stiffness, _MOST_RATIO) ** power if power else _MILD_RATIO
    layer = make_layer(analysis, FluxLayer, hidden=hidden, periodic=analysis.domain.periodic)
    return [layer._with_stiffness(ratio)]


def smoother(analysis: Analysis, power: float) -> list[Layer]:
    """Return the inverse of a linear flux layer.

    After a flux layer of the same power it starts by cancelling that, and the two then learn a term
    that reaches far along the field.
    """
    return [Inverse(layer) for layer in flux(analysis, power, hidden=0)]


def smoothing(analysis: Analysis) -> list[Layer]:
    """Return two such inverses among small layers. They start by smoothing as the map does."""
    ratio = min(1 / analysis.normalisation.stiffness, 1e3)

    def smoother_of(ratio: float) -> Layer:
        layer = make_layer(analysis, FluxLayer, hidden=0, periodic=analysis.domain.periodic)
        return Inverse(layer._with_stiffness(ratio))

    middle = [smoother_of(ratio), *stack(analysis, 3), smoother_of(ratio / 4)]
    return [*stack(analysis, 3), *middle, *stack(analysis, 3)]


def linear_core(analysis: Analysis) -> list[Layer]:
    """Return a filter for least squares to fit. It does what diagonally dominant layers cannot."""
    assert analysis.linear is not None
    return [identity_filter(analysis.linear, analysis.domain)]


def from_linear_model(analysis: Analysis) -> list[Layer]:
    """Return a nonlinear layer that starts as the linear model of each site's neighbours."""
    weights = analysis.neighbour_weights
    channels = analysis.domain.channels
    assert weights is not None
    layer: Any = window(analysis, 1, 8, len(weights) if len(weights) > 1 else None)[0]
    return [
        layer.to(weights)._with_linear_part(weights[:, :-channels].unflatten(1, (channels, -1)))
    ]


def alternating(analysis: Analysis, cycles: int, count: int) -> list[Layer]:
    """Return a stack of `count` layers along each axis of a grid in turn, so many times over."""
    grid = analysis.domain
    fields = analysis.encoding.fields if analysis.encoding else 0
    lines = [
        Line(size, grid.channels, wraps)
        for size, wraps in zip(grid.sizes, grid.periodic, strict=True)
    ]
    return [
        AxisLayer(
            Chain(*stack(analysis._replace(domain=line), count)), grid, axis, context_fields=fields
        )
        for _ in range(cycles)
        for axis, line in enumerate(lines)
    ]


def _graph_layer(
    analysis: Analysis, frozen: Frozen, inputs: Tensor, edges: Any = None
) -> GraphLayer:
    """Make a layer that starts as this linear model. Its edges weigh as `edges` says, if given."""
    channels = analysis.domain.channels
    encoding = analysis.encoding or ContextEncoding()
    layer = GraphLayer(
        frozen.matrix,
        frozen.point,
        frozen.value,
        inputs=inputs,
        hidden=12 * min(channels, 2),
        channels=channels,
        context=encoding.scalars,
        context_fields=encoding.fields,
    )
    if edges is not None:
        tensors = describe(frozen.matrix, frozen.point, frozen.value, inputs, channels, edges)
        layer.load_state_dict(tensors, strict=False)
    if analysis.encoding:
        layer._encoding = encoding
        layer.context_point[:] = encoding.normalised(frozen.context)
    return layer


def edge_network(analysis: Analysis) -> list[Layer]:
    """Return one layer that starts as the frozen Jacobian, and learns the law along its edges."""
    assert analysis.frozen is not None
    return [_graph_layer(analysis, analysis.frozen, analysis.normalisation.sample.x)]


def split_step(analysis: Analysis, count: int) -> list[Layer]:
    """Return the frozen Jacobian between two runs of `count` layers, as in Strang splitting.

    Those start as the identity. Their edges are the strongest entries of the Jacobian, which for a
    time stepper are the near neighbours.
    """
    frozen = analysis.frozen
    units = analysis.normalisation
    assert frozen is not None
    entries = frozen.matrix.tocoo()
    spread = units.domain._spread(units.x_scale).cpu().double().numpy(force=True)
    rows = entries.row
    columns = entries.col
    n = analysis.domain.n
    sizes = abs(entries.data) * spread[columns] * (rows != columns)
    largest = np.zeros(n)
    np.maximum.at(largest, rows, sizes)
    kept = sizes > _STRONG * largest[rows]
    kept &= kept.sum() <= _MOST_NEIGHBOURS * analysis.domain.channels * n
    diagonal = np.maximum(abs(frozen.matrix.diagonal()), largest / spread) + 1e-300
    places = np.r_[np.arange(n), rows[kept]], np.r_[np.arange(n), columns[kept]]
    weights = np.r_[np.ones(n), entries.data[kept] / diagonal[rows[kept]]] / (2 * count)
    edges, ones = (
        csr_array((values, places), (n, n)) for values in (weights, 1.0 * (places[0] == places[1]))
    )

    def side(point: Tensor, inputs: Tensor) -> list[Layer]:
        start = Frozen(ones, point, point, frozen.context)
        return [_graph_layer(analysis, start, inputs, edges) for _ in range(count)]

    core = frozen_layer(frozen, units)
    return [*side(frozen.point, units.sample.x), core, *side(frozen.value, units.sample.y)]


def frozen_layer(frozen: Frozen, units: Normalisation) -> GraphLayer:
    """Return the affine layer of a linear model."""
    options: dict[str, Any] = {"inputs": units.sample.x, "channels": units.domain.channels}
    return GraphLayer(frozen.matrix, frozen.point, frozen.value, hidden=0, **options)


PARTS: dict[str, Callable[..., list[Layer]]] = {
    part.__name__: part
    for part in (
        alternating,
        edge_network,
        flux,
        from_linear_model,
        linear_core,
        pointwise,
        smoother,
        smoothing,
        split_step,
        stack,
        stepper,
        wide_window,
        window,
    )
}
