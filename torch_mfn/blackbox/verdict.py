r"""Whether a point is a solution, judged by values of F near it.

With r the residual, d the next step and J the Jacobian, all of these must hold:

1. r is small in the 2-norm, beside y.
2. Each equation is small beside its own terms, :math:`|r| \le \tau (|J| |x| + |y|)`. This is the
   componentwise backward error of Oettli and Prager (1964).
3. Each unknown has settled, :math:`|d| \le \tau^{2/3} |x|`.

J may be stale, or a surrogate's, or a mere number. So it counts only as far as short steps of this
solve bear it out. If those leave any unknown in doubt, one probe moves them all by a like fraction.
docs/solver.md states the whole test.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from torch_mfn.newton.solution import Status

from .jacobians import Identity, Jacobian
from .local_model import LocalModel
from .noise_level import noise_at, status_in_noise
from .sample import Sample
from .sizes import norm
from .surrogates import SurrogateJacobian
from .tasks import Task

# F may be this many times flatter than J before the test allows for it.
_SLACK = 4
# The latest steps that are evidence of the slopes.
_RECENT = 3
# Their greatest distance from x, beside its size, within which F is taken to be linear.
_NEAR = 0.05
# A point that misses the test by more than this will not pass after one more step.
_FAR_OFF = 1e3
# An unknown near zero is measured by at most this fraction of its size at the start.
_NEAR_ZERO = 1e-2
# Once the iteration gains no more, no unknown is measured by less than this fraction of that size.
_AT_REST = 1e-5
# A probe moves the tails of a field by this many times the size that they are measured by.
_LIFT = 50
# If J misses more unknowns than these, it is just rough, and no further probe can tell more.
_FEW = 4
# From this relative error in F on, its differences are at least twenty times as long as in float64.
_FEW_DIGITS = 1e-13


class Secant(NamedTuple):
    """A step, and the change that it made in F."""

    step: np.ndarray
    change: np.ndarray


class Verdict:
    """The default test for one sample, with the evidence that it has gathered.

    Attributes:
        excess: By what factor the last point that it looked at closely missed the test.
        equations_met: Whether each equation of that point passed, and `unknowns_met` each unknown.
        magnitudes: The size by which it measured each unknown.
        allowed: The residual that it allowed each equation.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.for_equation = max(sample.rtol, 16 * sample.eps)
        self.for_unknown = self.for_equation ** (2 / 3)
        self.random = np.random.default_rng(0)
        self.recent: list[tuple[np.ndarray, Secant]] = []
        self.probes: list[Secant] = []
        self.probed_at = sample.x, sample.residual
        self.magnitudes = abs(sample.x)
        self.allowed: float | np.ndarray = 0.0
        self.slack: float | np.ndarray = 0.0
        self.shown: float | np.ndarray = 0.0
        self.terms = np.zeros(len(sample.x))
        self.noise = np.zeros(len(sample.x))
        self.excess = self.least_excess = math.inf
        self.equations_met = self.unknowns_met = False
        self.noise_tries = 0
        self.floor: float | np.ndarray = 0.0
        self.idle = 0

    @property
    def goal(self) -> float:
        """The norm of the residual that meets the tolerance."""
        sample = self.sample
        return norm(np.atleast_1d(sample.atol)) + sample.rtol * sample.reference

    @property
    def probe_length(self) -> float:
        """The fraction of its size by which a probe moves each unknown, at most."""
        return min(max(self.for_unknown, 8 * self.sample.precision**0.5), _NEAR)

    def copy(self) -> "Verdict":
        other = copy.copy(self)
        other.probes = list(self.probes)
        return other

    def record(self, x: np.ndarray, secant: Secant) -> None:
        """Note a step from x."""
        self.recent = [*self.recent[1 - _RECENT :], (x, secant)]

    def passes_at_once(self, x: np.ndarray, residual: np.ndarray) -> bool:
        """Return whether a point passes by its residual alone, as the user's test may have it."""
        sample = self.sample
        size = norm(residual)
        if sample.until:
            return size < math.inf and sample.until(x, residual)
        if size <= self.goal and (abs(residual) < sample.atol).all():
            self.allowed = sample.atol
            return True
        # Anywhere but at the user's start, a residual of zero may be one that has underflowed.
        is_given = x is sample.origin.x and sample.began_at_x0
        return not size and (is_given or bool(sample.target.all()))

    def excess_of_norm(self) -> float:
        """Return the factor by which the residual's norm misses the tolerance."""
        return self.sample.size / (self.goal or 1e-12 * self.sample.reference)

    def finds_some_hidden(self) -> bool:
        """Return whether the last point failed by unknowns that a norm of the steps misses."""
        is_slow = self.idle > 0 or self.excess_of_norm() > 1
        is_stuck = self.idle >= 2 or (self.excess > _FAR_OFF and is_slow)
        return is_stuck and not (self.equations_met and self.unknowns_met)

    def limit_of_precision(self, model: LocalModel, is_stuck: bool) -> Task[Status | None]:
        """Return the status of a sample that rounding or noise keeps from the tolerance."""
        sample = self.sample
        if sample.size > 1e-2 * sample.reference and sample.target.any():
            return None
        if is_stuck and self.goal < sample.size <= 16 * sample.eps * norm(sample.target):
            return Status.PRECISION_LIMIT
        # The terms of an earlier solve's Jacobian may be so large that any residual seems rounding.
        if is_stuck and (model.is_new or isinstance(model.jacobian, SurrogateJacobian)):
            terms = (yield from model.jacobian.terms(sample.x)) + abs(sample.target)
            is_rounding = (abs(sample.residual) <= 64 * sample.eps * terms).all()
            if is_rounding or (self.equations_met and sample.size <= self.goal):
                return Status.PRECISION_LIMIT
        if not self.goal < sample.size <= 1e-2 * sample.reference or sample.left < 2:
            return None
        return (yield from status_in_noise(sample, self.random))

    def is_near(self, step: np.ndarray) -> bool:
        """Return whether the present point is worth a close look."""
        sample = self.sample
        if sample.until:
            return False
        if sample.size <= self.goal:
            return True
        if sample.is_fixed_point and sample.reference + sample.size < 1e-6 * norm(sample.origin.x):
            # No tolerance relative to x is met on the way to a fixed point at the origin.
            return True
        return not sample.target.all() and norm(step) <= _FAR_OFF * sample.eps * norm(sample.x)

    def passes(self, jacobian: Jacobian, step: np.ndarray) -> Task[bool]:
        """Return whether the present point is a solution. It may evaluate F to find out."""
        sample = self.sample
        if not sample.size:
            self.magnitudes = abs(sample.x)
            self.excess = math.inf if (yield from self.has_underflowed()) else 0.0
            return not self.excess
        self._drop_stale_evidence()
        passed = yield from self._holds_if_believed(jacobian, step)
        if not passed and not np.any(self.floor):
            self.floor = sample.tail_sizes()
            if np.any(self.floor):
                passed = yield from self._holds_if_believed(jacobian, step)
        # Another step or two is the cheaper remedy for a near miss.
        if not passed and (self.idle or self.excess > _FAR_OFF > self.excess_of_norm()):
            if not self.probes:
                yield from self._probe(np.where(step < 0, -1, 1))
                passed = yield from self._holds_if_believed(jacobian, step)
            if not passed and (yield from self._finds_noise()):
                passed = yield from self._holds_if_believed(jacobian, step)
        was_probed = bool(self.probes)
        passed = passed and (yield from self._holds_as_shown(jacobian, step))
        if passed and self.probes and not was_probed and (self.magnitudes > self.own).any():
            # The sizes were inherited before the probe showed how flat J is.
            passed = yield from self._holds_if_believed(jacobian, step)
            passed = passed and (yield from self._holds_as_shown(jacobian, step))
        if passed and ((yield from self.has_underflowed()) or (yield from self._rests_on_a_bend())):
            passed = False
            self.excess = math.inf
        self.idle = 0 if self.excess < self.least_excess / 2 else self.idle + 1
        self.least_excess = min(self.least_excess, self.excess)
        return passed

    def _drop_stale_evidence(self) -> None:
        """What a probe has shown holds only while x and each equation stay near where it was."""
        sample = self.sample
        x, residual = self.probed_at
        lengths = np.maximum(abs(x), np.minimum(self.magnitudes, _NEAR_ZERO * sample.largest))
        # Beyond the probe itself, the slope of a steep exponential may have fallen by decades.
        reach = self.probe_length / _SLACK
        if not self.probes or (abs(sample.x - x) > reach * lengths).any():
            self.probes = []
            self.shown = 0.0
            self.noise = np.zeros(len(x))
            self.probed_at = sample.x, sample.residual
        else:
            self.shown = self.shown * (abs(sample.residual - residual) * _FAR_OFF <= self.shown)

    def relax(self) -> bool:
        """Give a size to unknowns that have all but vanished. Return whether that is new."""
        floor = _AT_REST * self.sample.sizes
        is_new = bool((floor > np.maximum(self.magnitudes, self.floor)).any())
        self.floor = np.maximum(self.floor, floor)
        if is_new:
            self.probes = []
        return is_new

    def _holds_if_believed(self, jacobian: Jacobian, step: np.ndarray) -> Task[bool]:
        """Test with the terms that J gives, or any larger ones that a probe has shown."""
        sample = self.sample
        self.magnitudes = np.maximum(abs(sample.x), sample.typical)
        self.magnitudes = np.maximum(self.magnitudes, sample.rounding_errors() / self.for_unknown)
        self.magnitudes = np.maximum(self.magnitudes, self.floor)
        self.own = self.magnitudes
        self.terms = yield from jacobian.terms(self.magnitudes)
        if np.any(sample.atol):
            self.slack = yield from jacobian.inverse_terms(sample.atol + 0 * sample.target)
        terms = np.maximum(self.terms, self.shown)
        if self._holds(terms, step):
            return True
        # An unknown near zero is known no better than the equations that fix it.
        whole_terms = terms + abs(sample.target)
        if not isinstance(jacobian, Identity):
            # A row that is far flatter than F would give its unknowns huge sizes. These would then
            # excuse every other equation that holds them, of which the identity has none.
            whole_terms *= np.fmin(_SLACK**2 * self.terms / self.shown, 1)
        whole_terms += self.noise / self.for_equation
        inherited = yield from jacobian.inverse_terms(whole_terms)
        # That would also excuse a weakly felt one, which unlike the other has never been larger.
        is_blurred = abs(sample.x) <= _FAR_OFF * sample.eps * inherited
        if self.noise.any():
            is_blurred |= abs(sample.x) <= (yield from jacobian.inverse_terms(self.noise))
        most = np.where(is_blurred, np.inf, _NEAR_ZERO * sample.largest)
        self.magnitudes = np.fmax(self.magnitudes, np.minimum(inherited, most))
        self.terms = yield from jacobian.terms(self.magnitudes)
        return self._holds(np.maximum(self.terms, self.shown), step)

    def _holds_as_shown(self, jacobian: Jacobian, step: np.ndarray) -> Task[bool]:
        """Test again, with no more of each slope than F has shown near x."""
        sample = self.sample
        secants = self._near_secants()
        if not self.probes and self._rests_on_unseen_terms(secants):
            yield from self._probe(np.where(step < 0, -1, 1))
        gains = yield from self._gains_of_unknowns(jacobian, secants, step)
        steps, changes = (np.array(part) for part in zip(*secants, *self.probes, strict=True))
        predicted = abs((yield from jacobian.multiply(steps)))
        # A change that is lost in rounding shows no slope.
        seen = np.where(abs(changes) > 4 * sample.eps * abs(sample.target), abs(changes), 0)
        ratios = seen / predicted
        gain = np.fmin(_SLACK * np.fmax.reduce(ratios), 1)
        terms = gain * self.terms
        if self.probes:
            # A step may change an equation through other unknowns than J says. A probe moves all.
            borne_out = _SLACK**4 * ratios[len(secants)]
            gain = np.fmax(np.fmin(gain, borne_out), np.fmin(self.shown / self.terms, 1))
            # Where J is all wrong, so may be the sizes that unknowns have inherited through it.
            terms = np.fmin(terms, borne_out**2 * self.terms)
            terms = np.where(borne_out < 1, np.fmin(terms, _SLACK**4 * self.shown), terms)

        residual = self._beyond_rounding()
        corrected = np.where(residual == 0, 0, residual / np.maximum(gain, 1e-12))
        error, whole = yield from jacobian.solve(np.array([residual, corrected]))
        step = np.maximum(abs(step) + abs(whole - error), abs(error) / gains * (gains < 1))
        return self._holds(np.maximum(terms, self.shown), step)

    def _rests_on_a_bend(self) -> Task[bool]:
        """Return whether some equation passes by a slope that F has only at the end of the probe.

        Few digits make every difference long. So a move of about the tolerance must be seen to
        change each equation by its residual, wherever the probe has promised far more.
        """
        sample = self.sample
        if not self.probes or sample.precision < _FEW_DIGITS:
            return False
        size = abs(self._beyond_rounding())
        fraction = _SLACK * self.for_equation / self.probe_length
        step, change = self.probes[0]
        needs_terms = size > sample.atol + self.for_equation * abs(sample.target)
        in_doubt = needs_terms & (fraction * abs(change) > _SLACK**2 * size)
        if fraction >= 1 or not in_doubt.any():
            return False
        (residual,) = yield from sample.probe([sample.x + fraction * step], "test")
        close = abs(residual - sample.residual)
        return bool((in_doubt & (close > 0) & (close < size)).any())

    def _rests_on_unseen_terms(self, secants: list[Secant]) -> bool:
        """Return whether some equation passes only by terms far larger than any step has shown.

        The steps keep to where a row of J that is too steep hardly changes, so they cannot test it.
        """
        sample = self.sample
        seen = np.zeros(len(sample.x))
        for step, change in secants:
            seen = np.fmax(seen, abs(change) / np.fmax.reduce(abs(step) / self.magnitudes))
        allowed = sample.atol + self.for_equation * (abs(sample.target) + _SLACK**4 * seen)
        return bool((abs(self._beyond_rounding()) > allowed).any())

    def _beyond_rounding(self) -> np.ndarray:
        """Return the residual, with zero for each equation in which it is only rounding error."""
        sample = self.sample
        rounding = np.maximum(self.noise, 4 * sample.eps * abs(sample.target))
        return np.where(abs(sample.residual) <= rounding, 0, sample.residual)

    def _holds(self, terms: np.ndarray, step: np.ndarray) -> bool:
        """Return whether the three conditions hold, for these terms and this step."""
        sample = self.sample
        size = abs(sample.residual)
        self.allowed = sample.atol + self.for_equation * (terms + abs(sample.target)) + self.noise
        if sample.is_fixed_point:
            # Each equation is in the unit of its unknown, and need be no closer than that.
            self.allowed = np.maximum(self.allowed, self.for_unknown * self.magnitudes)
        # An equation whose y is zero gives the norm no scale, and leaves it once it is at rounding.
        rounding = min(256 * sample.eps, max(sample.rtol / 8, 4 * sample.eps)) * terms
        goal = self.goal
        whole = norm(terms)
        if not sample.target.any() and sample.reference > whole:
            # The further off the start was, the less it says of how large y would be.
            discount = max(whole / sample.reference, 1e-3)
            goal = norm(np.atleast_1d(sample.atol)) + sample.rtol * whole * discount
        is_rounding = (sample.target == 0) & (size <= rounding)
        in_norm = norm(np.where(is_rounding, 0, size)) / max(goal, 1e-300)
        equations = np.fmax.reduce(size / self.allowed, initial=0)
        unknowns = abs(step) / (self.for_unknown * self.magnitudes + self.slack)
        self.equations_met = equations <= 1
        self.unknowns_met = not (unknowns > 1).any()
        self.excess = np.fmax.reduce([in_norm, equations, np.fmax.reduce(unknowns)])
        self.excess = float(self.excess) if np.isfinite(step).all() else math.inf
        return self.excess <= 1

    def _gains_of_unknowns(
        self, jacobian: Jacobian, secants: list[Secant], step: np.ndarray
    ) -> Task[np.ndarray]:
        """Return for each unknown how much of J's slope F has shown, which is at most 1.

        A step bears out an unknown only if it moved that by far more than J missed any other by.
        """
        gains = np.zeros(len(step))
        if secants and not self.probes:
            steps, changes = (np.array(part) for part in zip(*secants, strict=True))
            images = yield from jacobian.solve(changes)
            misses = np.fmax.reduce(abs(images - steps) / self.magnitudes, 1)[:, None]
            gains = 1.0 * (abs(steps) >= _SLACK * misses * self.magnitudes).any(0)
            if gains.all():
                return gains
        signs = np.where(step < 0, -1, 1)
        if not self.probes:
            yield from self._probe(signs)
        ratios = yield from self._ratios(jacobian, self.probes[0])
        # What J misses in the others can hide a weak unknown, so each in doubt is probed alone.
        in_doubt = abs(ratios - 1) > 0.75
        if in_doubt.any() and (abs(ratios - 1) > 0.25).sum() <= _FEW:
            if len(self.probes) == 1:
                for j in np.flatnonzero(in_doubt):
                    yield from self._probe(signs * (np.arange(len(step)) == j))
            for probe in self.probes[1:]:
                alone = yield from self._ratios(jacobian, probe)
                ratios = np.where(probe.step != 0, alone, ratios)
        gains = np.fmin(2 * _SLACK * abs(ratios), 1)
        return np.maximum(gains, 1e-12)

    def _ratios(self, jacobian: Jacobian, probe: Secant) -> Task[np.ndarray]:
        """Return how far J takes each unknown to have moved in a probe, beside how far it did."""
        image = yield from jacobian.solve(probe.change)
        # One that is measured by its neighbours has moved too little for F to show it.
        return np.where(
            (probe.step != 0) & (30 * self.own > self.magnitudes), image / probe.step, 1
        )

    def _probe(self, signs: np.ndarray) -> Task[None]:
        """Move the unknowns towards the root, so that a slope behind a kink does not count."""
        sample = self.sample
        length = self.probe_length
        # Where a field crosses zero, what J misses in the neighbours would swamp so short a move.
        sizes = np.maximum(self.own, _LIFT * sample.tail_sizes())
        probe = yield from self._secant(length * signs * sizes)
        self.probes.append(probe)
        lift = _LIFT if (sizes > self.own).any() else 1
        self.shown = np.maximum(self.shown, abs(probe.change) / (lift * length))
        is_lost = (probe.change == 0) & (len(self.probes) == 1)
        if sample.residual[is_lost].any() and (self.magnitudes > 30 * sizes).any():
            # Unknowns near zero have moved by less than F resolves.
            wider = yield from self._secant(length * signs * self.magnitudes)
            # If F is steeper than J, then the sizes that they inherited through J were too large.
            terms = np.fmin(abs(wider.change) / length, _SLACK * self.terms)
            self.shown = np.maximum(self.shown, is_lost * terms)

    def _secant(self, lengths: np.ndarray) -> Task[Secant]:
        """Move each unknown by a random part of its length, which is at least half."""
        sample = self.sample
        step = sample.inwards(sample.x, lengths * self.random.uniform(0.5, 1, len(lengths)))
        (residual,) = yield from sample.probe([sample.x + step], "test", start=sample.point)
        return Secant(step, np.nan_to_num(residual - sample.residual, nan=0, posinf=0, neginf=0))

    def _finds_noise(self) -> Task[bool]:
        """Measure the rounding in F, if that may be all that some equations fail by."""
        sample = self.sample
        rounding = 1e3 * sample.eps * (self.shown + abs(sample.target)).max()
        size = abs(sample.residual)
        is_due = (self.noise_tries < 2 or self.idle in (2, 3)) and sample.left > 2
        fails = size > self.allowed * (1 if self.idle else _FAR_OFF)
        if not (is_due and (fails & (size <= rounding)).any()):
            return False
        self.noise_tries += 1
        length = 4 * sample.eps**0.7
        # Over a step far shorter than the tolerance, curvature can excuse nothing that fails it.
        may_curve = 1e3 * length**2 > self.for_equation**2
        noise = yield from noise_at(sample, length, self.random, 0 if may_curve else math.inf)
        self.noise = np.maximum(self.noise, np.minimum(1e3 * noise, rounding))
        return True

    def has_underflowed(self) -> Task[bool]:
        """Return whether an equation has become zero by underflow, as exp(x) does far out.

        A true root has a residual just short of it, on the way back to the start.
        """
        sample = self.sample
        faint = float(np.finfo(sample.dtype).tiny) / sample.eps
        flat = (sample.target == 0) & (sample.residual == 0)
        for secant in (*self._near_secants(), *self.probes) if flat.any() else ():
            # A tail like that of exp(-x²) rises well above `faint` within a near step.
            flat &= abs(secant.change) < faint**0.5
        start, at_start = sample.origin
        has_terms = (self.terms > 0) | (sample.size == 0)
        if (flat & has_terms & (at_start == 0)).any() and not sample.began_at_x0:
            # A prediction may lie that far out already, so the way leads back to the user's start.
            start = sample.inside(sample.x0)
            (at_start,) = yield from sample.probe([start], "test")
        flat &= (at_start != 0) | ((self.terms > 0) & (self.terms < faint))
        if not flat.any():
            return False
        (residual,) = yield from sample.probe([sample.x + (start - sample.x) / 64], "test")
        return bool((flat & (abs(residual) < faint)).any())

    def _near_secants(self) -> list[Secant]:
        return [
            secant
            for x, secant in self.recent
            if (abs(x - self.sample.x) + abs(secant.step) <= 2 * _NEAR * self.magnitudes).all()
        ]
