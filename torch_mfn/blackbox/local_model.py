"""A Jacobian with the secants that correct it: the linear model that a solve steps by."""

import math

import numpy as np

from torch_mfn.linalg.secants import Secants

from .jacobians import Identity, Jacobian
from .sample import Sample
from .sizes import norm
from .surrogates import SurrogateJacobian
from .tasks import Task

# The first steps, from which the error of a surrogate's slopes is judged.
_FIRST_STEPS = 3
# An effect is clear if it has at least this cosine with what was expected.
_CLEAR = 0.3


class LocalModel:
    """The linear model of F at a sample's present point.

    Attributes:
        error: J^-1 (F - y) there.
        errors: The least length of that so far, after each trial.
        trials: How many there have been, and `gain` the logarithm of how far they shrank the error.
        is_fresh: Whether the Jacobian was measured at the present point.
    """

    def __init__(self, jacobian: Jacobian, secants: Secants) -> None:
        self.jacobian = jacobian
        self.secants = secants
        self.is_fresh = self.is_new = False
        self.trials = 0
        self.gain = 0.0

    def begin(self, sample: Sample, weights: np.ndarray) -> Task[None]:
        """Take up the sample's present point."""
        if isinstance(self.jacobian, SurrogateJacobian):
            self.jacobian = yield from self.jacobian.at(sample)
        self.error = yield from self.jacobian.solve(sample.residual)
        self.visited = [(sample.x, sample.residual)]
        self.weigh(weights)

    def weigh(self, weights: np.ndarray) -> None:
        """Measure lengths with these weights, unless those of the secants are nearly the same."""
        ratios = weights / self.secants.weights
        if not len(self.secants) or ratios.max() > 10 * ratios.min():
            self.secants.reweigh(weights)
        self.errors = [self.length(self.error)]

    def length(self, step: np.ndarray) -> float:
        return norm(self.secants.weights * step)

    def step(self, x: np.ndarray) -> np.ndarray:
        """Return the step of Anderson acceleration from the present point."""
        step, self.unexplained = self.secants.step(x, self.error)
        return step

    def note_trial(self, error_length: float) -> None:
        self.trials += 1
        self.errors.append(min(self.errors[-1], error_length))

    def learn(
        self, sample: Sample, trial: np.ndarray, residual: np.ndarray, error: np.ndarray
    ) -> None:
        """Keep the secant from the present point to a trial, where J^-1 (F - y) is `error`."""
        step = trial - sample.x
        image = error - self.error
        if self.trials <= _FIRST_STEPS:
            self.secants.judge_earlier(sample.x, step, image)
        self.secants.add(sample.x, step, image)
        if isinstance(self.jacobian, SurrogateJacobian):
            self.visited.append((trial, residual))

    def judge_slopes(self, sample: Sample, step: np.ndarray, error: np.ndarray) -> None:
        """Note how far a surrogate has missed the effect of one of the first steps."""
        if isinstance(self.jacobian, SurrogateJacobian) and self.trials <= _FIRST_STEPS:
            miss = self.length(error - self.error - step) / self.length(step)
            sample.slope_error = float(np.fmin(sample.slope_error, miss))

    def follow(self, sample: Sample, error: np.ndarray) -> Task[None]:
        """Follow the sample to its new point, where J^-1 (F - y) is `error`."""
        before = self.length(self.error)
        after = self.length(error)
        if 0 < before < math.inf and 0 < after < math.inf:
            self.gain += math.log(before / after)
        self.error = error
        self.is_fresh = False
        if isinstance(self.jacobian, SurrogateJacobian) and self.jacobian.is_far_from(sample.x):
            self.jacobian = yield from self.jacobian.at(sample)
            self.error, self.secants = yield from self.jacobian.restated(
                sample, self.visited, self.secants.weights
            )

    def slope_factor(self, step: np.ndarray, error: np.ndarray) -> float:
        """Return by what to multiply a multiple of the identity, after a whole step.

        It acts only on what no secant explains, so its slope should be that of F there. In a
        coupled problem that is far below the slope along the first residual. If that part of the
        step was too small to show an effect, the slope is halved until it does.
        """
        if not isinstance(self.jacobian, Identity) or self.secants.has_earlier:
            return 1.0
        wanted = self.secants.weights * self.unexplained
        effect = self.secants.weights * (self.unexplained - error)
        product = abs(effect.dot(wanted))
        if product > _CLEAR * norm(effect) * norm(wanted):
            return min(max(product / wanted.dot(wanted), 0.5), 2)
        return 0.5 if norm(wanted) < 1e-2 * self.length(step) else 1.0

    def rescale(self, factor: float) -> None:
        """Multiply a multiple of the identity by this factor."""
        if factor != 1 and isinstance(self.jacobian, Identity):
            self.jacobian = Identity(factor * self.jacobian.slope)
            self.secants.rescale(factor)
            self.error = self.error / factor
            self.errors = [error / factor for error in self.errors]
