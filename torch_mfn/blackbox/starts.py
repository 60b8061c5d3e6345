"""Where a solve starts: at the user's x0, or at a prediction from the earlier solutions.

Several predictions are made for each target. They cost no evaluation, so all are compared with the
solution afterwards, and the kind that has lately been closest is used.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dposv

from .sizes import norm
from .trust_region import REACH

# The solutions that are kept.
_MEMORY = 256
# Fewer are kept if they would take more numbers than these.
_NUMBERS = 2**22
# The nearest ones are interpolated, at a cost that grows as the square of their count.
_NEAREST = 32
# The error of a linear interpolation over the spread of the targets, relative to that spread.
_CURVATURE = 0.1
# The highest degree of an extrapolation.
_DEGREE = 8
# A prediction may be this many times as far from a new x0 as recent solutions were from theirs.
_LEEWAY = 1.5
# The orders of the linear recurrences that are fitted to the steps between solutions.
_ORDERS = (5, 10)

# From a point and the change that F needs there to a step, if any Jacobian is known.
Correction = Callable[[np.ndarray, np.ndarray], np.ndarray | None]


class Starts:
    """The latest solutions with their targets and contexts, and the record of each prediction.

    Attributes:
        added: How many solutions there have been.
        misses: For each kind of start, the logarithm of its recent error beside that of x0.
    """

    def __init__(self, n: int, p: int) -> None:
        self.n = n
        self.size = max(14, min(_MEMORY, _NUMBERS // (2 * n + p)))
        self.points = np.empty((self.size, n))
        self.keys = np.empty((self.size, n + p))
        self.added = 0
        self.misses: dict[str, float] = {}
        self.last_hint = self.last_answer = np.full(n, math.nan)
        self.hint_errors = deque[float](maxlen=8)

    def is_news(self, hint: np.ndarray) -> bool:
        """Return whether an x0 is neither the last one nor the last answer."""
        return not (np.array_equal(hint, self.last_hint) or np.array_equal(hint, self.last_answer))

    def predict(
        self, y: np.ndarray, context: np.ndarray, correction: Correction
    ) -> dict[str, np.ndarray]:
        """Return the predictions for a target, by their kind."""
        if not self.added:
            return {"target": y} if y.any() else {}
        x, missed = self._interpolated(y, context)
        found = {"interpolation": x}
        if missed.any():
            # A time stepper is close to the identity.
            found |= {"target": y, "shifted interpolation": x + missed}
            step = correction(x, missed)
            # F may have changed since that Jacobian was measured, so this is bounded as a step is.
            if step is not None and abs(step).max() <= REACH * (abs(x).max() or math.inf):
                found["corrected interpolation"] = x + step
        return found | self._extrapolated(context)

    def centre(self, hint: np.ndarray, is_news: bool, x: np.ndarray) -> np.ndarray | None:
        """Return a typical point, if x is nearer to that than to the last solution."""
        if not self.added:
            return None
        centre = self.latest(_NEAREST)[0].mean(0) if is_news else hint
        return centre if norm(x - centre) < norm(x - self.last_answer) else None

    def choose(self, guesses: dict[str, np.ndarray], is_news: bool) -> str:
        """Return the kind of start that has lately been closest, unless it strays from a new x0."""
        usable = [name for name, x in guesses.items() if norm(x) < math.inf] or ["x0"]
        untried = {"surrogate": -math.inf, "x0": 0.0, "interpolation": -1e-9}
        best = min(usable, key=lambda name: self._miss(name, untried))
        distance = abs(guesses[best] - guesses["x0"]).max()
        # One solve that ended on another branch must not lead the next ones there.
        errors = sorted(self.hint_errors)[: max(3, len(self.hint_errors) - 1)]
        strays = distance > _LEEWAY * max(errors, default=0)
        if is_news and self.added and strays and best != "surrogate":
            return "x0"
        return best

    def _miss(self, name: str, untried: dict[str, float]) -> float:
        if name in self.misses:
            return self.misses[name]
        kind, _, degree = name.rpartition(" ")
        if kind == "extrapolation of degree":
            # A degree that has not been tried is taken to go on as the last two did.
            lower, lowest = (self.misses.get(f"{kind} {int(degree) - k}") for k in (1, 2))
            if lower is not None and (lowest is None or lower < lowest):
                return lower - 1e-6
        return untried.get(name, math.inf)

    def add(
        self,
        x: np.ndarray,
        answer: np.ndarray,
        y: np.ndarray,
        context: np.ndarray,
        guesses: dict[str, np.ndarray],
        measure: Callable[[np.ndarray], float],
    ) -> None:
        """Keep a solution in place of the oldest, and note how far each guess was from it."""
        hint = guesses["x0"]
        if self.added and self.is_news(hint):
            self.hint_errors.append(abs(x - hint).max())
        errors = {
            name: math.log(min(measure(guess - x), 1e300) + 1e-300)
            for name, guess in guesses.items()
        }
        for name, error in errors.items():
            miss = error - errors["x0"]
            self.misses[name] = miss + 0.5 * (self.misses.get(name, miss) - miss)
        self.last_hint = hint
        self.last_answer = answer
        i = self.added % self.size
        self.added += 1
        self.points[i] = x
        self.keys[i, : self.n] = y
        self.keys[i, self.n :] = context

    def _latest(self, count: int) -> np.ndarray:
        return np.arange(self.added - min(count, self.added, self.size), self.added) % self.size

    def latest(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return at most so many of the last solutions, and their contexts."""
        rows = self._latest(count)
        return self.points[rows], self.keys[rows, self.n :]

    def latest_solution(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the last solution and its target."""
        i = (self.added - 1) % self.size
        return self.points[i].copy(), self.keys[i, : self.n].copy()

    def _extrapolated(self, context: np.ndarray) -> dict[str, np.ndarray]:
        """Return Newton's polynomials through the last solutions, and their linear recurrence.

        Their abscissa is the one number of the context that varies, or else the count of solves.
        """
        points, contexts = (part[::-1] for part in self.latest(_DEGREE + 2))
        times = -1.0 - np.arange(len(points))
        offsets = contexts - context
        varying = offsets[:, offsets.any(0)]
        if varying.shape[1] == 1 and len(np.unique(varying)) == len(points):
            times = varying[:, 0]
        found = {}
        differences = points[: _DEGREE + 1]
        x = points[0]
        factor = 1.0
        found["extrapolation of degree 0"] = x
        for degree in range(1, len(differences)):
            spans = times[: len(differences) - 1] - times[degree : degree + len(differences) - 1]
            differences = (differences[:-1] - differences[1:]) / spans[:, None]
            factor *= -times[degree - 1]
            x = x + factor * differences[0]
            found[f"extrapolation of degree {degree}"] = x
        steps = -np.diff(self.latest(_ORDERS[-1] + 2)[0][::-1], axis=0)
        for order in _ORDERS if self.n >= 16 and len(points) >= 4 else ():
            some = steps[: order + 1]
            coefficients = np.linalg.lstsq(some[1:].T, some[0], rcond=1e-13)[0]
            found[f"recurrence {order}"] = points[0] + coefficients @ some[:-1]
        return found

    def _interpolated(self, y: np.ndarray, context: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a mix of the solutions, and the part of y that the same mix of targets misses.

        The weights sum to 1, and bring the mix of the targets and contexts closest to this one.
        Each is penalised by the square of its distance, as the error of a secant grows.
        """
        count = min(self.added, self.size)
        n = self.n
        offsets = self.keys[:count] - np.concatenate([y, context])
        squares = np.einsum("ij,ij->j", offsets, offsets) / count
        # The targets share one unit, and so do the numbers of a context that is a field.
        squares[:n] = squares[:n].sum()
        if len(context) >= max(n // 4, 8):
            squares[n:] = squares[n:].sum()
        scaled = offsets / np.sqrt(squares + 1e-300)
        distances = np.einsum("ij,ij->i", scaled, scaled)
        near = slice(None) if count <= _NEAREST else np.argsort(distances)[:_NEAREST]
        system = scaled[near] @ scaled[near].T
        system.ravel()[:: len(system) + 1] += (_CURVATURE * distances[near]) ** 2 + 1e-14
        _, weights, failed = dposv(system, np.ones(len(system)))
        if failed or not weights.sum() > 0:
            weights = 1.0 * (distances[near] == distances.min())
        weights /= weights.sum()
        return weights @ self.points[:count][near], -(weights @ offsets[near, :n])
