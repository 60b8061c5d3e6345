"""The chains of the first release, which are built only to resume a checkpoint of format 1.

A checkpoint holds each chain's weights as changes from the first ones, which the seed gives. So
these chains must be built again as they were then, in this very order. Never change them.
"""

from typing import Any

from torch_mfn.layers import FluxLayer, Layer
from torch_mfn.newton import Inverse
from torch_mfn.surrogate.parts import (
    flux,
    from_linear_model,
    linear_core,
    make_layer,
    pointwise,
    smoother,
    stack,
    wide_window,
    window,
)
from torch_mfn.surrogate.recipes import Recipe
from torch_mfn.surrogate.structure.analysis import Analysis


def _smoothing(known: Analysis) -> list[Layer]:
    ratio = min(1 / known.normalisation.stiffness, 1e3)

    def smoother_of(ratio: float) -> Layer:
        layer: Any = make_layer(known, FluxLayer, hidden=0, periodic=known.domain.periodic)
        return Inverse(layer._with_stiffness(ratio))

    middle = [smoother_of(ratio), *stack(known, 3), smoother_of(ratio / 4)]
    return [*stack(known, 3), *middle, *stack(known, 3)]


_POINT = (pointwise,)
_CORE = (linear_core,)
_WIDE = wide_window, 3, 24
_PAIR = [(flux, 0.5), (smoother, 0.5)]
_TAIL = [(flux, 0.5), (flux, 1), (smoother, 0.5)]
_FROM_LINEAR = [_POINT, (stack, 2), (from_linear_model,), _POINT]
_SHORT = [_POINT, (window, 1, 6)]
_MEMORY = wide_window, 20, 40
_RECIPES = (
    Recipe("filtered", "fields", [_WIDE, (stack, 5), _WIDE]),
    Recipe("deep", "fields", [(stack, 16)]),
    Recipe("stepper", "fields", [(lambda known: stack(known, 2) * 12,)]),
    Recipe("stiff", "fields fluxes stiff", [_POINT, *_TAIL], smoothly_varying=True),
    Recipe("non-local", "fields fluxes stiff", [_POINT, *_PAIR, *_TAIL]),
    Recipe("smoothing", "fields fluxes smoothing", [(_smoothing,)]),
    Recipe("non-local", "fields fluxes mild", [(stack, 3), (flux, 0), (smoother, 0), (stack, 3)]),
    Recipe("linear core", "fields linear", [_POINT, (stack, 5), _CORE, (stack, 4)]),
    Recipe("linear start", "fields linear stiff", _FROM_LINEAR),
    Recipe("stiff core", "fields linear fluxes stiff", [_POINT, *_PAIR, _POINT, _CORE]),
    Recipe("filtered", "records", [(window, 8, 0), *_SHORT, _MEMORY, *_SHORT, (window, 16, 0)]),
    Recipe("sandwich", "records", [*_SHORT, _MEMORY, *_SHORT, (window, 4, 6)]),
)  # fmt: skip


def build_first_release(known: Analysis) -> list[tuple[Recipe, list[Layer]]]:
    """Return what `build_all` did then. It built every chain for an inverse map, and kept two."""
    built = [(recipe, recipe.build(known)) for recipe in _RECIPES if recipe.suits(known)]
    if not known.normalisation.fit_inverse:
        return built
    kept = [pair for pair in built if pair[0].name in ("stiff", "linear start")]
    return [(Recipe(f"implicit {recipe.name}", "", []), layers) for recipe, layers in kept]
