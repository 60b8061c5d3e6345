"""Measuring the Jacobian by finite differences, and checking it against one more product."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from torch_mfn.sparsity.substitution import Substitution

from .sample import Point, Sample
from .tasks import Task

# The relative error in the entries that mixing the colours may cause.
_MIXING_ERROR = 1e-5
# A row is wrong if it misses a product by more than this fraction of its terms.
_WRONG = 1e-3
# The longest step of a difference, beside x. It shows the terms of an equation above any noise.
_LONG = 0.2
# Errors count as noise from this many times those that the differences are sized for.
_NOISY = 1e3
# A step of this part of x is felt by a function that rounds it to single precision.
_SINGLE = 1e-7
# The points at which noise is measured, as many as Moré and Wild advise.
_POINTS = 8


def finds_noise(sample: Sample) -> Task[bool]:
    """Look once for noise that spoils finite differences. Return whether they are now longer.

    Over very short steps, the third difference of a smooth F is mere rounding, so whatever is left
    is noise (Moré and Wild, 2011). Near a pole a smooth F leaves more, but with one sign
    throughout. The steps begin beside x, at which F may have a jump.
    """
    noise = sample.noise
    if noise.is_sought or sample.left < _POINTS + 4:
        return False
    noise.is_sought = True
    # The noise at a start may be none, as it is where F is zero.
    x, residual = sample.best
    # Noise makes the first steps from zero far too short to show how large the unknowns are.
    sizes = sample.sizes if sample.x0.any() or sample.scale is not None else np.ones(len(x))
    direction = np.maximum(abs(x), sizes) * np.random.default_rng(0).uniform(0.5, 1, len(x))

    # All the points lie on one side, so that they are evenly spaced beside a bound too.
    span = sample.inwards(x, _POINTS * max(8 * sample.eps, _SINGLE) * direction)
    points = x + np.outer(np.arange(1, _POINTS + 1) / _POINTS, span)

    def level(differences: np.ndarray, length: float) -> Task[float]:
        """Return the noise that these show, beside the terms that a step of this length shows."""
        (far,) = yield from sample.probe([x + sample.inwards(x, length * direction)], "jacobian")
        terms = abs(far - residual) / length
        # The squares of the weights 1, 3, 3 and 1 add up to 20.
        scatter = np.sqrt(np.mean(differences**2, axis=0) / 20)
        # On a plateau, rounding in the subtraction of y may be all that is seen. It is none of F's.
        scatter[scatter < 4 * sample.eps * (abs(sample.y) + abs(residual))] = 0
        errors = (scatter / terms)[(terms > 0) & np.isfinite(terms + scatter)]
        return 3 * float(np.quantile(errors, 0.75)) if len(errors) else 0.0

    # One difference clears most smooth functions, which so are never called far from the iterates.
    least = _NOISY * sample.precision
    values = yield from sample.probe(points[:4], "jacobian")
    if (yield from level(np.diff(values, 3, axis=0), 4 * sample.precision**0.5)) < least:
        return False
    rest = yield from sample.probe(points[4:], "jacobian")
    differences = np.diff(np.concatenate([values, rest]), 3, axis=0)
    changes_sign = (differences.min(0) < 0) & (differences.max(0) > 0)
    if not changes_sign.any():
        return False
    found = yield from level(differences * changes_sign, _LONG)
    if found < least:
        return False
    noise.random = found
    sample.earlier_sizes = sizes, np.maximum(sizes, sample.largest)
    sample.measure_sizes()
    return True


class Probe:
    """Forward differences of F at one point, in units of a step for each unknown.

    Attributes:
        sizes: The size of each unknown, of which its step is a fraction.
    """

    def __init__(self, sample: Sample, at: Point, sizes: np.ndarray, purpose: str) -> None:
        self.sample = sample
        self.x, self.residual = at
        self.sizes = sizes
        self.purpose = purpose
        self.use_length(4 * sample.precision**0.5)

    def use_length(self, length: float) -> None:
        self.length = min(length, _LONG)
        self.steps = self.sample.inwards(self.x, self.length * self.sizes)

    def changes(
        self, direction: Any, count: int, is_jacobian: bool | None = None
    ) -> Task[np.ndarray]:
        """Return how F changes along so many directions, whose entries are at most 1.

        A law can learn from directions that move all the unknowns. For those, `is_jacobian` says
        whether they are enough to show every entry.
        """
        points = (self.x + self.steps * direction(k) for k in range(count))
        start = None if is_jacobian is None else Point(self.x, self.residual)
        found = yield from self.sample.probe(points, self.purpose, count, start, bool(is_jacobian))
        found -= self.residual
        return found

    def by_columns(self) -> Task[np.ndarray]:
        """Return the change that each unknown's step makes in each equation."""
        n = len(self.x)
        return (yield from self.changes(lambda j: np.arange(n) == j, n)).T

    def slopes(self, changes: Any) -> Any:
        """Return the Jacobian from such a matrix. An unknown that cannot move has zero slopes."""
        inverse = np.where(self.steps != 0, 1 / self.steps, 0)
        if isinstance(changes, np.ndarray):
            return changes * inverse
        entries = changes.data * inverse[changes.indices]
        return csr_array((entries, changes.indices, changes.indptr), changes.shape)


class Differences:
    """A guess at the Jacobian's pattern, and how to measure its entries.

    Attributes:
        tolerance: The part of a row that the pattern was meant to leave out.
    """

    def __init__(self, pattern: csr_array, tolerance: float = 0.0) -> None:
        self.substitution = Substitution(pattern)
        self.tolerance = tolerance
        self._mixes: dict[float, np.ndarray] = {}

    def mixes(self, precision: float) -> np.ndarray:
        """Return the weight of each colour in each evaluation."""
        condition = _MIXING_ERROR / math.sqrt(precision)
        if condition not in self._mixes:
            self._mixes = {condition: self.substitution.mixes(condition)}
        return self._mixes[condition]

    def measure(self, probe: Probe, mixed: bool = True) -> Task[csr_array]:
        """Return the change that each unknown's step makes in each equation."""
        colours = self.substitution.colours
        mixes = self.mixes(probe.sample.precision) if mixed else np.eye(colours.max() + 1)
        changes = yield from probe.changes(lambda k: mixes[k, colours], len(mixes), True)
        matrix = self.substitution.matrix(mixes, changes)
        if len(mixes) < mixes.shape[1]:
            # Mixing leaves traces where an entry is zero, which would move an unknown that is.
            largest = abs(changes).max(0).repeat(self.substitution.lengths)
            matrix.data[abs(matrix.data) < 0.1 * _MIXING_ERROR * largest] = 0
        return matrix

    def wrong_rows(self, probe: Probe, matrix: csr_array, random: Any) -> Task[np.ndarray]:
        """Return the rows of that matrix which one more evaluation contradicts, worst first."""
        direction = random.uniform(0.1, 1, len(probe.x))
        (change,) = yield from probe.changes(lambda _: direction, 1, False)
        sample = probe.sample
        terms = abs(matrix) @ direction + abs(change)
        constant = abs(probe.residual) + abs(sample.target)
        rounding = 100 * sample.precision * (terms / probe.length + constant)
        allowed = max(_WRONG, self.tolerance, 30 * probe.length) * terms + rounding
        excess = np.nan_to_num(abs(change - matrix @ direction) / allowed)
        rows = np.flatnonzero((excess > 1) & ~self.substitution.is_long)
        return rows[np.argsort(-excess[rows])]
