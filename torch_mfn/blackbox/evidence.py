"""How large each unknown and the terms of each equation are, as far as values of F bear that out.

The test in `verdict.py` measures a residual by its terms |J| |x|. But J may be stale, or a
surrogate's, or a mere number. So it counts only as far as short steps of this solve agree with it.
If those leave any unknown in doubt, one probe moves them all by a like fraction.
"""

import copy
from typing import NamedTuple

import numpy as np

from .jacobians import Identity, Jacobian
from .noise_level import look_at_faint_unknowns, noise_at
from .sample import Sample
from .tasks import Task

# F may be this many times flatter than J before the test allows for it.
_SLACK = 4
# The latest steps that are evidence of the slopes.
_RECENT = 3
# Their greatest distance from x, beside its size, within which F is taken to be linear.
_NEAR = 0.05
# What is this many times smaller than an equation's terms changes nothing that they show.
_SLIGHT = 1e3
# An unknown near zero is measured by at most this fraction of its size at the start.
_NEAR_ZERO = 1e-2
# Once the iteration gains no more, no unknown is measured by less than this fraction of that size.
_AT_REST = 1e-5
# A probe moves the tails of a field by this many times the size that they are measured by.
_LIFT = 50
# An unknown that is measured by this many times its own size moves too little for F to show it.
_UNSEEN = 30
# If J misses more unknowns than these, it is just rough, and no further probe can tell more.
_FEW = 4
# From this relative error in F on, its differences are at least twenty times as long as in float64.
_FEW_DIGITS = 1e-13


class Secant(NamedTuple):
    """A step, and the change that it made in F."""

    step: np.ndarray
    change: np.ndarray


class Evidence:
    """The steps and the probes near a sample's point, and the sizes that follow from them.

    Attributes:
        for_equation: The relative tolerance of an equation, and `for_unknown` that of an unknown.
        own: The size of each unknown, which is at least `floor`.
        magnitudes: The same, or what an unknown near zero has inherited from its equations.
        terms: Those of each equation, as J has them for these magnitudes.
        shown: Those that a probe has shown, whatever J says.
        noise: The rounding in each equation, where that has been measured.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.for_equation = max(sample.rtol, 16 * sample.eps)
        self.for_unknown = self.for_equation ** (2 / 3)
        self.random = np.random.default_rng(0)
        self.recent: list[tuple[np.ndarray, Secant]] = []
        self.probes: list[Secant] = []
        self.probed_at = sample.point
        self.floor: float | np.ndarray = 0.0
        self.own = self.magnitudes = abs(sample.x)
        self.terms = np.zeros(len(sample.x))
        self.shown: float | np.ndarray = 0.0
        self.noise = np.zeros(len(sample.x))

    @property
    def probe_length(self) -> float:
        """The fraction of its size by which a probe moves each unknown, at most."""
        return min(max(self.for_unknown, 8 * self.sample.precision**0.5), _NEAR)

    @property
    def believed_terms(self) -> np.ndarray:
        """The terms that J gives, or any larger ones that a probe has shown."""
        return np.maximum(self.terms, self.shown)

    def copy(self) -> "Evidence":
        other = copy.copy(self)
        other.probes = list(self.probes)
        return other

    def record(self, x: np.ndarray, secant: Secant) -> None:
        """Note a step from x."""
        self.recent = [*self.recent[1 - _RECENT :], (x, secant)]

    def drop_stale(self) -> None:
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
            self.probed_at = sample.point
        else:
            self.shown = self.shown * (abs(sample.residual - residual) * _SLIGHT <= self.shown)

    def relax(self) -> bool:
        """Give a size to unknowns that have all but vanished. Return whether that is new."""
        floor = _AT_REST * self.sample.sizes
        is_new = bool((floor > np.maximum(self.magnitudes, self.floor)).any())
        self.floor = np.maximum(self.floor, floor)
        if is_new:
            self.probes = []
        return is_new

    def measure(self, jacobian: Jacobian) -> Task[None]:
        """Measure each unknown by its own size."""
        sample = self.sample
        yield from look_at_faint_unknowns(sample)
        own = np.maximum(abs(sample.x), sample.typical)
        own = np.maximum(own, sample.rounding_errors() / self.for_unknown)
        self.own = self.magnitudes = np.maximum(own, self.floor)
        self.terms = yield from jacobian.terms(self.magnitudes)

    def inherit(self, jacobian: Jacobian) -> Task[None]:
        """Measure an unknown near zero by the equations that fix it, as it is known no better."""
        sample = self.sample
        if isinstance(jacobian, Identity):
            terms = self.believed_terms + abs(sample.target)
        else:
            # A fixed point's target is x, by which the unknown of a flat row would excuse itself.
            terms = self.believed_terms + abs(sample.y)
            # A row that is far flatter than F would give its unknowns huge sizes. These would then
            # excuse every other equation that holds them, of which the identity has none.
            terms *= np.fmin(_SLACK**2 * self.terms / self.shown, 1)
        terms += self.noise / self.for_equation
        inherited = yield from jacobian.inverse_terms(terms)
        # That would also excuse a weakly felt one, which unlike the other has never been larger.
        is_blurred = abs(sample.x) <= _SLIGHT * sample.eps * inherited
        if self.noise.any():
            is_blurred |= abs(sample.x) <= (yield from jacobian.inverse_terms(self.noise))
        most = np.where(is_blurred, np.inf, _NEAR_ZERO * sample.largest)
        self.magnitudes = np.fmax(self.magnitudes, np.minimum(inherited, most))
        self.terms = yield from jacobian.terms(self.magnitudes)

    def borne_out(
        self, jacobian: Jacobian, step: np.ndarray
    ) -> Task[tuple[np.ndarray, np.ndarray]]:
        """Return the terms and the step, with no more of each slope than F has shown."""
        sample = self.sample
        secants = self._near_secants()
        if not self.probes and self._rests_on_unseen_terms(secants):
            yield from self.probe(step)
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
            most = _SLACK**4 * ratios[len(secants)]
            gain = np.fmax(np.fmin(gain, most), np.fmin(self.shown / self.terms, 1))
            # Where J is all wrong, so may be the sizes that unknowns have inherited through it.
            terms = np.fmin(terms, most**2 * self.terms)
            terms = np.where(most < 1, np.fmin(terms, _SLACK**4 * self.shown), terms)
        residual = self._beyond_rounding()
        corrected = np.where(residual == 0, 0, residual / np.maximum(gain, 1e-12))
        error, whole = yield from jacobian.solve(np.array([residual, corrected]))
        step = np.maximum(abs(step) + abs(whole - error), abs(error) / gains * (gains < 1))
        return np.maximum(terms, self.shown), step

    def _near_secants(self) -> list[Secant]:
        return [
            secant
            for x, secant in self.recent
            if (abs(x - self.sample.x) + abs(secant.step) <= 2 * _NEAR * self.magnitudes).all()
        ]

    def _beyond_rounding(self) -> np.ndarray:
        """Return the residual, with zero for each equation in which it is only rounding error."""
        sample = self.sample
        rounding = np.maximum(self.noise, 4 * sample.eps * abs(sample.target))
        return np.where(abs(sample.residual) <= rounding, 0, sample.residual)

    def _exceeds(self, terms: np.ndarray | float) -> np.ndarray:
        """Return which equations would fail if they had only these terms beside y."""
        sample = self.sample
        allowed = sample.atol + self.for_equation * (abs(sample.target) + terms)
        return abs(self._beyond_rounding()) > allowed

    def _rests_on_unseen_terms(self, secants: list[Secant]) -> bool:
        """Return whether some equation passes only by terms far larger than any step has shown.

        The steps keep to where a row of J that is too steep hardly changes, so they cannot test it.
        """
        seen = np.zeros(len(self.terms))
        for step, change in secants:
            seen = np.fmax(seen, abs(change) / np.fmax.reduce(abs(step) / self.magnitudes))
        return bool(self._exceeds(_SLACK**4 * seen).any())

    def _gains_of_unknowns(
        self, jacobian: Jacobian, secants: list[Secant], step: np.ndarray
    ) -> Task[np.ndarray]:
        """Return for each unknown how much of J's slope F has shown, which is at most 1.

        A step bears out an unknown only if it moved that by far more than J missed any other by.
        """
        if secants and not self.probes:
            steps, changes = (np.array(part) for part in zip(*secants, strict=True))
            images = yield from jacobian.solve(changes)
            misses = np.fmax.reduce(abs(images - steps) / self.magnitudes, 1)[:, None]
            if (abs(steps) >= _SLACK * misses * self.magnitudes).any(0).all():
                return np.ones(len(step))
        if not self.probes:
            yield from self.probe(step)
        ratios = yield from self._ratios(jacobian, self.probes[0])
        # What J misses in the others can hide a weak unknown, so each in doubt is probed alone.
        in_doubt = abs(ratios - 1) > 0.75
        if in_doubt.any() and (abs(ratios - 1) > 0.25).sum() <= _FEW:
            if len(self.probes) == 1:
                for j in np.flatnonzero(in_doubt):
                    yield from self.probe(step, np.arange(len(step)) == j)
            for probe in self.probes[1:]:
                alone = yield from self._ratios(jacobian, probe)
                ratios = np.where(probe.step != 0, alone, ratios)
        gains = np.fmin(2 * _SLACK * abs(ratios), 1)
        return np.maximum(gains, 1e-12)

    def _ratios(self, jacobian: Jacobian, probe: Secant) -> Task[np.ndarray]:
        """Return how far J takes each unknown to have moved in a probe, beside how far it did."""
        image = yield from jacobian.solve(probe.change)
        is_seen = (probe.step != 0) & (_UNSEEN * self.own > self.magnitudes)
        return np.where(is_seen, image / probe.step, 1)

    def probe(self, step: np.ndarray, chosen: np.ndarray | bool = True) -> Task[None]:
        """Move the chosen unknowns along the step, so that a slope behind a kink does not count."""
        sample = self.sample
        length = self.probe_length
        signs = np.where(step < 0, -1, 1) * chosen
        # Where a field crosses zero, what J misses in the neighbours would swamp so short a move.
        sizes = np.maximum(self.own, _LIFT * sample.tail_sizes())
        probe = yield from self._secant(length * signs * sizes)
        self.probes.append(probe)
        lift = _LIFT if (sizes > self.own).any() else 1
        self.shown = np.maximum(self.shown, abs(probe.change) / (lift * length))
        is_lost = (probe.change == 0) & (len(self.probes) == 1)
        if sample.residual[is_lost].any() and (self.magnitudes > _UNSEEN * sizes).any():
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

    def finds_noise(self, is_failing: np.ndarray) -> Task[bool]:
        """Measure the rounding in F, if that may be all that some of these equations fail by."""
        sample = self.sample
        rounding = _SLIGHT * sample.eps * (self.shown + abs(sample.target)).max()
        if sample.left <= 2 or not (is_failing & (abs(sample.residual) <= rounding)).any():
            return False
        length = 4 * sample.eps**0.7
        # Over a step far shorter than the tolerance, curvature can excuse nothing that fails it.
        may_curve = _SLIGHT * length**2 > self.for_equation**2
        noise = yield from noise_at(sample, length, self.random, 0 if may_curve else np.inf)
        self.noise = np.maximum(self.noise, np.minimum(_SLIGHT * noise, rounding))
        return True

    def rests_on_a_bend(self) -> Task[bool]:
        """Return whether some equation passes by a slope that F has only at the end of the probe.

        Few digits make every difference long. So a move of about the tolerance must be seen to
        change each equation by its residual, wherever the probe has promised far more.
        """
        sample = self.sample
        fraction = _SLACK * self.for_equation / self.probe_length
        if not self.probes or sample.precision < _FEW_DIGITS or fraction >= 1:
            return False
        size = abs(sample.residual)
        step, change = self.probes[0]
        in_doubt = self._exceeds(0) & (fraction * abs(change) > _SLACK**2 * size)
        if not in_doubt.any():
            return False
        (residual,) = yield from sample.probe([sample.x + fraction * step], "test")
        close = abs(residual - sample.residual)
        return bool((in_doubt & (close > 0) & (close < size)).any())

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
