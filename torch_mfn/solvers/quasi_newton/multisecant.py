"""Anderson acceleration under a frozen Jacobian, which is measured again where that pays.

A solve is a generator. It yields `(k, n)` points and is sent their residuals F - y, so that its
caller can put the points of many solves into one call of F.
"""

import math
from collections.abc import Callable, Generator, Sequence
from operator import itemgetter

import numpy as np

from .frozen_jacobian import Colouring, FrozenJacobian
from .secants import Secant, Secants
from .stopping import Target, has_converged

# The evaluations over which the rate is judged, and those that a new Jacobian leaves to be made.
_WINDOW, _AFTERWARDS = 10, 8
# A trial whose residual is this many times the least is withdrawn, and its secant with it.
_GROWTH = 10
# The trials without a gain of a hundredth after which it gives up: when far, near, or at the noise.
_PATIENCE, _NEAR_PATIENCE, _NOISE_PATIENCE = 15, 4, 2
# A Jacobian is measured again only this far from the last one, relative to the size of x.
_MOVED = 0.02
# So few unknowns are often of unlike kinds, and their Jacobian is cheap, so it is measured first.
_FEW = 10

Points = Generator[np.ndarray, np.ndarray, None]


def norm(vector: np.ndarray) -> float:
    """Return the 2-norm, or infinity if it is not finite or its square is not."""
    square = vector.dot(vector)
    return math.sqrt(square) if square < math.inf else math.inf


def usual_sizes(x: np.ndarray) -> list[np.ndarray]:
    """Return sizes for the steps of finite differences, to be tried in turn.

    Unknowns of unlike sizes may be in unlike units, and each then needs a step of its own size. Or
    they may be a field with tails, where F would not notice such a step.
    """
    sizes, whole = abs(x), np.full(len(x), norm(x) / math.sqrt(len(x)) or 1.0)
    ordered = np.sort(sizes[sizes > 0])
    if len(ordered) and ordered[-1] > 100 * ordered[len(ordered) // 4] > 1e-40 * ordered[-1]:
        return [np.where(sizes > 0, sizes, ordered[len(ordered) // 2]), whole]
    return [whole]


def run_together(
    runs: Sequence[Points], residuals: Callable[[list[int], np.ndarray], np.ndarray]
) -> None:
    """Drive solves to their ends. `residuals` gets the number of each point's run, and the points.

    It is called under the caller's own handling of floating-point errors.
    """
    with np.errstate(all="ignore"):
        waiting = {i: own for i, run in enumerate(runs) if (own := next(run, None)) is not None}
    while waiting:
        owners = [i for i, own in waiting.items() for _ in range(len(own))]
        found = residuals(owners, np.concatenate([*waiting.values()]))
        with np.errstate(all="ignore"):
            for i, own in [*waiting.items()]:
                mine, found = found[: len(own)], found[len(own) :]
                try:
                    waiting[i] = runs[i].send(mine)
                except StopIteration:
                    del waiting[i]


class Multisecant:
    """The solve of one target.

    Attributes:
        secants: The present Jacobian and its secants.
        x: The best point so far, and `residual` and `size` F - y there and its norm.
        largest: The size of each unknown at the starts, by which one that vanishes is measured.
        history: The norm of the residual at each evaluation. A probe repeats the last.
        scale: The norm that the residual's is compared with. If y is zero, it is that at the start,
            unless it has been set.
    """

    def __init__(self, target: Target) -> None:
        self.target = target
        self.secants: Secants | None = None
        self.x = self.residual = self.first = target.y * math.nan
        self.largest = np.zeros_like(self.x)
        self.size, self.scale, self.history = math.inf, norm(target.y), list[float]()
        self.converged, self.steps, self.fraction = False, 0, 1.0
        self.dtype = np.float64 if target.tolerances.eps < 1e-10 else np.float32

    @property
    def left(self) -> int:
        """The evaluations that it may still have."""
        return self.target.limit - len(self.history)

    @property
    def goal(self) -> float:
        """The norm of the residual that meets the tolerance."""
        return norm(np.atleast_1d(self.target.atol)) + self.target.tolerances.norm * self.scale

    @property
    def is_at_noise(self) -> bool:
        """Whether it has come as close as the noise in F allows."""
        return self.target.tolerances.is_noise(self.size, self.scale)

    def run(
        self, starts: list[np.ndarray], nearest: Callable[[np.ndarray], Secants | None],
        acquire: Callable[[float], FrozenJacobian | None],
    ) -> Points:  # fmt: skip
        """Solve from each of these starts in turn, until one leads near a solution.

        `nearest` gives the secants to begin with at a point. While there is no Jacobian, `acquire`
        is told how many more evaluations the solve is on course for, and may return one.
        """
        self.acquire, ends = acquire, list[tuple[float, np.ndarray, np.ndarray, Secants | None]]()
        waiting, found = list(starts), list[tuple[float, np.ndarray, np.ndarray]]()
        while waiting or found:
            # A start that is worse than none at all is compared with the next.
            while waiting and self.left > 0 and not (found and found[0][0] <= self.scale):
                self.x = self._inside(waiting.pop(0))
                residual = (yield self.x[None])[0]
                self.history.append(size := norm(residual))
                if size < math.inf:
                    found = sorted([*found, (size, self.x, residual)], key=itemgetter(0))
                    self.scale = self.scale or size
            if not found:
                break
            self.size, self.x, self.residual = found.pop(0)
            self.first, self.secants = self.x, nearest(self.x)
            self.largest = np.fmax(self.largest, abs(self.x))
            # Only an equation whose y is zero can seem to be met because it has underflowed.
            if not self.residual.any() and self.target.y.all():
                self.converged = True
                return
            if self.secants is None and (n := len(self.x)) <= min(_FEW, self.left / 2):
                jacobian = yield from self.measured(Colouring.dense(n))
                self.secants = Secants(jacobian) if jacobian else None
            if self.secants is None:
                yield from self._find_slope()
            while self.secants is not None and (yield from self._iterate(self.secants)):
                pass
            if (
                self.size <= self.target.tolerances.norm**0.5 * self.scale
                or self.converged
                or self.is_at_noise
            ):
                return
            ends.append((self.size, self.x, self.residual, self.secants))
        if ends:
            self.size, self.x, self.residual, self.secants = min(ends, key=itemgetter(0))

    def _inside(self, x: np.ndarray) -> np.ndarray:
        """Return the nearest point within the bounds that the user's dtype can hold."""
        x = x if self.target.low is None else x.clip(self.target.low, self.target.high)
        return x if self.dtype is np.float64 else x.astype(self.dtype).astype(np.float64)

    def _find_slope(self) -> Points:
        """Start with a short step along the residual, which is the first Krylov vector anyway."""
        length = self.target.tolerances.precision**0.25 * (norm(self.x) or 1.0)
        for _ in range(4 if self.size else 0):
            if self.left <= 0:
                return
            step = self._inside(self.x - length / self.size * self.residual) - self.x
            change = (yield (self.x + step)[None])[0] - self.residual
            self.history.append(self.size)
            if (response := norm(change)) == math.inf or not step.any():
                length *= -1e-2
            elif response <= min(1e3 * self.target.tolerances.precision, 1e-4) * self.size:
                length *= 1e3
            else:
                slope = math.copysign(response / norm(step), step.dot(change))
                self.secants = Secants(FrozenJacobian.scalar(slope, self.x))
                self.secants.add(Secant(self.x, step, change, change / slope))
                return

    def _iterate(self, secants: Secants) -> Generator[np.ndarray, np.ndarray, bool]:
        """Step under one Jacobian, and return whether another has taken its place.

        It goes on from a trial that is a little worse, which gets it out of shallow minima. The
        first under a measured Jacobian must be better, as a long secant would spoil a good matrix.
        """
        target, jacobian, goal = self.target, secants.jacobian, self.goal
        x, last, least, idle, fraction = self.x, self.residual, [self.size], 0, 1.0
        error = jacobian.solve(last)
        while True:
            near = self.size <= goal
            if fraction == 1:
                whole = secants.step(x, error)
                if near and x is self.x and has_converged(target, x, last, whole, secants):
                    self.converged = True
                    return False
            if not near and idle >= _NOISE_PATIENCE and self.is_at_noise:
                return False
            if not near and jacobian.colouring and self._is_slow(least, idle, goal, jacobian):
                # For a singular one the old stands in, so that it is not measured here again.
                old = FrozenJacobian(jacobian.matrix, self.x, jacobian.solve, jacobian.colouring)
                self.secants = Secants((yield from self.measured(jacobian.colouring)) or old)
                return True
            if not near and fraction == 1 and (renewed := jacobian.renewed(self.x)):
                self.secants = Secants(renewed)
                return True
            may_acquire = not near and not jacobian.is_matrix and len(least) > _WINDOW
            if may_acquire and (better := self.acquire(self._needed(least, goal))):
                self.secants = Secants(better)
                return True
            if self.left <= 0 or idle >= (_NEAR_PATIENCE if near else _PATIENCE):
                return False
            trial = self._advance(x, whole if fraction == 1 else fraction * whole)
            if not 0 < norm(step := trial - x) < math.inf:
                return False

            residual = (yield trial[None])[0]
            self.history.append(size := norm(residual))
            idle = 0 if size < 0.99 * self.size else idle + 1
            is_first = len(least) == 1 and jacobian.is_matrix and not near
            if size > self.size * (1 if is_first else _GROWTH) and (not near or size > 1e3 * goal):
                fraction *= min(max(math.sqrt(self.size / size), 0.1), 0.5)
                if not jacobian.is_matrix:
                    least.append(self.size)
                continue
            new_error = jacobian.solve(residual)
            secants.add(Secant(x, step, residual - last, new_error - error))
            x, last, error = trial, residual, new_error
            if size < self.size or size <= goal:
                self.x, self.residual, self.size = trial, residual, size
                self.steps, self.fraction = self.steps + 1, fraction
            least.append(self.size)
            fraction = 1.0

    def _advance(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return x plus the step, where an unknown that would cross a bound stops short of it."""
        trial = x + step
        if self.target.low is not None:
            nearest = trial.clip(self.target.low, self.target.high)
            trial = np.where(nearest == trial, trial, nearest + 0.01 * (x - nearest))
        return self._inside(trial)

    def _needed(self, least: list[float], goal: float) -> float:
        """Return the evaluations that are still needed at the recent rate."""
        window = min(len(least) - 1, _WINDOW)
        gain = math.log(least[-1 - window] / least[-1]) / window
        return math.log(self.size / (goal or 1e-12 * self.scale)) / max(gain, 1e-9)

    def _is_slow(
        self, least: list[float], idle: int, goal: float, jacobian: FrozenJacobian
    ) -> bool:
        """Return whether going on would cost more than measuring the Jacobian again."""
        # While the first step is being shortened, each of its trials has gained nothing. At a start
        # itself that is more likely the fault of the start, and the next one is the cheaper remedy.
        least = least * (1 + idle) if len(least) == 1 and self.x is not self.first else least
        if jacobian.colouring is None or len(least) < 5:
            return False
        if (needed := self._needed(least, goal)) <= _AFTERWARDS:
            return False
        # The first steps are the slowest, so a dear Jacobian waits longer for the rate to show.
        cost = jacobian.colouring.cost
        if cost + _AFTERWARDS > min(needed, self.left) or 4 * len(least) < cost:
            return False
        return norm(self.x - jacobian.point) > _MOVED * norm(self.x)

    def measured(
        self, colouring: Colouring
    ) -> Generator[np.ndarray, np.ndarray, FrozenJacobian | None]:
        """Return the Jacobian at x, unless it is singular."""
        for sizes in usual_sizes(np.fmax(abs(self.x), 1e-2 * self.largest)):
            if colouring.cost > self.left:
                break
            steps = (precision := self.target.tolerances.precision) ** 0.4 * sizes
            if self.target.high is not None:
                steps = np.where(self.x + steps <= self.target.high, steps, -steps)
            steps = self._inside(self.x + steps) - self.x
            found = yield from colouring.measure(self.x, self.residual, steps)
            self.history += [self.size] * colouring.cost
            if self.target.tolerances.precision > precision:
                # These very values have shown that the steps were too short.
                return (yield from self.measured(colouring))
            if found:
                return found
        return None
