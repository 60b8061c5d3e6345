"""The chains that `fit` tries. Validation picks among them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from ..layers import BandedLayer, Chain, FluxLayer, Layer, PointwiseLayer, Scaling, TriangularLayer
from ..layers.network import NetworkLayer
from ..newton import Inverse

STRUCTURES = ("auto", "banded", "periodic", "causal")
Maker = Callable[..., Layer]

# How far the linear filters around a short nonlinear core reach, in all.
_FILTER = 24
# From this ratio of the gains for rough and for smooth inputs, flux layers are worth a try.
_STIFF = 2.0


def candidates(
    structure: str, channels: int, sites: int, stiffness: float, long: bool
) -> dict[str, list[Layer]]:
    """Layers by name. `long` says that the data are windows of a few long records."""
    if structure == "auto":
        kinds = ("causal", "banded") if long else ("banded", "causal", "periodic")
        found = [candidates(kind, channels, sites, stiffness, long) for kind in kinds]
        return {name: layers for some in found for name, layers in some.items()}

    periodic, reach = structure == "periodic", _FILTER
    local: Maker = partial(TriangularLayer, channels=channels)
    if structure != "causal":
        local = partial(BandedLayer, channels=channels, periodic=periodic)
        reach = _FILTER // 2 if long else 3
    reach = max(1, min(reach, sites - 1))
    chains = {"filtered": [local(reach, hidden=0), *_repeat(local, 4, 8), local(reach, hidden=0)]}
    if not long:
        chains["deep"] = _repeat(local, 16, 6) if channels == 1 else _repeat(local, 8, 4 * channels)
    if channels == 1 and structure != "causal" and not long:
        chains |= _with_fluxes(local, periodic, stiffness)
    return {f"{structure} {name}": layers for name, layers in chains.items()}


def _repeat(local: Maker, count: int, hidden: int) -> list[Layer]:
    return [local(1, hidden=hidden) for _ in range(count)]


def _with_fluxes(local: Maker, periodic: bool, stiffness: float) -> dict[str, list[Layer]]:
    """A flux layer and the inverse of another start by cancelling, and learn a non-local term."""

    def flux(ratio: float, hidden: int = 8) -> FluxLayer:
        return FluxLayer(hidden=hidden, periodic=periodic)._stiffened(ratio)

    def smoother(ratio: float) -> Inverse:
        return Inverse(flux(ratio, hidden=0))

    if stiffness > _STIFF:
        main, mild = min(stiffness, 1e6), min(stiffness, 1e6) ** 0.5
        tail = [flux(mild), flux(main), smoother(mild)]
        longer = [flux(mild), smoother(mild), flux(mild), flux(main), smoother(mild)]
        return {"stiff": [PointwiseLayer(), *tail], "non-local": [PointwiseLayer(), *longer]}
    core = [_repeat(local, 3, 6) for _ in range(3)]
    if 0 < stiffness < 1 / _STIFF:
        ratio = min(1 / stiffness, 1e3)
        return {"smoothing": [*core[0], smoother(ratio), *core[1], smoother(ratio / 4), *core[2]]}
    return {"non-local": [*core[0], flux(4.0), smoother(4.0), *core[1]]}


def with_sites(layer: Layer, sites: int) -> Layer:
    """The same map, in layers whose weights may now vary along the field."""
    if isinstance(layer, Chain):
        return Chain(*(with_sites(part, sites) for part in layer))  # type: ignore[arg-type]
    if isinstance(layer, Inverse):
        return Inverse(with_sites(layer.layer, sites))
    if isinstance(layer, Scaling) or not isinstance(layer, NetworkLayer):
        return layer
    make: Any = type(layer)
    twin = make(**layer._arguments | {"sites": sites}).to(layer.weight)
    with torch.no_grad():
        twin.weight.copy_(layer.weight)
    return twin


def is_unitless(model: Layer) -> bool:
    """Whether a user's model is made of learned layers alone, which mean nothing in any units."""
    kinds = (Chain, Inverse, NetworkLayer)
    return all(isinstance(m, kinds) and not isinstance(m, Scaling) for m in model.modules())
