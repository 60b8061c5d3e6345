r"""The secants that correct a frozen Jacobian J, within a solve and from one target to the next.

For steps :math:`s_i` that changed F by :math:`f_i`, let :math:`p_i = J^{-1} f_i`. With
:math:`g = J^{-1} (F(x) - y)`, Anderson's method finds the mix :math:`\gamma` that makes
:math:`g + P \gamma` least, and steps by :math:`(P - S) \gamma - g`. Reusing the columns of earlier
solves is the IQN-ILS method of Degroote, Bathe and Vierendeels (2009). That helps along a sweep and
misleads among scattered targets, so they are used only while they predict the newer ones.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from .frozen_jacobian import FrozenJacobian

# The secants that are kept, and the numbers beyond which fewer are.
_MEMORY, _NUMBERS = 64, 2**21
# The error of a secant as far away as x is long, and the least that the normal equations bear.
_CURVATURE, _LEAST_DOUBT = 0.1, 1e-6
# The secants of a solve on which the earlier ones are tested.
_TESTS = 3


class Secant(NamedTuple):
    """A step s from x, the change f that it made in F, and its image p."""

    x: np.ndarray
    step: np.ndarray
    change: np.ndarray
    image: np.ndarray


class Secants:
    """A ring of recent secants under one Jacobian, each scaled so that its p has length 1.

    Attributes:
        own: Those of the present solve, as they came.
        merit: The mean logarithm of the factor by which those of earlier solves have lately shrunk
            the error of J.
    """

    def __init__(self, jacobian: FrozenJacobian) -> None:
        n = len(jacobian.point)
        self.jacobian, self.size, self.added = jacobian, min(_MEMORY, 2 * n, 8 + _NUMBERS // n), 0
        self.images, self.misses, self.centres = np.empty((3, self.size, n))
        # For each, the squared length of its centre plus a quarter of that of its step.
        self.squares, self.gram = np.empty(self.size), np.empty((self.size, self.size))
        self.own, self.merit = list[Secant](), 0.0

    def for_a_solve(self) -> "Secants":
        """Return the secants to start a solve with: a copy of these if they have merit."""
        if self.merit <= 0:
            return Secants(self.jacobian)
        other = copy.copy(self)
        vars(other).update({k: v.copy() for k, v in vars(self).items() if hasattr(v, "copy")})
        return other

    def learn(self, secants: list[Secant]) -> None:
        """Judge the merit of these by the secants of a finished solve, and then add those."""
        if self.added and secants:
            ratios = []
            for x, step, _, image in secants[:: -(-len(secants) // _TESTS)]:
                alone, helped = step - image, step + self.step(x, image)
                ratios.append(math.log((alone.dot(alone) + 1e-300) / (helped.dot(helped) + 1e-300)))
            self.merit = (self.merit + min(max(sum(ratios) / len(ratios) / 2, -2), 2)) / 2
        for secant in secants:
            self.add(secant)
        self.own.clear()

    def add(self, secant: Secant) -> None:
        """Keep a secant, in place of the oldest."""
        x, step, _, image = secant
        if not 0 < (length := math.sqrt(image.dot(image))) < math.inf:
            return
        i, self.added = self.added % self.size, self.added + 1
        count, centre = min(self.added, self.size), x + 0.5 * step
        self.images[i], self.misses[i], self.centres[i] = image, image - step, centre
        self.images[i] /= length
        self.misses[i] /= length
        self.squares[i] = centre.dot(centre) + 0.25 * step.dot(step)
        self.gram[i, :count] = self.gram[:count, i] = self.images[:count].dot(self.images[i])
        self.own = [*self.own[1 - self.size :], secant]

    def step(self, x: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Return the step from x, where g is `error`. Each secant is penalised by its distance."""
        if not (count := min(self.added, self.size)):
            return -error
        own = x.dot(x)
        distances = abs(self.squares[:count] - 2 * self.centres[:count].dot(x) + own)
        system, scale = self.gram[:count, :count].copy(), max(own, error.dot(error), 1e-300)
        system.ravel()[:: count + 1] += _CURVATURE**2 / scale * distances + _LEAST_DOUBT**2
        _, mix, failed = dposv(system.T, self.images[:count].dot(error), overwrite_a=True)
        return -error if failed else mix.dot(self.misses[:count]) - error
