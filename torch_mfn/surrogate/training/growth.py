"""Ways to enlarge a chain in training. Each makes a new one, which starts where the old one is."""

import copy
from functools import cache
from typing import Any

import torch

from torch_mfn.domain import Line
from torch_mfn.layers import AxisLayer, Chain, Filter, Layer, Scaling
from torch_mfn.layers.learned.network import NetworkLayer
from torch_mfn.newton import Inverse
from torch_mfn.surrogate.dataset import Dataset
from torch_mfn.surrogate.parts import alternating, stack
from torch_mfn.surrogate.structure.analysis import Analysis
from torch_mfn.surrogate.structure.linear_model import fit_filter

# The layers that a chain on a line gains at a time.
_NEW_LAYERS = 6
# The numbers of x that a filter is fitted to, at most.
_REFIT_NUMBERS = 2**16


def varying(model: Chain, analysis: Analysis) -> Chain:
    """Return the same map, in layers whose weights may now vary along the field."""

    @cache
    def freed(layer: Any, sites: int = analysis.domain.sites) -> Layer:
        if isinstance(layer, Inverse):
            return Inverse(freed(layer.layer))
        if isinstance(layer, AxisLayer):
            inner = Chain(*(freed(part, layer._lines.size) for part in layer.layer._flattened()))
            return AxisLayer(inner, layer.grid, layer.axis, context_fields=layer.context_fields)
        if isinstance(layer, Scaling) or not isinstance(layer, NetworkLayer) or layer.sites:
            return copy.deepcopy(layer)
        make: Any = type(layer)
        free = make(**layer._arguments | {"sites": sites}).to(layer.weight)
        free.load_state_dict(layer.state_dict(), strict=False)
        free._encoding = layer._encoding
        return free

    return Chain(*map(freed, model))


@torch.no_grad()
def deeper(model: Chain, analysis: Analysis) -> Chain:
    """Return the same map, with more layers spread through it that start as the identity."""
    layers: list[Any] = list(copy.deepcopy(model))
    is_line = isinstance(analysis.domain, Line)
    added: list[Any] = stack(analysis, _NEW_LAYERS) if is_line else alternating(analysis, 1, 2)
    inner = len(layers) - 2
    for i, layer in reversed(list(enumerate(added))):
        for part in (part for part in layer.modules() if isinstance(part, NetworkLayer)):
            part.weight[-part._shape.sections[-1] :] = 0
        layers.insert(1 + i * inner // len(added), layer.to(layers[0].weight))
    return Chain(*layers)


def core_of(model: Chain) -> int | None:
    """Return the index of the chain's filter, or of the inverse of one, if it has one."""
    found = (i for i, layer in enumerate(model) if isinstance(_bare(layer), Filter))
    return next(found, None)


def _bare(layer: Any) -> Any:
    return layer.layer if isinstance(layer, Inverse) else layer


@torch.no_grad()
def refitted(model: Chain, data: Dataset, analysis: Analysis) -> Chain:
    """Return the chain with the filter, if any, that best links the layers before and after it."""
    at = core_of(model)
    shape = analysis.linear
    if at is None or shape is None:
        return model
    layers: list[Any] = list(copy.deepcopy(model))
    data = analysis.normalisation.oriented(data).take(
        slice(max(16, _REFIT_NUMBERS // data.x.shape[1]))
    )
    x, before = Chain(*layers[:at]).linearize(data.x, data.layer_context)
    middle = layers[at](x)
    value, after = Chain(*layers[at + 1 :]).linearize(middle, data.layer_context)
    inner = data._replace(
        x=x,
        y=middle + after._solve(data.y - value, False)[0],
        dx=before._multiply(data.dx.transpose(0, 1), False).transpose(0, 1),
        dy=after._solve(data.dy.transpose(0, 1), False)[0].transpose(0, 1),
    )
    layers[at] = fit_filter(inner, shape, analysis.domain)
    return Chain(*layers)
