"""Following a branch of F(x, p) = y round its folds, by pseudo-arclength steps (Keller, 1977).

A polynomial through the last points predicts the next. The solver's own iteration corrects that,
within a plane across the branch. How far the prediction missed sets the length of the next step.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from torch_mfn.newton.solution import Branch, Status
from torch_mfn.newton.vectors import to_device

from .anderson import Iteration
from .bordering import BORDERED, BorderedSources, bordered
from .learner import Learner
from .local_model import LocalModel
from .sample import OutOfEvaluations, Sample
from .sizes import norm, sizes_of
from .sources import Sources
from .strategy import Strategy
from .tasks import Calls, Request, Task, run_together

# The length of the first step, where the interval is 1 long. It has no direction to go by.
_FIRST = 1e-2
# A longer step might pass two folds unseen.
_LONGEST = 0.1
# A shorter step is lost in the errors of the corrections.
_SHORTEST = 1e-7
# The points that a prediction rests on.
_POINTS = 4
# The miss of a prediction that steps aim at, beside their length.
_MISS = 0.06
# The angle between two steps that they aim at, in radians.
_ANGLE = 0.2
# A step is taken again if it exceeds either aim by this factor, as it may have left the branch.
_REFUSED = 3
# The plane is turned once its normal has less than this cosine with the branch.
_ACROSS = 0.8
# The points over which p must move by a millionth of the interval.
_STILL = 50
# The evaluations for one correction, beside those of three Jacobians.
_CORRECTION = 40
# A fold is located to this fraction of the steps around it. The error in p is about its square.
_LOCATED = 3e-4


def check_interval(start: Any, stop: Any) -> tuple[float, float]:
    """Return the two ends as numbers."""
    ends = float(start), float(stop)
    if not (np.isfinite(ends).all() and ends[0] != ends[1]):
        raise ValueError(f"start and stop are {start} and {stop}, but must be finite and differ.")
    return ends


class _CorrectionError(Exception):
    """No solution was found near a prediction."""


class Path:
    """The points z = (x, p) of a branch so far.

    Attributes:
        first: The sample at the start of the interval. The others are copies of it, and share its
            count of evaluations.
        weights: Those of the norm that measures lengths along the branch.
        verdict: The test of the latest correction.
    """

    def __init__(
        self, strategy: Strategy, first: Sample, start: float, stop: float, limit: int
    ) -> None:
        self.strategy = strategy
        self.first = first
        self.start = start
        self.stop = stop
        self.low, self.high = sorted((start, stop))
        self.limit = limit
        self.points: list[np.ndarray] = []
        self.folds: list[float] = []
        self.last_fold: np.ndarray | None = None
        self.status = Status.STEP_LIMIT
        self.learner = Learner(len(first.y), 0, 0, 0, strategy.residual)

    def branch(self) -> Branch:
        """Return the points so far, as the user's kind of array."""
        residual = self.strategy.residual
        points = np.reshape(self.points, (-1, len(self.first.y) + 1))
        x = points[:, :-1].reshape(-1, *residual.shape)
        parts = x, points[:, -1], np.array(self.folds)
        tensors = [to_device(part, residual.like) for part in parts]
        solutions, parameter, folds = (t.numpy() if residual.is_numpy else t for t in tensors)
        return Branch(solutions, parameter, folds, self.status, len(self.first.history))

    def follow(self) -> None:
        """Go on from the first sample, which the solver has solved, to the end of the branch."""
        first = self.first
        if first.status != Status.CONVERGED:
            self.status = first.status
            return
        self.points.append(np.append(first.x, self.start))
        self.reference = first.reference
        self.plain = self._sample(first.x, self.start)
        self.sources = BorderedSources(
            self.strategy.sources, self.plain, (self.low + self.high) / 2
        )
        self.weights = np.append(0 * first.x, 1 / (self.high - self.low))
        length = _FIRST
        while len(self.points) == 1 or self.low < self.points[-1][-1] < self.high:
            if len(first.history) + 2 > self.limit:
                return
            if length < _SHORTEST or self._is_asymptotic():
                self.status = self.failure
                return
            length = min(length * self._step(length), _LONGEST)
        self.status = Status.CONVERGED

    def _is_asymptotic(self) -> bool:
        """Return whether p has long stood still while x ran on, as it does towards a pole."""
        latest = [z[-1] for z in self.points[-_STILL:]]
        return len(latest) == _STILL and np.ptp(latest) * self.weights[-1] < 1e-6

    def _step(self, length: float) -> float:
        """Try to add a point, and return the factor for the length of the next step."""
        points = self.points
        last = points[-1]
        self.failure = Status.STALLED
        try:
            guess = self._predict(length)
            is_end = not self.low < guess[-1] < self.high
            z = self._correct(guess, None if is_end or len(points) == 1 else guess - last)[0]
            excess = self._excess(guess, z)
            if excess > _REFUSED or not self.low <= z[-1] <= self.high:
                return 0.5
            self.points = self._with_any_fold([*points, z])
        except _CorrectionError:
            return 0.25
        self._weigh()
        return min(1 / max(excess, 1e-9), 2)

    def _predict(self, length: float) -> np.ndarray:
        """Return the point that is so far on, or that at which the branch leaves the interval."""
        if len(self.points) == 1:
            guess = self.points[0].copy()
            guess[-1] += length * (self.stop - self.start)
            return guess
        points = np.array(self.points[-_POINTS:])
        chords = [self._length(chord) for chord in np.diff(points, axis=0)]
        places = np.cumsum([0, *chords]) - sum(chords)
        ahead = np.linspace(0, length, 33)
        p = _interpolate(places, points[:, -1], ahead)
        outside = np.flatnonzero((p[1:] <= self.low) | (p[1:] >= self.high))
        if not len(outside):
            return _interpolate(places, points, ahead[-1:])[0]
        i = outside[0]
        end = p[i + 1].clip(self.low, self.high)
        place = ahead[i] + (end - p[i]) / (p[i + 1] - p[i]) * ahead[1]
        return np.append(_interpolate(places, points[:, :-1], np.array([place]))[0], end)

    def _excess(self, guess: np.ndarray, z: np.ndarray) -> float:
        """Return the factor by which the step to z was longer than its aims."""
        points = self.points
        step = z - points[-1]
        if len(points) == 1:
            # The first has no direction to keep. It must only not go far, as at a fold it would.
            sizes = sizes_of(np.maximum(abs(z), abs(points[0]))[:-1])
            length = norm(step[:-1] / sizes) / math.sqrt(len(sizes))
            return length / _LONGEST if points[0][:-1].any() else 0.0
        earlier = points[-1] - points[-2]
        if self._length(step) < self._length(earlier) / 8:
            # What this step misses is then the bend of the last one, or a kink, and cannot shrink.
            return 1.0 if self._cosine(step, earlier) > 0 else math.inf
        angle = math.acos(min(max(self._cosine(step, earlier), -1), 1))
        miss = self._length(z - guess) / self._length(step)
        return max(angle / _ANGLE, miss / _MISS if len(points) > 2 else 0)

    def _weigh(self) -> None:
        """Measure x by how far it has ranged, or would over the interval at its first slope."""
        points = np.array(self.points)
        x = points[:, :-1]
        sizes = self.first.scale
        sizes = sizes_of(abs(x).max(0)) if sizes is None else np.maximum(sizes, abs(x).max(0))
        first_step = abs(points[1, -1] - points[0, -1]) * self.weights[-1]
        expected = norm((x[1] - x[0]) / sizes) / first_step
        whole = math.sqrt(len(sizes))
        # The errors of the corrections must be small beside the steps.
        least = max(1e-2, 30 * self.first.rtol**0.5) * whole
        expected = min(max(expected, least), whole if x[0].any() else math.inf)
        self.weights[:-1] = 1 / (sizes * max(expected, norm(np.ptp(x, axis=0) / sizes)))

    def _length(self, step: np.ndarray) -> float:
        return norm(self.weights * step)

    def _cosine(self, one: np.ndarray, other: np.ndarray) -> float:
        return (self.weights**2 * one) @ other / (self._length(one) * self._length(other) or 1)

    def _with_any_fold(self, points: list[np.ndarray]) -> list[np.ndarray]:
        """If p has turned among the last three points, put the fold in place of the middle one."""
        if len(points) < 3 or points[-2] is self.last_fold:
            return points
        before, middle, after = points[-3:]
        rises = middle[-1] - before[-1], middle[-1] - after[-1]
        noise = self.first.rtol / self.weights[-1]
        if rises[0] * rises[1] <= 0 or max(map(abs, rises)) <= noise:
            return points
        chord = after - before
        sign = math.copysign(1, rises[0])
        projection = self.weights**2 * chord / self._length(chord) ** 2
        found = {projection @ (z - before): z for z in points[-3:]}

        @cache
        def parameter(place: float) -> float:
            """Return p where the branch is so far along the chord."""
            near = sorted(found, key=lambda other: abs(other - place))[:3]
            guess = _interpolate(np.array(near), np.array([*map(found.get, near)]), np.r_[place])[0]
            found[place], p = self._correct(guess, chord, is_exact=True)
            return p

        options = {"bounds": (0, 1), "options": {"xatol": _LOCATED}}
        place = minimize_scalar(lambda place: -sign * parameter(place), **options).x
        if self.folds and self._length(found[place] - points[0]) < _FIRST / 10:
            # A closed curve has come back to the fold at which it began.
            return [*points[:-2], points[0]]
        if self.low < parameter(place) < self.high:
            self.folds.append(parameter(place))
            self.last_fold = found[place]
            return [*points[:-2], found[place], after]
        # The branch has left the interval between two points, just before this fold.
        end = self.high if sign > 0 else self.low
        place = brentq(lambda place: parameter(place) - end, 0, place, xtol=_LOCATED**2)
        return [*points[:-2], self._correct(np.append(found[place][:-1], end), None)[0]]

    def _correct(
        self, guess: np.ndarray, direction: np.ndarray | None, is_exact: bool = False
    ) -> tuple[np.ndarray, float]:
        """Return the solution in a plane through the guess, and the best estimate of its p.

        Args:
            guess: The start.
            direction: That of the branch, which the plane must cross. With None, p is held.
            is_exact: Whether the plane must be at right angles to that, and not just across it.
        """
        sample = self._sample(guess[:-1], guess[-1])
        sources: Sources = self.strategy.sources
        if direction is not None:
            self.plain = self.sources.plain = sample
            sample = bordered(sample, guess, 1 / self.weights[-1])
            sources = self.sources
            normal = self.sources.normal
            cosine = self._cosine(normal / self.weights**2, direction) if normal.any() else 0
            if cosine < (1 - 1e-12 if is_exact else _ACROSS):
                self.sources.turn(
                    self.reference * self.weights**2 * direction / self._length(direction)
                )
        else:
            self.plain = sample
        self.guess = guess
        calls = run_together([self._iterate(sample, sources)], self._evaluate)
        (self.failure,) = self.strategy.residual.drive(calls)
        if self.failure != Status.CONVERGED:
            self.failure = Status.AT_BOUND if sample.is_on_a_bound() else self.failure
            raise _CorrectionError
        self.failure = Status.STALLED
        self._check_stored(sample)
        if direction is None:
            return np.append(sample.x, guess[-1]), guess[-1]
        return sample.x, sample.estimate[-1]

    def _check_stored(self, sample: Sample) -> None:
        """Raise if this solution rests on a stored value that F contradicts."""
        residual = self.strategy.residual
        n = len(self.first.y)
        x = sample.x[:n]
        if residual.is_stored(x):
            p = sample.x[n:] if sample.row == BORDERED else sample.context
            context = to_device(p[None], residual.like)
            (value,) = residual.drive(residual.recompute(x[None], context))
            # The equation of the plane, if there is one, does not depend on F.
            fresh = np.append(value - self.first.y, sample.residual[n:])
            if self.verdict.is_contradicted_by(fresh):
                residual.distrust(x)
                raise _CorrectionError
        residual.stored.clear()

    def _sample(self, x: np.ndarray, p: float) -> Sample:
        first = self.first
        sources = self.strategy.sources
        for_jacobians = 3 * math.ceil(sources.price(first)) if sources.measured() else len(x)
        allowed = _CORRECTION + for_jacobians
        sample = replace(
            first,
            x0=x,
            limit=min(len(first.history) + allowed, self.limit),
            reference=self.reference,
            size=math.inf,
            best_size=math.inf,
            steps=0,
            noise_level=math.nan,
            earlier_sizes=(0.0, 0.0),
            observe=lambda *_: None,
            centre=lambda _: None,
        )
        sample.set_context(p)
        return sample

    def _iterate(self, sample: Sample, sources: Sources) -> Task[Status]:
        try:
            x = sample.inside(sample.x0)
            sample.move(x, (yield from sample.try_point(x)))
            if sample.size == math.inf:
                return Status.NON_FINITE
            sample.origin = sample.point
            if len(self.points) == 1 and not sample.target.any():
                # The first solve may have begun at its root, and so have shown no scale.
                self.reference = sample.reference = max(self.reference, sample.size / _FIRST)
            model = sources.kept and LocalModel(*sources.kept)
            iteration = Iteration(sample, sources, self.learner, model)
            status = yield from iteration.run()
            self.verdict = iteration.verdict
        except OutOfEvaluations:
            status = Status.STALLED
        if status == Status.CONVERGED and iteration.model:
            sources.keep(iteration.model)
        elif status != Status.CONVERGED:
            sources.forget_secants()
        return status

    def _evaluate(self, requests: list[Request]) -> Calls[list[np.ndarray]]:
        (request,) = requests
        points = request.vectors
        residual = self.strategy.residual
        if request.row != BORDERED:
            p = np.tile(self.plain.context, (len(points), 1))
            return [(yield from residual.evaluate(points, to_device(p, residual.like)))]
        context = to_device(points[:, -1:], residual.like)
        values = yield from residual.evaluate(points[:, :-1].copy(), context)
        return [np.column_stack([values, (points - self.guess) @ self.sources.normal])]


def _interpolate(places: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the polynomial through these values at the wanted places, by Lagrange's formula."""
    basis = np.ones((len(wanted), len(places)))
    for j, place in enumerate(places):
        for other in np.delete(places, j):
            basis[:, j] *= (wanted - other) / (place - other)
    return basis @ values
