"""Checking a trace against the user's own function, at first and wherever a solve goes later.

Whatever escaped the recording is a constant on the tape, and shows as another value elsewhere.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_mfn.layers.differentiation import irregular

from .errors import first_line, trace_error

# The two may differ by this many times the rounding of the value.
_ROUNDING = 1000
# And by this many times the effect of rounding through x, or in the largest value.
_AMPLIFIED = 64
Batched = Callable[[Tensor, Tensor | None], Tensor]


class Agreement:
    """The function, its trace, and the range within which they have been seen to agree.

    Args:
        function: The user's, of one sample.
        traced: Runs the tapes on a batch.
        precision: The relative rounding error of the program's coarsest operation.

    Attributes:
        ranges: The least and the largest number of any x that was checked, and of each number of
            the context.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        traced: Batched,
        precision: float,
        x: Tensor,
        context: Tensor | None,
    ) -> None:
        self.function = function
        self.traced = traced
        self.precision = precision
        points = _spread(x.detach())
        is_real = context is not None and context.is_floating_point()
        contexts = None if context is None else context.detach().expand(len(points), -1)
        contexts = _spread(contexts[0]) if contexts is not None and is_real else contexts
        self.near = points[:1], None if contexts is None else contexts[:1]
        # An error at the first point is the user's to see. The others may be outside the domain.
        first, again = (self._call(*self.near) for _ in range(2))
        noise = 16 * precision * first.nan_to_num(0, 0, 0).abs().max()
        if not torch.allclose(first, again, 0, float(noise), equal_nan=True):
            raise self._error("Called twice at one point, the program gives two values.")
        differs, usable = self._differs(points, contexts)
        if differs.any():
            raise self._error("At another point the program and its trace disagree.")
        usable[0] = True
        extremes = _extremes(points, contexts)[usable]
        self.ranges = extremes.amin(0), extremes.amax(0)

    def _call(self, x: Tensor, context: Tensor | None) -> Tensor:
        return self.function(*(given[0].clone() for given in (x, context) if given is not None))

    def _error(self, finding: str) -> Exception:
        return trace_error(
            first_line(self.function),
            f"{finding} It may draw random numbers, keep a state between calls, or read values "
            "outside torch. Pass what varies as a context, and keep to torch operations.",
        )

    def _differs(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return for each point whether the two differ, and whether they could be compared."""
        expected = torch.full_like(x, torch.nan)
        for i in range(len(x)):
            try:
                expected[i] = self._call(x[i:], None if context is None else context[i:])
            except (ArithmeticError, IndexError, RuntimeError, ValueError):
                continue
        # Three runs at points that differ by rounding show how much the program amplifies that.
        shifts = 8 * self.precision * (irregular(x.new_empty(3, 1, x.shape[1])) - 2).sign()
        points = torch.cat([x, *(x + x * shifts)])
        found = self.traced(points, None if context is None else context.repeat(4, 1))
        got, *others = found.view(4, *x.shape)
        sizes = expected.nan_to_num(0, 0, 0).abs()
        amplified = (torch.stack(others) - got).abs().amax(0).nan_to_num(torch.inf)
        allowed = self.precision * (_ROUNDING * sizes + _AMPLIFIED * sizes.amax(1, True))
        allowed = allowed + _AMPLIFIED * amplified
        return ((got - expected).abs() > allowed).any(1), expected.isfinite().any(1)

    def confirm(self, x: Tensor, context: Tensor | None) -> None:
        """Compare the two at those of these solutions that lie furthest outside the range."""
        first, contexts = self.near
        if x.dtype != first.dtype or x.device != first.device:
            return
        context = None if contexts is None else context
        extremes = _extremes(x, context)
        low, lowest = extremes.min(0)
        high, highest = extremes.max(0)
        rows = torch.cat([lowest[low < self.ranges[0]], highest[high > self.ranges[1]]]).unique()
        if not len(rows):
            return
        # A long context has many extremes. Those of x come first, and a few others stand for all.
        rows = torch.cat([rows[(rows == lowest[0]) | (rows == highest[1])], rows])[:4].unique()
        with torch.inference_mode(False), torch.no_grad():
            differs = self._differs(x[rows], None if context is None else context[rows])[0]
            # A function that has been changed since it was traced is no witness.
            if differs.any() and not self._differs(first, contexts)[0].any():
                raise self._error("At a solution the program and its trace disagree.")
        self.ranges = low.minimum(self.ranges[0]), high.maximum(self.ranges[1])


def _spread(x: Tensor) -> Tensor:
    """Return a point near the example, and then others of both signs and of several sizes."""
    rough = irregular(x)
    size = x.abs().max().where(x.any(), 1) if len(x) else 1
    near = x * (1 - rough / 100) + rough.flip(0) / 1000 * (x == 0)
    far = (size * scale * (rough.flip(0) - shift) for scale, shift in ((0.5, 0), (-3, 0), (30, 2)))
    return torch.stack([near, *far])


def _extremes(x: Tensor, context: Tensor | None) -> Tensor:
    contexts = [] if context is None else [context.to(x.dtype)]
    return torch.cat([x.amin(1, True), x.amax(1, True), *contexts], 1)
