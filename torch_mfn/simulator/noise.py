"""How precise a black box's values are, which limits the tolerance and sets the size of probes.

A program that prints few digits shows that in every value, at no cost. Any other noise is measured
only after a solve has stalled.
"""

import numpy as np

# Fewer digits than these are taken for round numbers, and more for all that float64 has.
_DIGITS = range(3, 13)
# A start is often made of round numbers, so this many calls are looked at closely before a verdict.
_CALLS = 4


class Noise:
    """What has been seen of the errors in one residual's values.

    Attributes:
        random: The size of the random errors beside the values, when they were last measured.
        is_sought: Whether finite differences have had cause to look for such errors.
        faint_outputs_are_rounding: Whether the tiny outputs of a fixed-point map are nothing
            but rounding error, or None until that has been looked at.
    """

    def __init__(self) -> None:
        self.random = 0.0
        self.is_sought = False
        self.faint_outputs_are_rounding: bool | None = None
        self._digits = 0
        self._single = True
        self._calls = 0

    @property
    def relative(self) -> float:
        """About the largest error, beside the size of the values, or 0 if it is only rounding."""
        printed = 5 * 10.0**-self._digits if self._digits in _DIGITS else 0.0
        return max(printed, self.random, 6e-8 * (self._single and self._digits > _DIGITS[-1]))

    @property
    def is_rounding(self) -> bool:
        """Whether enough has been seen to say that the errors are those of too few digits."""
        return self._calls >= _CALLS and self.random < self.relative

    def observe(self, values: np.ndarray) -> None:
        """Count the digits of a few values, until they have shown that they are not rounded."""
        self._calls += 1
        if self._is_exact() or values.dtype != np.float64:
            return
        some = values[-1].ravel()
        for value in some[:: 1 + len(some) // (4096 if self._calls <= _CALLS else 16)].tolist():
            if 1e-30 < abs(value) < 1e30:
                mantissa = repr(abs(value)).partition("e")[0].replace(".", "")
                self._digits = max(self._digits, len(mantissa.strip("0")))
                self._single &= float(np.float32(value)) == value
                if self._is_exact():
                    return

    def _is_exact(self) -> bool:
        return self._digits > _DIGITS[-1] and not self._single
