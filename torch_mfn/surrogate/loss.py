r"""The loss: errors as an inversion will meet them.

A small error in S(x) can be a large one in its inverse. So errors are measured after a solve with
the surrogate's own Jacobian J, which is the Newton metric:

- the inverse error :math:`|J^{-1} (S(x) - F(x))|` is how far off the start of `root` will be;
- the contraction :math:`|J^{-1} F'(x) d - d| / |d|`, over probes d, is what each correction leaves.

The evaluations that a solve needs are about log(tolerance / start) / log(contraction). So the loss
adds logarithms, and most of its weight is on the contraction. A little is on the forward error,
which nothing else would keep small where J is large.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..layers import Chain
from .data import Data
from .units import Units

# Of the forward error, the inverse error and the contraction.
_WEIGHTS = (0.05, 0.2, 0.75)


class Errors(NamedTuple):
    """Mean squares, relative to the spread of the data. None is not measured."""

    forward: Tensor
    inverse: Tensor | None = None
    contraction: Tensor | None = None

    def loss(self) -> Tensor:
        """The logarithm of a typical relative error."""

        def logarithm(square: Tensor) -> Tensor:
            return (square + (8 * torch.finfo(square.dtype).eps) ** 2).log() / 2

        if self.inverse is None:
            return logarithm(self.forward)
        if self.contraction is None:
            return (logarithm(self.forward) + logarithm(self.inverse)) / 2
        squares = torch.stack([self.forward, self.inverse, self.contraction])
        return logarithm(squares) @ squares.new_tensor(_WEIGHTS)


def mean_square(values: Tensor, counted: Tensor) -> Tensor:
    return (values * counted).square().mean() / counted.mean()


def measure(model: Chain, data: Data, units: Units, *, inverse: bool = True) -> Errors:
    if not inverse:
        return Errors(mean_square(units.normalise_y(model(data.x) - data.y), data.counted))
    value, jacobian = model.linearize(data.x)
    error = (value - data.y) * data.counted
    solved = jacobian._solve(torch.cat([error[None], data.dy.transpose(0, 1)]), False)[0]
    missed = units.normalise_x(solved[1:] - data.dx.transpose(0, 1))
    return Errors(
        mean_square(units.normalise_y(error), data.counted),
        mean_square(units.normalise_x(solved[0]), data.counted),
        mean_square(missed, data.counted) if data.probed else None,
    )
