"""The chains that `fit` tries, as data. Validation chooses among those that suit the map.

`python -m training.ablation` trains each alone on many maps. A recipe stays only while it is
clearly the best on one of them. docs/results.md says on which. A checkpoint holds its own copy of
the recipes, so they can change from one release to the next.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch_mfn.domain import Graph, Grid, Line
from torch_mfn.layers import Layer
from torch_mfn.surrogate.structure.analysis import Analysis
from torch_mfn.surrogate.structure.normalisation import Normalisation

from .parts import PARTS

# From this ratio of the gains for rough and for smooth inputs, a map counts as stiff.
_STIFF = 2.0
# A Jacobian is sparse if a row has at most so many entries for each channel, on average.
_SPARSE = 28


class Recipe(NamedTuple):
    """A chain to try.

    Attributes:
        name: What the report calls it.
        needs: The words of `traits` that must all describe the map. One of `a|b` will do.
        parts: Its layers in order, each as a name in `PARTS` and the arguments for that.
        smoothly_varying: Whether its weights vary slowly along a bounded line from the start.
            Boundary conditions reach every site of a stiff chain. Shared weights would contort
            themselves to mimic them, and freeing them afterwards does not undo that.
        has_units: Whether its layers work in the user's units, and so need no scalings.
    """

    name: str
    needs: str
    parts: Sequence[Sequence[Any]]
    smoothly_varying: bool = False
    has_units: bool = False

    def suits(self, analysis: Analysis) -> bool:
        """Return whether the map has all that this recipe needs."""
        words = traits(analysis)
        return all(words & set(need.split("|")) for need in self.needs.split())

    def build(self, analysis: Analysis) -> list[Layer]:
        """Return fresh layers. A filter among them is still to be fitted."""
        return [layer for name, *sizes in self.parts for layer in PARTS[name](analysis, *sizes)]


def traits(analysis: Analysis) -> set[str]:
    """Return the words that describe a map.

    Its samples are whole "fields" on a line, windows of long "records", or lie on a "grid" of
    several axes or a "graph". The chain stands for the "forward" map or for its "inverse". That is
    "stiff", or else "soft", and then "smoothing" or "mild". On a line, it has "fluxes" if it is one
    quantity and not causal, and is "linear" if a banded linear model of it has an inverse. Its
    Jacobian may have been "frozen", and be "sparse".
    """
    units = analysis.normalisation
    domain = analysis.domain
    frozen = analysis.frozen
    is_line = isinstance(domain, Line)
    is_stiff = units.stiffness > _STIFF
    words = {
        "fields": is_line and not analysis.windowed,
        "records": analysis.windowed,
        "grid": isinstance(domain, Grid),
        "graph": isinstance(domain, Graph),
        "inverse" if units.fit_inverse else "forward": True,
        "stiff" if is_stiff else "soft": True,
        "smoothing" if smooths(units) else "mild": not is_stiff,
        "fluxes": is_line and domain.channels == 1 and not domain.causal,
        "linear": analysis.linear is not None,
        "frozen": frozen is not None,
        "sparse": frozen is not None and frozen.matrix.nnz <= _SPARSE * domain.channels * domain.n,
    }
    return {word for word, holds in words.items() if holds}


def smooths(units: Normalisation) -> bool:
    """Return whether the map smooths. Its inverse is then often local, and easier to learn."""
    return 0 < units.stiffness < 1 / _STIFF


_POINT = ("pointwise",)
_CORE = ("linear_core",)
_FAR = [("flux", 0.5), ("smoother", 0.5)]
_DIFFUSION = [("flux", 0.5), ("flux", 1), ("smoother", 0.5)]
_NON_LOCAL = [("stack", 3), ("flux", 0), ("smoother", 0), ("stack", 3)]
_FROM_LINEAR = [_POINT, ("stack", 2), ("from_linear_model",), _POINT]
_SHORT = [_POINT, ("window", 1, 6)]
_SANDWICH = [*_SHORT, ("wide_window", 20, 40), *_SHORT]

RECIPES = (
    Recipe("deep", "fields forward", [("stack", 16)]),
    Recipe("stiff", "fields forward fluxes stiff", [_POINT, *_DIFFUSION], smoothly_varying=True),
    Recipe("non-local", "fields forward fluxes mild", _NON_LOCAL),
    Recipe("linear core", "fields forward linear", [_POINT, ("stack", 5), _CORE, ("stack", 4)]),
    Recipe("stiff core", "fields forward linear fluxes stiff", [_POINT, *_FAR, _POINT, _CORE]),
    Recipe("linear start", "fields forward linear stiff", _FROM_LINEAR),
    Recipe("implicit linear start", "fields inverse linear stiff", _FROM_LINEAR),
    Recipe("edge network", "fields forward sparse stiff", [("edge_network",)], has_units=True),
    Recipe("edge network", "grid|graph sparse", [("edge_network",)], has_units=True),
    Recipe("split step", "grid|graph frozen soft", [("split_step", 1)], has_units=True),
    Recipe("alternating", "grid soft", [("alternating", 4, 2)]),
    Recipe("filtered", "records", [("window", 8, 0), *_SANDWICH, ("window", 16, 0)]),
    Recipe("sandwich", "records", [*_SANDWICH, ("window", 4, 6)]),
)
