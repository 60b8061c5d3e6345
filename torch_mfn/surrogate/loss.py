r"""The loss: errors as an inversion will meet them.

A small error in S(x) can be a large one in its inverse. So errors are measured after a solve with
the surrogate's own Jacobian J, which is the Newton metric:

- the inverse error :math:`|J^{-1} (S(x) - F(x))|` is how far off the start of `root` will be;
- the contraction :math:`|J^{-1} F'(x) d - d| / |d|`, over probes d, is what each correction leaves.

The evaluations that a solve needs are about log(tolerance / start) / log(contraction). So the loss
adds logarithms, and most of its weight is on the contraction. A little is on the forward error,
which nothing else would keep small where J is large.
"""

import torch
from torch import Tensor

from ..layers import Chain, Filter, FluxLayer
from .data import Data, probe_length
from .units import Units

# Of the forward error, the inverse error and the contraction, as far as they are measured.
_WEIGHTS = ((1.0,), (0.25, 0.75), (0.05, 0.2, 0.75))
# Of the inverse error on a longer field, beside that on the data.
_LONG = 0.25


def loss_of(squares: Tensor) -> Tensor:
    """The logarithm of a typical relative error, from what `measure` gives."""
    logarithms = (squares + (8 * torch.finfo(squares.dtype).eps) ** 2).log() / 2
    return logarithms @ squares.new_tensor(_WEIGHTS[len(squares) - 1])


def mean_square(values: Tensor, counted: Tensor) -> Tensor:
    return (values * counted).square().mean() / counted.mean()


def errors(model: Chain, data: Data, units: Units, *, inverse: bool = True) -> list[Tensor]:
    """The forward error, then if asked the inverse error, and then what the probes leave."""
    if units.mirrored:
        return _mirrored_errors(model, data.mirrored(), units, inverse)
    return _errors(model, data, units, inverse)


def _mirrored_errors(model: Chain, data: Data, units: Units, inverse: bool) -> list[Tensor]:
    """Here the chain is the inverse, so the probes need no solve: differences of its values do."""
    if not data.probed:
        return _errors(model, data, units, inverse)[::-1]
    length = probe_length(data.x.dtype)
    values = model(torch.cat([data.x[None], data.x + length * data.dx.transpose(0, 1)]), data.known)
    missed = (values[1:] - values[0]) / length - data.dy.transpose(0, 1)
    error = units.normalise_y(values[0] - data.y)
    return [error, error, units.normalise_y(missed)]


def _errors(model: Chain, data: Data, units: Units, inverse: bool) -> list[Tensor]:
    if not inverse:
        return [units.normalise_y(model(data.x, data.known) - data.y)]
    value, jacobian = model.linearize(data.x, data.known)
    error = (value - data.y) * data.counted
    solved = jacobian._solve(torch.cat([error[None], data.dy.transpose(0, 1)]), False)[0]
    missed = [units.normalise_x(solved[1:] - data.dx.transpose(0, 1))] if data.probed else []
    return [units.normalise_y(error), units.normalise_x(solved[0]), *missed]


def measure(model: Chain, data: Data, units: Units, *, inverse: bool = True) -> Tensor:
    """The mean squares of those errors, relative to the spread of the data."""
    found = errors(model, data, units, inverse=inverse)
    squares = [mean_square(error, data.counted) for error in found]
    if inverse and not units.by_site and _feels_the_ends(model):
        long = data.lengthened(units.channels)
        squares[1] = squares[1] + _LONG * mean_square(errors(model, long, units)[1], long.counted)
    return torch.stack(squares)


def _feels_the_ends(model: Chain) -> bool:
    """Whether a chain for any n has a stiff layer, through which the ends reach every site.

    Such a chain can learn where a site is from its distance to the ends, by large terms that cancel
    at this n alone. So it is also tried on a longer field.
    """
    if any(getattr(layer, "sites", None) for layer in model.modules()):
        return False
    return any(
        (isinstance(layer, FluxLayer) and not layer._stencil.periodic)
        or (isinstance(layer, Filter) and layer.upper > 0 and not layer.periodic)
        for layer in model.modules()
    )
