"""Measuring the Jacobian by finite differences, and checking it against one more product."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from torch_mfn.sparsity.substitution import Substitution

from .noise_level import LONGEST_STEP
from .sample import Point, Sample
from .tasks import Task

# The relative error in the entries that mixing the colours may cause.
_MIXING_ERROR = 1e-5
# A row is wrong if it misses a product by more than this fraction of its terms.
_WRONG = 1e-3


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
        self.length = min(length, LONGEST_STEP)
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
