"""How precise a black box's values are, which limits the tolerance and sets the size of probes.

A program that prints few digits shows that in every value, at no cost. Any other noise is measured
only after a solve has stalled, from high differences along a line (Moré and Wild, 2011).
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_mfn.layers.differentiation import irregular

from .vectors import norms

# Fewer digits than these are taken for round numbers, and more for all that float64 has.
_DIGITS = range(3, 13)
# A start is often made of round numbers, so this many calls are looked at closely before a verdict.
_CALLS = 4
# The evaluations of a measurement, and their spacing relative to x.
COST, _SPACING = 6, 1e-3


class Noise:
    """What has been seen of the errors in one residual's values.

    Attributes:
        measured: Whether `measure` has been called.
    """

    def __init__(self) -> None:
        self.measured, self._digits, self._single, self._random = False, 0, True, 0.0
        self._calls = 0

    @property
    def relative(self) -> float:
        """About the largest error, beside the size of the values, or 0 if it is only rounding."""
        printed = 5 * 10.0**-self._digits if self._digits in _DIGITS else 0.0
        return max(printed, self._random, 6e-8 * (self._single and self._digits > _DIGITS[-1]))

    @property
    def is_known(self) -> bool:
        """Whether enough has been seen to blame a failure on these errors."""
        return self._random > 0 or (self._calls >= _CALLS and self.relative > 0)

    @property
    def is_rounding(self) -> bool:
        """Whether the errors are those of too few digits, and not random ones."""
        return self._random < self.relative

    def observe(self, values: Tensor) -> None:
        """Count the digits of a few values, until they have shown that they are not rounded."""
        self._calls += 1
        if self.is_exact():
            return
        if values.dtype != torch.float64:
            self._digits, self._single = 17, False
            return
        some = values[-1].flatten()
        for value in some[:: 1 + len(some) // (4096 if self._calls <= _CALLS else 16)].tolist():
            if 1e-30 < abs(value) < 1e30:
                mantissa = repr(abs(value)).partition("e")[0].replace(".", "")
                self._digits = max(self._digits, len(mantissa.strip("0")))
                self._single &= float(np.float32(value)) == value
                if self.is_exact():
                    return

    def is_exact(self) -> bool:
        """Return whether the values have shown that they have all their digits."""
        return self._digits > _DIGITS[-1] and not self._single

    def measure(
        self, evaluate: Callable[[Tensor], Tensor], x: Tensor, size: float,
        project: Callable[[Tensor], Tensor],
    ) -> None:  # fmt: skip
        """Estimate the noise at a `(1, n)` point, beside values whose norm is `size`.

        The differences of a smooth function shrink with their order, and those of noise do not.
        """
        self.measured, step = True, _SPACING * x * irregular(x[0].real) / 3
        step = step.where(project(x + COST * step) == x + COST * step, -step)
        table = torch.cat([evaluate(project(x + k * step)) for k in range(1, COST + 1)])
        levels = [
            float(norms(table.diff(k, 0))[0].square().mean().sqrt()) / math.comb(2 * k, k) ** 0.5
            for k in (3, 4)
        ]
        level = 2 * levels[-1] / size
        if max(levels) < 4 * min(levels) and 1e3 * torch.finfo(x.dtype).eps < level < 1e-2:
            self._random = level


def attainable(relative: float) -> float:
    """Return a round tolerance that can be met in spite of this noise."""
    return float(f"{4 * relative:.0e}")
