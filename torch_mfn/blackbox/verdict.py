r"""Whether a point is a solution, judged by values of F near it.

With r the residual, d the next step and J the Jacobian, all of these must hold:

1. r is small in the 2-norm, beside y.
2. Each equation is small beside its own terms, :math:`|r| \le \tau (|J| |x| + |y|)`. This is the
   componentwise backward error of Oettli and Prager (1964).
3. Each unknown has settled, :math:`|d| \le \tau^{2/3} |x|`.

`evidence.py` says how far J may be believed for that, and docs/solver.md states the whole test.
"""

import copy
import math

import numpy as np

from torch_mfn.newton.solution import Status

from .evidence import Evidence
from .jacobians import Jacobian
from .local_model import LocalModel
from .noise_level import status_in_noise
from .sample import Sample
from .sizes import norm
from .surrogates import SurrogateJacobian
from .tasks import Task

# A point that misses the test by more than this will not pass after one more step.
_FAR_OFF = 1e3
# An equation of a fixed point is flat if its terms are this many times smaller than its unknown.
# The error of that unknown may then be as many times its tolerance. With 1, the job scf takes 14%
# more evaluations.
_FLAT = 2


class Verdict:
    """The default test for one sample.

    Attributes:
        excess: By what factor the last point that it looked at closely missed the test.
        equations_met: Whether each equation of that point passed, and `unknowns_met` each unknown.
        allowed: The residual that it allowed each equation.
        slack: The error in each unknown that `atol` allows.
        idle: The close looks since the excess was last halved.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.evidence = Evidence(sample)
        self.allowed: float | np.ndarray = 0.0
        self.slack: float | np.ndarray = 0.0
        self.excess = self.least_excess = math.inf
        self.equations_met = self.unknowns_met = False
        self.noise_tries = 0
        self.idle = 0

    @property
    def goal(self) -> float:
        """The norm of the residual that meets the tolerance."""
        sample = self.sample
        return norm(np.atleast_1d(sample.atol)) + sample.rtol * sample.reference

    def copy(self) -> "Verdict":
        other = copy.copy(self)
        other.evidence = self.evidence.copy()
        return other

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

    def is_contradicted_by(self, residual: np.ndarray) -> bool:
        """Return whether the point that has passed would have failed with this other residual."""
        sample = self.sample
        if sample.until:
            return not sample.until(sample.x, residual)
        change = abs(residual - sample.residual)
        allowed = np.maximum(self.allowed, sample.rtol * abs(sample.target))
        return not (norm(change) <= self.goal and (change <= allowed).all())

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
        return (yield from status_in_noise(sample, self.evidence.random))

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
        evidence = self.evidence
        if not self.sample.size:
            evidence.magnitudes = abs(self.sample.x)
            self.excess = math.inf if (yield from evidence.has_underflowed()) else 0.0
            return not self.excess
        evidence.drop_stale()
        passed = yield from self._holds_if_believed(jacobian, step)
        passed = passed or (yield from self._holds_with_allowances(jacobian, step))
        passed = passed and (yield from self._holds_as_shown(jacobian, step))
        if passed and (yield from self._passes_by_accident()):
            passed = False
            self.excess = math.inf
        self.idle = 0 if self.excess < self.least_excess / 2 else self.idle + 1
        self.least_excess = min(self.least_excess, self.excess)
        return passed

    def _holds_if_believed(self, jacobian: Jacobian, step: np.ndarray) -> Task[bool]:
        """Test with the terms that J gives, and then with the sizes that unknowns inherit."""
        sample = self.sample
        evidence = self.evidence
        yield from evidence.measure(jacobian)
        if np.any(sample.atol):
            self.slack = yield from jacobian.inverse_terms(sample.atol + 0 * sample.target)
        if self._holds(evidence.believed_terms, step):
            return True
        yield from evidence.inherit(jacobian)
        return self._holds(evidence.believed_terms, step)

    def _holds_with_allowances(self, jacobian: Jacobian, step: np.ndarray) -> Task[bool]:
        """Test again for the tails of a field, for terms that J lacks, and for rounding in F."""
        evidence = self.evidence
        if not np.any(evidence.floor):
            evidence.floor = self.sample.tail_sizes()
            if np.any(evidence.floor) and (yield from self._holds_if_believed(jacobian, step)):
                return True
        # Another step or two is the cheaper remedy for a near miss.
        if not (self.idle or self.excess > _FAR_OFF > self.excess_of_norm()):
            return False
        if not evidence.probes:
            yield from evidence.probe(step)
            if (yield from self._holds_if_believed(jacobian, step)):
                return True
        is_due = self.noise_tries < 2 or self.idle in (2, 3)
        is_failing = abs(self.sample.residual) > self.allowed * (1 if self.idle else _FAR_OFF)
        if not (is_due and (yield from evidence.finds_noise(is_failing))):
            return False
        self.noise_tries += 1
        return (yield from self._holds_if_believed(jacobian, step))

    def _holds_as_shown(self, jacobian: Jacobian, step: np.ndarray) -> Task[bool]:
        """Test again, with no more of each slope than F has shown near x."""
        evidence = self.evidence
        was_probed = bool(evidence.probes)
        if not self._holds(*(yield from evidence.borne_out(jacobian, step))):
            return False
        if was_probed or not evidence.probes or not (evidence.magnitudes > evidence.own).any():
            return True
        # The sizes were inherited before the probe showed how flat J is.
        passed = yield from self._holds_if_believed(jacobian, step)
        return passed and (yield from self._holds_as_shown(jacobian, step))

    def _passes_by_accident(self) -> Task[bool]:
        """Return whether a point that meets the three conditions owes that to an accident."""
        evidence = self.evidence
        return (yield from evidence.has_underflowed()) or (yield from evidence.rests_on_a_bend())

    def _holds(self, terms: np.ndarray, step: np.ndarray) -> bool:
        """Return whether the three conditions hold, for these terms and this step."""
        sample = self.sample
        evidence = self.evidence
        size = abs(sample.residual)
        relative = evidence.for_equation * (terms + abs(sample.target))
        self.allowed = sample.atol + relative + evidence.noise
        if sample.is_fixed_point:
            # Each equation is in the unit of its unknown, and need be no closer than that, unless
            # it is so flat that a small residual says nothing of the unknown.
            seen = evidence.shown if evidence.probes else terms
            sizes = np.minimum(evidence.magnitudes, _FLAT * seen)
            self.allowed = np.maximum(self.allowed, evidence.for_unknown * sizes)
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
        unknowns = abs(step) / (evidence.for_unknown * evidence.magnitudes + self.slack)
        self.equations_met = equations <= 1
        self.unknowns_met = not (unknowns > 1).any()
        self.excess = np.fmax.reduce([in_norm, equations, np.fmax.reduce(unknowns)])
        self.excess = float(self.excess) if np.isfinite(step).all() else math.inf
        return self.excess <= 1
