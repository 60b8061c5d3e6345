"""How far a step may go, and in which direction where the whole of it is not trusted."""

import math

import numpy as np

from .jacobians import Matrix
from .local_model import LocalModel
from .sample import Sample
from .sizes import norm

# No step moves an unknown by more than this many times the largest that it has been.
REACH = 10.0
# The same for the first step under a Jacobian of another solve, which may be nearly singular.
_FIRST_REACH = 2.0


class TrustRegion:
    """A ball in a weighted norm, within a box around each unknown.

    Attributes:
        radius: That of the ball.
        fraction: The length of the last step beside that of the whole one.
    """

    def __init__(self) -> None:
        self.radius = math.inf
        self.fraction = 1.0

    def limit(self, step: np.ndarray, sample: Sample, model: LocalModel) -> np.ndarray:
        """Return the step within the region. From a start of zero, nothing says how far is far."""
        jacobian = model.jacobian
        weights = model.secants.weights
        is_untried = isinstance(jacobian, Matrix) and not (model.is_new or model.trials)
        factor = _FIRST_REACH if is_untried else REACH
        reach = factor * sample.largest if sample.x.any() else math.inf
        length = norm(weights * step)
        radius = self.radius
        if isinstance(jacobian, Matrix) and length == math.inf:
            radius = min(radius, norm(weights * sample.largest))
        elif isinstance(jacobian, Matrix):
            radius = min(radius, length * (reach / abs(step)).min())
        self.fraction = radius / length if length > radius else 1.0
        if self.fraction < 1 and model.is_fresh and isinstance(jacobian, Matrix):
            step = _dogleg(step, radius, jacobian, sample.residual, weights)
        else:
            step = self.fraction * step
        return step.clip(-reach, reach)

    def update(self, length: float, deviation: float, is_accepted: bool) -> None:
        """Follow Deuflhard's estimate of the longest step over which the linear model holds.

        Args:
            length: That of the step.
            deviation: How far the model missed its effect, beside that effect.
            is_accepted: Whether the step gained.
        """
        holds = 0.5 * length / deviation if deviation else math.inf
        if is_accepted:
            self.radius = max(2 * length, holds, self.radius if self.fraction == 1 else 0)
        else:
            # The estimate is too gloomy where F grows faster than a square.
            self.radius = min(max(holds, length / (4 if deviation < 1e3 else 10)), length / 2)


def _dogleg(
    step: np.ndarray, radius: float, jacobian: Matrix, residual: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the step of this length on Powell's path (1970), which begins as steepest descent.

    Each equation is measured by its own terms, so that their units do not matter.
    """
    matrix = jacobian.matrix
    rows = np.nan_to_num(1 / (abs(matrix) @ (1 / weights)), posinf=0)
    gradient = matrix.T @ (rows**2 * residual) / weights
    descent = -gradient / norm(gradient)
    cauchy = norm(gradient) / np.square(norm(rows * (matrix @ (descent / weights))))
    if cauchy >= radius or norm(step) == math.inf:
        return min(cauchy, radius) * descent / weights
    if not cauchy > 0:
        return radius / norm(weights * step) * step
    leg = weights * step - cauchy * descent
    leg /= norm(leg)
    along = cauchy * descent.dot(leg)
    further = math.hypot(along, math.sqrt(radius - cauchy) * math.sqrt(radius + cauchy)) - along
    return (cauchy * descent + further * leg) / weights
