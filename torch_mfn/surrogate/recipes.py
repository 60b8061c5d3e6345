"""The chains that `fit` tries, as data. Validation chooses among those that suit the map.

`python -m training.ablation` trains each alone on many maps. A recipe stays only while it is
clearly the best on one of them. docs/results.md says on which.
"""

from typing import Any, NamedTuple

from torch_mfn.layers import Layer
from torch_mfn.surrogate.structure.analysis import Analysis
from torch_mfn.surrogate.structure.normalisation import Normalisation

from .parts import (
    flux,
    from_linear_model,
    linear_core,
    pointwise,
    smoother,
    stack,
    wide_window,
    window,
)

# From this ratio of the gains for rough and for smooth inputs, a map counts as stiff.
_STIFF = 2.0


class Recipe(NamedTuple):
    """A chain to try.

    Attributes:
        name: What the report calls it.
        needs: The words of `traits` that must all describe the map.
        parts: Its layers in order, each as a function of `parts.py` and the arguments of that.
        smoothly_varying: Whether its weights vary slowly along a bounded line from the start.
            Boundary conditions reach every site of a stiff chain. Shared weights would contort
            themselves to mimic them, and freeing them afterwards does not undo that.
    """

    name: str
    needs: str
    parts: list[tuple[Any, ...]]
    smoothly_varying: bool = False

    def suits(self, known: Analysis) -> bool:
        """Return whether the map has all that this recipe needs."""
        return set(self.needs.split()) <= traits(known)

    def build(self, known: Analysis) -> list[Layer]:
        """Return fresh layers. A filter among them is still to be fitted."""
        return [layer for part, *arguments in self.parts for layer in part(known, *arguments)]


def traits(known: Analysis) -> set[str]:
    """Return the words that describe a map.

    It is known on whole "fields", or on windows of long "records". The chain stands for the
    "forward" map or for its "inverse", and that is "stiff", "smoothing" or "mild". It has "fluxes"
    if it is one quantity on a line that is not causal, and is "linear" if a linear model of it has
    an inverse.
    """
    units, domain = known.normalisation, known.domain
    kind = "stiff" if units.stiffness > _STIFF else "smoothing" if smooths(units) else "mild"
    return {
        "records" if known.windowed else "fields",
        "inverse" if units.fit_inverse else "forward",
        "fluxes" if domain.channels == 1 and not domain.causal else "",
        "linear" if known.linear else "",
        kind,
    }


def smooths(units: Normalisation) -> bool:
    """Return whether the map smooths. Its inverse is then often local, and easier to learn."""
    return 0 < units.stiffness < 1 / _STIFF


_POINT, _CORE, _WIDE = (pointwise,), (linear_core,), (wide_window, 3, 24)
_FAR, _MILDLY_FAR = [(flux, 0.5), (smoother, 0.5)], [(flux, 0), (smoother, 0)]
_DIFFUSION = [(flux, 0.5), (flux, 1), (smoother, 0.5)]
_FROM_LINEAR = [_POINT, (stack, 2), (from_linear_model,), _POINT]
_SHORT, _MEMORY = [_POINT, (window, 1, 6)], (wide_window, 20, 40)

RECIPES = (
    Recipe("filtered", "fields forward", [_WIDE, (stack, 5), _WIDE]),
    Recipe("deep", "fields forward", [(stack, 16)]),
    Recipe("stiff", "fields forward fluxes stiff", [_POINT, *_DIFFUSION], smoothly_varying=True),
    Recipe("non-local", "fields forward fluxes mild", [(stack, 3), *_MILDLY_FAR, (stack, 3)]),
    Recipe("linear core", "fields forward linear", [_POINT, (stack, 5), _CORE, (stack, 4)]),
    Recipe("stiff core", "fields forward linear fluxes stiff", [_POINT, *_FAR, _POINT, _CORE]),
    Recipe("linear start", "fields forward linear stiff", _FROM_LINEAR),
    Recipe("implicit linear start", "fields inverse linear stiff", _FROM_LINEAR),
    Recipe("filtered", "records", [(window, 8, 0), *_SHORT, _MEMORY, *_SHORT, (window, 16, 0)]),
    Recipe("sandwich", "records", [*_SHORT, _MEMORY, *_SHORT, (window, 4, 6)]),
)


def build_all(known: Analysis) -> list[tuple[Recipe, list[Layer]]]:
    """Return each recipe that suits the map, with its layers."""
    return [(recipe, recipe.build(known)) for recipe in RECIPES if recipe.suits(known)]
