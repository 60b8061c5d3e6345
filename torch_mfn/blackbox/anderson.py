"""The iteration: Anderson acceleration under a Jacobian, within a trust region.

A trial is accepted if the correction that it leaves is smaller, which is Deuflhard's natural
monotonicity test (2004), or if its residual is. Before each step, a new Jacobian may be bought.
"""

import math

import numpy as np

from torch_mfn.linalg.secants import Secants
from torch_mfn.newton.solution import Status

from .evidence import Secant
from .jacobians import Identity, Matrix
from .learner import Learner
from .local_model import LocalModel
from .noise_level import finds_noise
from .policy import evaluations_ahead, recent_rate
from .sample import Point, Sample
from .sizes import NEGLIGIBLE, norm
from .sources import Sources
from .surrogates import Surrogate, SurrogateJacobian
from .tasks import Task
from .trust_region import REACH, TrustRegion
from .verdict import Verdict

# The trials with no gain after which it is stuck. Anderson acceleration often idles for several.
_PATIENCE = 12
# The same near the tolerance, where no gain is more likely rounding.
_NEAR_PATIENCE = 4
# The Jacobians that it buys because it is stuck. If two have not helped, the start is at fault.
_MOST_RENEWALS = 2
# The kinks that it jumps, at most, so that it cannot jump to and fro for ever.
_MOST_JUMPS = 8
# A step is short, so that F is nearly linear along it, up to this length beside x.
_SHORT = 1e-2
# The secant of a long step is kept if the error grew by no more than this factor.
_SPOILED = 3
# A prediction gives way to x0 after so many steps that crawl.
_MOST_CRAWLS = 2
# A step under a new Jacobian crawls if it is cut to this fraction.
_CRAWL = 0.05
# The first step under a new law must shrink the error by e to this power, at least.
_LEAST_GAIN = 1.2


class Iteration:
    """One run from the sample's present point, until it passes the test or no step gains.

    Attributes:
        model: The linear model, once there is one.
        idle: The trials since the last that gained.
        is_fine: Whether lengths are measured by each unknown's present size, however small.
        has_missed: Whether a new Jacobian has missed the effect of a short step.
        refused: The last whole step of a new Jacobian that was not accepted, with its residual.
    """

    def __init__(
        self, sample: Sample, sources: Sources, learner: Learner, model: LocalModel | None
    ) -> None:
        sample.measure_sizes()
        self.sample = sample
        self.sources = sources
        self.learner = learner
        self.model = model
        self.verdict = Verdict(sample)
        self.region = TrustRegion()
        self.idle = 0
        self.least = sample.size
        self.renewals = 0
        self.jumps = 0
        self.crawls = 0
        self.is_fine = False
        self.was_damped = False
        self.has_missed = False
        self.refused: Point | None = None
        self.zero_below = np.full(len(sample.x), math.inf)

    def run(self) -> Task[Status]:
        sample = self.sample
        if self.verdict.passes_at_once(sample.x, sample.residual):
            return Status.CONVERGED
        if not sample.size:
            has_underflowed = yield from self.verdict.evidence.has_underflowed()
            return Status.STALLED if has_underflowed else Status.CONVERGED
        if not (yield from self._find_model()):
            return Status.STALLED
        is_untested = True
        while self.model is not None:
            model = self.model
            step = model.step(sample.x)
            is_near = self.verdict.is_near(step)
            if is_near:
                has_passed, step = yield from self._look_closely(model, step, is_untested)
                if has_passed:
                    return self._converged(step)

            trial = self._trial(model, step)
            if self.crawls == _MOST_CRAWLS and "x0" not in sample.start:
                break
            is_stuck = self._is_stuck(trial, is_near)
            if is_stuck and is_near and self.verdict.evidence.relax():
                is_untested = True
                continue
            if is_stuck or self._may_be_in_noise():
                status = yield from self.verdict.limit_of_precision(model, is_stuck)
                if status is not None:
                    return status

            if (is_stuck or self.has_missed) and not is_near and (yield from self._begins_again()):
                is_untested = True
                continue

            # A new law or a new Jacobian may do better than that trial.
            tried = None if is_near else (yield from self._try_a_law(model))
            if tried is None:
                if is_stuck and not (yield from self._get_unstuck(model)):
                    break
                if is_stuck or (yield from self._renews(model, step, is_near)):
                    is_untested = True
                    continue
                tried = trial, (yield from sample.try_point(trial))

            is_solved = self.verdict.passes_at_once(*tried)
            is_untested = yield from self._judge(self.model, *tried, is_near, is_solved)
            if is_solved:
                return self._converged(self.model.step(sample.x))
        return Status.STALLED

    def _look_closely(
        self, model: LocalModel, step: np.ndarray, is_untested: bool
    ) -> Task[tuple[bool, np.ndarray]]:
        """Return whether a point near a solution passes the test, and the step from it."""
        if is_untested and (yield from self.verdict.passes(model.jacobian, step)):
            return True, step
        if is_untested and (yield from self._tries_zeros(model, step)):
            step = model.step(self.sample.x)
            if self.verdict.excess <= 1:
                return True, step
        if not self.is_fine and (self.idle >= 2 or self.verdict.finds_some_hidden()):
            self.is_fine = True
            self.region = TrustRegion()
            model.weigh(self._weights(model))
            step = model.step(self.sample.x)
        return False, step

    def _is_stuck(self, trial: np.ndarray, is_near: bool) -> bool:
        is_nearly_done = is_near and self.is_fine and self.verdict.excess < 1e3
        patience = _NEAR_PATIENCE if is_nearly_done else _PATIENCE
        return self.idle >= patience or not 0 < norm(trial - self.sample.x) < math.inf

    def _may_be_in_noise(self) -> bool:
        """Return whether it has idled for so long that the noise in F is worth measuring."""
        sample = self.sample
        is_as_small = sample.size <= 4 * sample.noise.relative * sample.reference
        return self.idle == _NEAR_PATIENCE or (is_as_small and self.idle == 2)

    def _converged(self, step: np.ndarray) -> Status:
        # What has no correct digit is left out, or a prediction would amplify it.
        x = self.sample.x
        if norm(step) < math.inf:
            error = np.maximum(8 * abs(step), self.sample.rounding_errors())
            self.sample.estimate = np.where(abs(x) > error, x + step, 0)
        return Status.CONVERGED

    def _find_model(self) -> Task[bool]:
        """Take up the model that it was given, or else the cheapest that there is."""
        if self.model is not None:
            yield from self.model.begin(self.sample, self._weights(self.model))
            return True
        if self.sources.begins_with_identity(self.sample) and (yield from self._use_identity()):
            return True
        return (yield from self._buy(math.inf))

    def _begins_again(self) -> Task[bool]:
        """If noise has spoiled the slopes so far, take new ones, and return whether it has."""
        if not (yield from finds_noise(self.sample)):
            return False
        self.sample.return_to_best()
        self.sources.forget_secants()
        self.idle = 0
        self.region = TrustRegion()
        self.model = None
        yield from self._find_model()
        return True

    def _use_identity(self) -> Task[bool]:
        model = yield from self.sources.identity(self.sample)
        if model is None:
            return False
        self.model = model
        self.region = TrustRegion()
        yield from model.begin(self.sample, self._weights(model))
        return True

    def _buy(self, saving: float) -> Task[bool]:
        """Go on under a new Jacobian, if one is to be had that is worth its price."""
        old = self.model.jacobian if self.model else None
        matrix = yield from self.sources.buy(self.sample, saving, old)
        if matrix is None:
            return False
        # What the region has shrunk for lack of a good Jacobian says nothing of the new one.
        self.region.radius *= 4 if self.was_damped else math.inf
        self.was_damped = False
        secants = Secants(np.ones(len(self.sample.x)))
        before = self.model and self.model.length(self.sample.largest)
        if self.model and isinstance(self.model.jacobian, Matrix):
            secants = self.model.secants.emptied()
        self.model = LocalModel(matrix, secants)
        self.model.is_new = self.model.is_fresh = matrix.point is self.sample.x
        yield from self.model.begin(self.sample, self._weights(self.model))
        if before:
            self.region.radius *= self.model.length(self.sample.largest) / before
        return True

    def _renews(self, model: LocalModel, step: np.ndarray, is_near: bool) -> Task[bool]:
        """Buy a new Jacobian if that pays, and return whether it has."""
        sample = self.sample
        if model.is_fresh:
            return (yield from self._jumps_a_kink(model, step))
        saving = self.sources.policy.saving(
            model.errors,
            self.verdict.excess if is_near else self.verdict.excess_of_norm(),
            model.length(step) / (model.length(sample.x) or 1e-300),
            self.sources.price(sample),
            isinstance(model.jacobian, Matrix),
            model.is_new,
        )
        return (yield from self._buy(saving))

    def _try_a_law(self, model: LocalModel) -> Task[tuple[np.ndarray, np.ndarray] | None]:
        """Train a law if that pays, and return the point that it leads to with its residual.

        The law has not seen that evaluation, and becomes the model only if it has gained more than
        a step under the present one would.
        """
        sample = self.sample
        ahead = evaluations_ahead(model.errors, self.verdict.excess_of_norm())
        law = yield from self.learner.train(sample, self.sources, ahead)
        most = math.exp(-max(_LEAST_GAIN, recent_rate(model.errors)))
        if law is None or not law.report.contraction < most:
            return None
        surrogate = Surrogate(sample, law, self.sources.linear_solver)
        other = LocalModel(SurrogateJacobian(surrogate, sample.x), Secants(np.ones(len(sample.x))))
        yield from other.begin(sample, self._weights(other))
        step = -other.error
        if other.length(step) > _SHORT * other.length(sample.x) and not sample.is_fixed_point:
            step = surrogate.corrected(sample) - sample.x
        reach = REACH * sample.largest if sample.x.any() else math.inf
        fraction = min((reach / abs(step)).min(), 1)
        # The steps of a spin-up are far shorter than its way, so there a long one is no bad sign.
        if not (fraction == 1 or (fraction > 0 and sample.is_fixed_point)):
            return None
        trial = sample.advance(fraction * step)
        residual = yield from sample.try_point(trial)
        error = yield from other.jacobian.solve(residual)
        missed = other.length(error - (1 - fraction) * other.error)
        contraction = missed / (fraction * other.length(other.error) or 1e-300)
        if contraction < most and norm(residual) < sample.size:
            self.learner.adopt(law, contraction, len(sample.history) + ahead)
            self.model = other
            self.region = TrustRegion()
        elif not norm(residual) < sample.size:
            return None
        return trial, residual

    def _jumps_a_kink(self, model: LocalModel, step: np.ndarray) -> Task[bool]:
        """If a new Jacobian aims where the last did, F changes only beyond here. So go there."""
        sample = self.sample
        if model.trials or self.refused is None or self.jumps == _MOST_JUMPS:
            return False
        if model.length(sample.x + step - self.refused.x) > model.length(step) / 2:
            return False
        sample.move(*self.refused)
        self.refused = None
        self.jumps += 1
        self.least = sample.size
        if not (yield from self._buy(math.inf)):
            self.model = None
        return True

    def _get_unstuck(self, model: LocalModel) -> Task[bool]:
        """Return whether there is another model to try."""
        self.idle = 0
        self.renewals += 1
        self.sources.doubt(False)
        if self.renewals > _MOST_RENEWALS:
            return False
        if not model.is_fresh and (yield from self._buy(math.inf)):
            return True
        return isinstance(model.jacobian, SurrogateJacobian) and (yield from self._use_identity())

    def _weights(self, model: LocalModel) -> np.ndarray:
        """Return those of the norm in which steps and errors are measured."""
        sample = self.sample
        sizes = sample.largest
        if self.is_fine:
            fine = self.verdict.evidence.magnitudes
            if isinstance(model.jacobian, Matrix):
                fine = np.fmin(fine, model.jacobian.felt_sizes(sample.x, abs(sample.target)))
            fine = np.maximum(np.maximum(fine, abs(sample.x)), self.verdict.evidence.floor)
            sizes = np.where(fine > 0, fine, sizes)
        elif isinstance(model.jacobian, Identity) and sample.scale is None:
            # A multiple of the identity takes all unknowns to be in one unit, unless it is G's -I.
            sizes = sizes if sample.is_fixed_point else np.full(len(sizes), sizes.max())
        elif sample.scale is None and isinstance(model.jacobian, Matrix) and not model.is_new:
            # What may be mere rounding error gets its turn once lengths are measured finely.
            sizes = np.maximum(sizes, 10 * NEGLIGIBLE * sizes.max())
        return 1 / sizes

    def _trial(self, model: LocalModel, step: np.ndarray) -> np.ndarray:
        """Return the point that the step leads to, within the trust region and the bounds."""
        sample = self.sample
        x = sample.x
        weights = model.secants.weights
        step = self.region.limit(step, sample, model)
        if not x.all():
            # Rounding in the linear solve must not move an unknown that is exactly zero.
            step[(x == 0) & (abs(model.error) * weights < 1e-13 * model.length(model.error))] = 0
        return sample.advance(step)

    def _tries_zeros(self, model: LocalModel, step: np.ndarray) -> Task[bool]:
        """Try zero itself for the unknowns that tend to it, as no relative test passes on the way.

        Return whether that point is the present one, which it is only if it comes far closer to
        passing. So an unknown that is merely small is not lost.
        """
        sample = self.sample
        x = sample.x
        residual = sample.residual
        verdict = self.verdict
        is_small = (abs(x) <= np.minimum(self.zero_below, 1e-2 * sample.largest)) & (x != 0)
        is_settled = abs(step) <= verdict.evidence.for_unknown * verdict.evidence.magnitudes
        vanishing = is_small & (abs(x) < 10 * abs(step))
        # Of many that tend to zero together, a few have a short step by chance.
        longest = (abs(step) / sample.largest).max(where=vanishing, initial=0)
        vanishing |= is_small & ~is_settled & (abs(x) < 10 * longest * sample.largest)
        if (vanishing <= is_settled).all() or not (vanishing | is_settled).all():
            return False
        self.zero_below = np.where(vanishing, 1e-3 * abs(x), self.zero_below)
        trial = sample.inside(np.where(vanishing, 0, sample.advance(step)))
        found = yield from sample.try_point(trial)
        if norm(found) == math.inf:
            return False
        error = yield from model.jacobian.solve(found)
        self.verdict = verdict.copy()
        self.verdict.evidence.record(x, Secant(trial - x, found - residual))
        sample.move(trial, found)
        passed = yield from self.verdict.passes(model.jacobian, -error)
        if not (passed or self.verdict.excess < verdict.excess / 30):
            sample.move(x, residual)
            self.verdict = verdict
            return False
        sample.steps += 1
        yield from model.follow(sample, error)
        return True

    def _judge(
        self,
        model: LocalModel,
        trial: np.ndarray,
        residual: np.ndarray,
        is_near: bool,
        is_solved: bool,
    ) -> Task[bool]:
        """Learn from a trial, and return whether it has become the present point."""
        sample = self.sample
        step = trial - sample.x
        self.idle += 1
        if norm(residual) == math.inf:
            model.note_trial(math.inf)
            self.region.radius = model.length(step) / 4
            self.was_damped = True
            return False
        error = yield from model.jacobian.solve(residual)
        before = model.length(model.error)
        after = model.length(error)
        is_accepted = is_solved or self._is_better(model, residual, after < before)
        has_descended = norm(residual) < 0.99 * self.least
        has_contracted = after < 0.9 * model.errors[-1]
        is_in_reach = is_near or self.is_fine or norm(residual) < 2 * self.least
        if has_descended or (has_contracted and is_in_reach):
            self.idle = 0
        model.note_trial(after)
        model.judge_slopes(sample, step, error)
        self._adapt(model, Point(trial, residual), error, is_accepted)
        self.verdict.evidence.record(sample.x, Secant(step, residual - sample.residual))

        factor = model.slope_factor(step, error) if self.region.fraction == 1 else 1.0
        is_short = model.length(step) <= _SHORT * model.length(sample.x)
        # A long secant would spoil a new Jacobian, but a multiple of the identity has only those.
        growth = 1e3 if isinstance(model.jacobian, Identity) else _SPOILED
        if is_accepted or (not model.is_fresh and (is_short or after < growth * before)):
            model.learn(sample, trial, residual, error)
        if is_accepted:
            sample.move(trial, residual)
            sample.steps += 1
            sample.step_length = self.region.fraction
            self.crawls += model.is_fresh and self.region.fraction < _CRAWL
            self.least = min(self.least, sample.size)
            yield from model.follow(sample, error)
        model.rescale(factor)
        return is_accepted

    def _is_better(self, model: LocalModel, residual: np.ndarray, is_nearer: bool) -> bool:
        """Return whether to accept a trial, whose correction `is_nearer` to zero or is not."""
        if self.is_fine:
            return is_nearer
        sample = self.sample
        rows = model.jacobian.row_weights if isinstance(model.jacobian, Matrix) else 1.0
        growth = norm(rows * residual) / (norm(rows * sample.residual) or 1e-300)
        if self.region.fraction < 1 and growth > 1.5:
            # Where the Jacobian is nearly singular, short corrections can lead uphill for ever.
            return False
        return is_nearer or growth < 1 or norm(residual) < sample.size

    def _adapt(self, model: LocalModel, tried: Point, error: np.ndarray, is_accepted: bool) -> None:
        """Let the trust region and the policy learn how far the linear model has missed."""
        sample = self.sample
        trial = tried.x
        fraction = self.region.fraction
        length = model.length(trial - sample.x)
        jacobian = model.jacobian
        if fraction < 1 and model.is_fresh and isinstance(jacobian, Matrix):
            # A step along the dogleg is no part of Newton's, so it is held to its own effect on F.
            effect = jacobian.row_weights * (jacobian.matrix @ (trial - sample.x))
            missed = norm(jacobian.row_weights * (tried.residual - sample.residual) - effect)
            deviation = missed / (norm(effect) or 1e-300)
        else:
            missed = model.length(error - (1 - fraction) * model.error)
            deviation = missed / (fraction * model.length(model.error) or 1e-300)
        self.region.update(length, deviation, is_accepted)

        size = model.length(np.maximum(abs(sample.x), abs(trial)))
        if not isinstance(jacobian, Matrix) and length <= _SHORT * size:
            # Such a step has failed for lack of secants, and not by its length.
            self.region.radius = max(self.region.radius, _SHORT * size)
        if not model.is_fresh or self.verdict.is_near(trial - sample.x):
            return
        self.sources.policy.note_first_step(deviation, length / size)
        # Over a short step, curvature is no excuse for a miss.
        self.has_missed = deviation > 0.5 and length <= _SHORT * size
        is_wrong = self.has_missed and fraction == 1
        if is_wrong or not is_accepted:
            self.sources.doubt(is_wrong)
        if not is_accepted:
            self.was_damped = True
            self.refused = tried if fraction == 1 else self.refused
