"""When a new Jacobian is worth its price: the one rule of rent or buy.

It is bought once its price is below the evaluations that it would save in this solve, plus those
that earlier solves have lost for lack of it. Rates are logarithms of the factor by which one
evaluation shrinks the error.
"""

import math

# The rate under a new Jacobian far from the solution, where steps are damped.
_FAR_RATE = 0.5
# Its rate at best, which is three digits.
_BEST_RATE = 7.0
# What it is taken to be before one has been seen.
_USUAL_RATE = 3.0
# A Jacobian lasts to the end of a solve once its error is below e to the minus this.
_LASTING = 3.5
# The fewest steps that a rate is measured over.
_WINDOW = 3
# A forecast is believed for this many times as many steps as it rests on.
_FORESIGHT = 3
# Beyond this, an error is that of a kink or of a rough Jacobian, and says nothing of the next.
_MOST_CURVATURE = 1e4


def recent_rate(errors: list[float], window: int = _WINDOW) -> float:
    """Return the rate over so many of the last trials, from the least error after each."""
    window = min(len(errors) - 1, window)
    if not (window and 0 < errors[-1] < math.inf):
        return 0.0
    return max(math.log(errors[-1 - window] / errors[-1]) / window, 1e-2)


def evaluations_ahead(errors: list[float], excess: float) -> float:
    """Return how many a solve would still take at that rate, or 0 if it is too early to say."""
    rate = recent_rate(errors)
    if len(errors) < _WINDOW or not rate:
        return 0.0
    return min(_distance(excess) / rate, 2 * _FORESIGHT * len(errors))


def _distance(excess: float) -> float:
    return math.log(min(max(excess, 2), 1e12))


class Policy:
    """What the Jacobians so far have cost and gained.

    Attributes:
        lost: The evaluations that solves have taken beyond those under a new Jacobian.
        curvature: The error of a new Jacobian after a step, over that step's length beside x.
    """

    def __init__(self) -> None:
        self.curvature = 1.0
        self.note_purchase()

    def note_purchase(self) -> None:
        self.lost = 0.0
        self.best_rate = 0.0

    def note_first_step(self, error: float, relative_length: float) -> None:
        """Learn from how far a step under a new Jacobian has missed its aim."""
        if 0 < error < math.inf and relative_length > 0:
            self.curvature = math.sqrt(
                self.curvature * min(error / relative_length, _MOST_CURVATURE)
            )

    def note_solve(self, steps: int, gain: float, is_measured: bool) -> None:
        """Learn from a solve that took so many steps to shrink its error by e to this power."""
        if not is_measured:
            self.lost += max(0.0, steps - gain / _USUAL_RATE)
        elif gain > 2 and steps:
            self.best_rate = max(self.best_rate, gain / steps)
            self.lost += steps - gain / self.best_rate

    def saving(
        self,
        errors: list[float],
        excess: float,
        relative_length: float,
        price: float,
        is_measured: bool,
        is_new: bool,
    ) -> float:
        """Return how many evaluations a new Jacobian would save the rest of a solve.

        Args:
            errors: The least error so far, after each trial under the present Jacobian.
            excess: The factor by which the residual misses the tolerance.
            relative_length: That of the next step, beside x.
            price: The evaluations of a new Jacobian.
            is_measured: Whether the present one was measured, or given by the user.
            is_new: Whether that was in this solve.
        """
        if not errors[-1] < math.inf:
            return math.inf
        wait = min(price + 0.5, 2) if is_measured else 4
        if len(errors) <= wait or not errors[-1] or not relative_length:
            return 0.0
        rate = recent_rate(errors, int(min(max(price / 4, _WINDOW), 15)) if price >= 2 else 1)
        distance = _distance(excess)
        new_rate = -math.log(min(self.curvature * relative_length, 1e300))
        if is_measured and new_rate < _LASTING:
            # One that is bought now would help only until another is needed.
            distance = min(distance, max(_LASTING - new_rate, 1) + 1)
        least = _FAR_RATE
        if is_new and relative_length < 1e-2:
            # Beside a pole, differences are rough, and the next will do no better than these have.
            least = min(least, max(math.log(errors[0] / errors[-1]) / len(errors), 1e-2))
        saving = distance / rate - math.ceil(distance / min(max(new_rate, least), _BEST_RATE))
        # Anderson acceleration is slowest at first, so an early forecast is too gloomy.
        return min(saving, _FORESIGHT * len(errors))

    def worth(self, saving: float) -> float:
        """Return the highest price to pay for a Jacobian that would save this solve so much."""
        return saving + self.lost if saving > 0 else 0.0
