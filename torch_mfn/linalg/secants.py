r"""Anderson acceleration (1965): correcting an approximate Jacobian J by secants.

For steps :math:`s_i` that changed F by :math:`f_i`, let :math:`p_i = J^{-1} f_i`. With
:math:`g = J^{-1} (F(x) - y)`, the method finds the mix :math:`\gamma` that makes
:math:`g - P \gamma` least, and steps by :math:`(P - S) \gamma - g`. Keeping the secants of earlier
solves is the IQN-ILS method of Degroote, Bathe and Vierendeels (2009).

A secant's error grows with its distance from x. The least-squares problem is told so by a ridge, so
that distant secants fade instead of misleading, and none has to be filtered out.
"""

import copy
import math

import numpy as np
from scipy.linalg.lapack import dposv

# The secants that are kept.
_MEMORY = 64
# Fewer are kept of vectors that would take more numbers than these.
_NUMBERS = 2**18
# The relative error of a secant that is as far away as x is long.
_CURVATURE = 0.3
# The least error that the normal equations can bear.
_LEAST_DOUBT = 1e-7
# The error that a secant gains with each later target, whose context may differ.
_AGEING = 1e-3
# Those of earlier solves are used while they shrink the error of J by e to this power.
_LEAST_MERIT = 0.3


class Secants:
    """The latest secants under one Jacobian. Each is stored weighted, with a p of length 1."""

    def __init__(self, weights: np.ndarray) -> None:
        n = len(weights)
        self.weights = weights
        self.memory = min(_MEMORY, 2 * n, 12 + _NUMBERS // n)
        self.added = 0
        self.merit = _LEAST_MERIT
        self.steps = self.images = self.centres = np.empty((0, n))
        self.gram = np.empty((0, 0))
        # The squared length of each one's centre plus a quarter of that of its step, and its age.
        self.squares = np.zeros(self.memory)
        self.doubts = np.zeros(self.memory)

    def __len__(self) -> int:
        return min(self.added, self.memory)

    def copy(self) -> "Secants":
        other = copy.copy(self)
        for name in ("steps", "images", "centres", "gram", "squares", "doubts"):
            setattr(other, name, getattr(self, name).copy())
        return other

    def emptied(self) -> "Secants":
        """Return none, but with what has been learned of their merit."""
        other = Secants(self.weights)
        other.merit = self.merit
        return other

    @property
    def has_earlier(self) -> bool:
        """Whether any is from an earlier solve."""
        return bool(self.doubts.any())

    def age(self) -> None:
        """End a solve, after which all of them are believed a little less."""
        self.doubts += _AGEING

    def judge_earlier(self, x: np.ndarray, step: np.ndarray, image: np.ndarray) -> None:
        """See whether those of earlier solves predict a new secant better than J does alone."""
        if self.has_earlier:
            predicted = -self._step(x, image, self.doubts == 0)[0]
            misses = [np.linalg.norm(self.weights * (step - part)) for part in (image, predicted)]
            if all(0 < miss < math.inf for miss in misses):
                self.merit += (min(max(math.log(misses[0] / misses[1]), -1), 1) - self.merit) / 3

    def add(self, x: np.ndarray, step: np.ndarray, image: np.ndarray) -> None:
        """Keep the secant of a step from x, in place of the oldest."""
        step = self.weights * step
        image = self.weights * image
        length = math.sqrt(image.dot(image))
        if not 0 < length < math.inf:
            return
        i = self.added % self.memory
        if i == len(self.steps):
            self._grow()
        self.added += 1
        centre = self.weights * x + step / 2
        self.steps[i] = step / length
        self.images[i] = image / length
        self.centres[i] = centre
        self.squares[i] = centre.dot(centre) + step.dot(step) / 4
        self.doubts[i] = 0
        count = len(self)
        self.gram[i, :count] = self.gram[:count, i] = self.images[:count].dot(self.images[i])

    def _grow(self) -> None:
        """Most solves need few, and a large batch has no room for all that each might."""
        count = len(self.steps)
        room = min(count + max(count // 2, 6), self.memory)
        for name in ("steps", "images", "centres"):
            grown = np.empty((room, len(self.weights)))
            grown[:count] = getattr(self, name)
            setattr(self, name, grown)
        gram = np.empty((room, room))
        gram[:count, :count] = self.gram
        self.gram = gram

    def reweigh(self, weights: np.ndarray) -> None:
        """Measure lengths with other weights from now on."""
        count = len(self)
        ratio = weights / self.weights
        self.weights = weights
        steps = self.steps[:count]
        images = self.images[:count]
        centres = self.centres[:count]
        lengths = np.sqrt(abs(self.squares[:count] - np.square(centres).sum(1)))
        lengths /= np.linalg.norm(steps, axis=1)
        for vectors in (steps, images, centres):
            vectors *= ratio
        self.squares[:count] = np.square(centres).sum(1) + np.square(steps).sum(1) * lengths**2
        norms = np.linalg.norm(images, axis=1, keepdims=True)
        steps /= norms
        images /= norms
        self.gram[:count, :count] = images @ images.T

    def rescale(self, factor: float) -> None:
        """Follow J, which has been multiplied by this number."""
        self.steps[: len(self)] *= factor

    def step(self, x: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the step from x, where g is `error`, and the part of g that no secant explains."""
        return self._step(x, error, (self.doubts > 0) & (self.merit < _LEAST_MERIT))

    def _step(
        self, x: np.ndarray, error: np.ndarray, ignored: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        count = len(self)
        if not count:
            return -error, error
        x = self.weights * x
        weighted = self.weights * error
        own = x.dot(x)
        distances = abs(self.squares[:count] - 2 * self.centres[:count].dot(x) + own)
        ridge = distances * (_CURVATURE**2 / max(own, weighted.dot(weighted), 1e-300))
        ridge += np.square(self.doubts[:count]) + 1e6 * ignored[:count] + _LEAST_DOUBT**2
        system = self.gram[:count, :count].copy()
        system.ravel()[:: count + 1] += ridge
        _, mix, failed = dposv(system.T, self.images[:count].dot(weighted), overwrite_a=True)
        if failed:
            return -error, error
        rest = error - mix.dot(self.images[:count]) / self.weights
        return -mix.dot(self.steps[:count]) / self.weights - rest, rest
