"""What is known of a map before any network is trained."""

from typing import NamedTuple

from torch import Tensor

from ..layers.context import Encoding
from .data import Data
from .layout import read_context
from .linear import Form, best_form, fit_form
from .units import Units

_LINEAR_NUMBERS = 2**16
# A structure is not tried if its linear model is this many times worse than another's.
_RULED_OUT = 3.0


class Survey(NamedTuple):
    """`long` says that the data are windows of a few long records.

    `forms` has the form of the best linear model for each structure that the map may have,
    and `starts` the weights of the best one that sees only a site's neighbours.
    """

    units: Units
    channels: int
    sites: int
    may_vary: bool
    long: bool
    stiffness: float
    encoding: Encoding | None
    forms: dict[str, Form | None]
    starts: dict[str, Tensor]


def survey(
    training: Data, validation: Data, units: Units, structure: str, may_vary: bool, long: bool
) -> Survey:
    channels = units.channels
    sites = training.x.shape[1] // channels
    kinds: tuple[str, ...] = (structure,)
    if structure == "auto":
        kinds = ("causal", "banded") if long else ("banded", "causal", "periodic")
    parts = (
        units.inside(training.draw(_LINEAR_NUMBERS)),
        units.inside(validation.draw(_LINEAR_NUMBERS // 16)),
    )
    found = {kind: best_form(*parts, kind, channels, may_vary) for kind in kinds}
    least = min(error for _, error in found.values())
    forms = {kind: form for kind, (form, error) in found.items() if error <= _RULED_OUT * least}
    encoding = read_context(training.context, sites) if training.context.shape[1] else None
    starts = {}
    for kind, form in forms.items():
        if form is not None:
            near = form._replace(reach=1, inverse=False)
            starts[kind] = next(fit_form(parts[0], near, kind, channels).parameters()).detach()
    return Survey(units, channels, sites, may_vary, long, units.stiffness, encoding, forms, starts)
