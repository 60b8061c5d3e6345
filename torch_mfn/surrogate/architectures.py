"""The chains that `fit` tries. Validation picks among them."""

from typing import Any, NamedTuple, TypeVar

from ..layers import BandedLayer, Chain, FluxLayer, Layer, PointwiseLayer, Scaling, TriangularLayer
from ..layers.network import NetworkLayer
from ..layers.residual import ResidualLayer
from ..newton import Inverse
from .linear import Form, blank
from .survey import Survey

STRUCTURES = ("auto", "banded", "periodic", "causal")
Learned = TypeVar("Learned", bound=NetworkLayer)

# How far a linear filter in a long record reaches, in all.
_MEMORY = 40
# From this ratio of the gains for rough and for smooth inputs, flux layers are worth a try.
_STIFF = 2.0
# The chains that are tried for the inverse map too.
_MIRRORED = ("stiff", "linear start")


class Kit(NamedTuple):
    """Makes fresh layers for one structure, with the channels and the context of a survey."""

    structure: str
    survey: Survey

    def _learned(self, kind: type[Learned], *sizes: int, **options: Any) -> Learned:
        if (encoding := self.survey.encoding) is None:
            return kind(*sizes, **options)  # type: ignore[arg-type]
        layer = kind(*sizes, **options, context=encoding.scalars, context_fields=encoding.fields)  # type: ignore[arg-type, misc]
        layer._encoding = encoding
        return layer

    def local(self, reach: int, hidden: int, sites: int | None = None) -> ResidualLayer:
        reach = min(reach, max(1, self.survey.sites - 1))
        options: dict[str, Any] = {
            "hidden": hidden,
            "channels": self.survey.channels,
            "sites": sites,
        }
        if self.structure == "causal":
            return self._learned(TriangularLayer, reach, **options)
        return self._learned(BandedLayer, reach, periodic=self.structure == "periodic", **options)

    def started(self) -> Layer:
        """A layer that starts as the linear model of a site's neighbours, and stays dominant."""
        weights, channels = self.survey.starts[self.structure], self.survey.channels
        layer = self.local(1, 8 * channels, len(weights) if len(weights) > 1 else None)
        return layer.to(weights)._started(weights[:, :-channels].unflatten(1, (channels, -1)))

    def stack(self, count: int) -> list[Layer]:
        """Small layers, and fewer where channels make each dearer."""
        if (channels := self.survey.channels) == 1:
            return [self.local(1, 6) for _ in range(count)]
        return [self.local(1, 4 * channels) for _ in range(-(-count // 2))]

    def pointwise(self) -> Layer:
        channels = self.survey.channels
        return self._learned(PointwiseLayer, hidden=8 * channels, channels=channels)

    def flux(self, ratio: float, hidden: int = 8) -> Layer:
        layer = self._learned(FluxLayer, hidden=hidden, periodic=self.structure == "periodic")
        return layer._stiffened(ratio)

    def smoother(self, ratio: float) -> Layer:
        return Inverse(self.flux(ratio, hidden=0))

    @property
    def has_fluxes(self) -> bool:
        return self.survey.channels == 1 and self.structure != "causal"


def may_be_implicit(stiffness: float, long: bool) -> bool:
    """A map that smooths is often the solution of a local equation, which is easier to learn."""
    return 0 < stiffness < 1 / _STIFF and not long


def is_graded(name: str, kit: Kit) -> bool:
    """Whether this candidate's weights vary a little along the field from the start.

    Boundary conditions reach every site of a stiff chain. Uniform weights would contort themselves
    to mimic them, and freeing them afterwards does not undo that.
    """
    return name == "stiff" and kit.structure == "banded" and kit.survey.may_vary


def candidates(kit: Kit) -> dict[str, list[Layer]]:
    """Layers by name. A `Filter` among them is still to be fitted."""
    if kit.survey.long:
        return _for_records(kit)
    reach = 24 if kit.structure == "causal" else 3
    chains = {
        "filtered": [kit.local(reach, 0), *kit.stack(5), kit.local(reach, 0)],
        "deep": kit.stack(16),
        # One step taken many times, as a simulator does. It holds up best far from the data.
        "stepper": kit.stack(2) * 12,
    }
    if kit.has_fluxes:
        chains |= _with_fluxes(kit)
    if form := kit.survey.forms[kit.structure]:
        chains |= _with_linear_core(kit, form)
    if kit.survey.units.mirrored:
        chains = {f"implicit {name}": chains[name] for name in _MIRRORED if name in chains}
    return chains


def _for_records(kit: Kit) -> dict[str, list[Layer]]:
    """Filters and short nonlinearities by turns. All are dominant, so stable at any length."""
    reach, width = _MEMORY // (1 if kit.structure == "causal" else 2), kit.survey.channels

    def core() -> list[Layer]:
        return [kit.pointwise(), kit.local(1, 6 * width)]

    return {
        "filtered": [kit.local(8, 0), *core(), kit.local(reach, 0), *core(), kit.local(16, 0)],
        "sandwich": [*core(), kit.local(reach, 0), *core(), kit.local(4, 6 * width)],
    }


def _with_fluxes(kit: Kit) -> dict[str, list[Layer]]:
    """A flux layer and the inverse of another start by cancelling, and learn a non-local term."""
    stiffness = kit.survey.stiffness
    if stiffness > _STIFF:
        main, mild = min(stiffness, 1e6), min(stiffness, 1e6) ** 0.5

        def tail() -> list[Layer]:
            return [kit.flux(mild), kit.flux(main), kit.smoother(mild)]

        return {
            "stiff": [kit.pointwise(), *tail()],
            "non-local": [kit.pointwise(), kit.flux(mild), kit.smoother(mild), *tail()],
        }
    if 0 < stiffness < 1 / _STIFF:
        ratio = min(1 / stiffness, 1e3)
        halves = [kit.smoother(ratio), *kit.stack(3), kit.smoother(ratio / 4)]
        return {"smoothing": [*kit.stack(3), *halves, *kit.stack(3)]}
    return {"non-local": [*kit.stack(3), kit.flux(4.0), kit.smoother(4.0), *kit.stack(3)]}


def _with_linear_core(kit: Kit, form: Form) -> dict[str, list[Layer]]:
    """The best linear model does what dominant layers cannot, and they add what it cannot."""
    survey = kit.survey

    def core() -> Layer:
        return blank(form, kit.structure, survey.channels, survey.sites)

    chains = {"linear core": [kit.pointwise(), *kit.stack(5), core(), *kit.stack(4)]}
    if survey.stiffness > _STIFF:
        chains["linear start"] = [kit.pointwise(), *kit.stack(2), kit.started(), kit.pointwise()]
    if kit.has_fluxes and survey.stiffness > _STIFF:
        mild = min(survey.stiffness, 1e6) ** 0.5
        before = [kit.pointwise(), kit.flux(mild), kit.smoother(mild), kit.pointwise()]
        chains["stiff core"] = [*before, core()]
    return chains


def is_unitless(model: Layer) -> bool:
    """Whether a user's model is made of learned layers alone, which mean nothing in any units."""
    kinds = (Chain, Inverse, NetworkLayer)
    return all(isinstance(m, kinds) and not isinstance(m, Scaling) for m in model.modules())
