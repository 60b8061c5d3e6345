"""Ways to enlarge a chain in training. Each makes a new one, which starts where the old one is."""

import copy
from functools import cache
from typing import Any

import torch

from ..layers import Chain, Filter, Layer, Scaling
from ..layers.network import NetworkLayer
from ..newton import Inverse
from . import linear
from .architectures import Kit
from .data import Data

_NEW_LAYERS, _REFIT_NUMBERS = 6, 2**16


def varying(model: Chain, kit: Kit) -> Chain:
    """The same map, in layers whose weights may now vary along the field."""

    @cache
    def freed(layer: Any) -> Layer:
        if isinstance(layer, Inverse):
            return Inverse(freed(layer.layer))
        if isinstance(layer, Scaling) or not isinstance(layer, NetworkLayer) or layer.sites:
            return copy.deepcopy(layer)
        make: Any = type(layer)
        twin = make(**layer._arguments | {"sites": kit.survey.sites}).to(layer.weight)
        twin.load_state_dict(layer.state_dict(), strict=False)
        twin._encoding = layer._encoding
        return twin

    return Chain(*map(freed, model))


@torch.no_grad()
def deeper(model: Chain, kit: Kit) -> Chain:
    """The same map, with more layers spread through it that start as the identity."""
    layers: list[Any] = list(copy.deepcopy(model))
    added: list[Any] = kit.stack(_NEW_LAYERS)
    inner = len(layers) - 2
    for i, layer in reversed(list(enumerate(added))):
        layer.weight[-layer._stencil.sections[-1] :] = 0
        layers.insert(1 + i * inner // len(added), layer.to(layers[0].weight))
    return Chain(*layers)


def core_of(model: Chain) -> int | None:
    """Where its `Filter` is, if it has one."""
    found = (i for i, layer in enumerate(model) if isinstance(_bare(layer), Filter))
    return next(found, None)


def _bare(layer: Any) -> Any:
    return layer.layer if isinstance(layer, Inverse) else layer


@torch.no_grad()
def refitted(model: Chain, data: Data, kit: Kit) -> Chain:
    """With the `Filter` that best links the layers before it to those after it, if it has one."""
    at, form = core_of(model), kit.survey.forms[kit.structure]
    if at is None or form is None:
        return model
    layers: list[Any] = list(copy.deepcopy(model))
    data = kit.survey.units.oriented(data).take(slice(max(16, _REFIT_NUMBERS // data.x.shape[1])))
    x, before = Chain(*layers[:at]).linearize(data.x, data.known)
    middle = layers[at](x)
    value, after = Chain(*layers[at + 1 :]).linearize(middle, data.known)
    inner = data._replace(
        x=x,
        y=middle + after._solve(data.y - value, False)[0],
        dx=before._multiply(data.dx.transpose(0, 1), False).transpose(0, 1),
        dy=after._solve(data.dy.transpose(0, 1), False)[0].transpose(0, 1),
    )
    layers[at] = linear.fit_form(inner, form, kit.structure, kit.survey.channels)
    return Chain(*layers)
