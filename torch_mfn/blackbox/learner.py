"""When a `Solver` fits a law to its evaluations, and whether that law may lead.

A round of training is bought by the rule of `policy.py`: once its price is below the evaluations
that a good law would save this solve, plus those that earlier solves have lost without one. The
price is its probes and, unless the user has set time aside, its seconds beside those of F. Each
round doubles a surcharge, so a map that no law suits soon costs nothing more.
"""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_mfn.distributed import ProcessGroup
from torch_mfn.layers import Chain, Layer
from torch_mfn.modes import untracked
from torch_mfn.surrogate.laws import medium
from torch_mfn.surrogate.laws.inference import HOPELESS, POOR_FIT, Inference, expected_seconds
from torch_mfn.surrogate.training.budget import Budget

from .calls import Residual
from .finite_differences import Probe
from .forms import Form, find_form
from .observations import Observations
from .sample import Point, Sample
from .search import CUT_OFF
from .sources import Sources
from .tasks import Task

# The evaluations of a solve under a good law.
GOOD_COST = 6
# Fewer unknowns than these are too few examples of a law.
_FEWEST = 32
# The part of all the evaluations that the probes of a residual's medium may take.
_RISK = 0.05
# A round may take this many times as long as expected, if the user has set no limit.
_OVERRUN = 3
# A time stepper's Jacobian with more entries than these has factors of gigabytes.
_MOST_MEASURED = 2**23


def overhead(n: int) -> float:
    """Return roughly the seconds that a law adds to one solve on a CPU."""
    return 0.05 + 1.5e-5 * n


class Learner:
    """Fits the law of a `Solver`, within its allowance.

    Attributes:
        model: The latest law that has passed its trial, as a chain in float64 on the host.
        leads: Whether solves start under it.
        was_measured: Whether the last that it led had to be finished under a measured Jacobian.
        lost: The evaluations that solves have taken beyond a good law's, since the last round.
        baseline: The evaluations that a solve is thought to take without a law.
        wants_medium: Whether a law has been poor without probes at a uniform state, and
            `has_medium` whether there are such.
    """

    def __init__(
        self, n: int, seconds: float | None, steps: int | None, seed: int, residual: Residual
    ) -> None:
        self.n = n
        self.seconds = seconds
        self.steps = steps
        self.seed = seed % 2**63
        self.residual = residual
        self.journal = residual.journal
        self.is_on = seconds != 0 and steps != 0 and n >= _FEWEST
        self.observations = Observations(n)
        self.form: Form | None = None
        self.model: Chain | None = None
        self.leads = False
        self.was_measured = False
        self.wants_medium = False
        self.has_medium = False
        self.is_busy = False
        self.lost = 0.0
        self.baseline = math.inf
        self.surcharge = 1
        self.decisions = 0
        self.steps_taken = 0
        self.observed = 0

    def observe(self, sample: Sample, start: Point, end: Point, is_probe: bool) -> None:
        """Take note of a secant."""
        if self.is_on:
            self.observations.add(sample, start, end, is_probe)

    def count(self, cost: int, leader: Layer | None, is_measured: bool) -> None:
        """Take note of the evaluations of a solve, and drop the law if it was no help.

        Args:
            cost: Those evaluations.
            leader: The model that it began under.
            is_measured: Whether it ended under a measured Jacobian.
        """
        if self.leads:
            # One hard target may need a Jacobian. If the next does too, it is better to keep one.
            self.leads = not (is_measured and self.was_measured)
            self.was_measured = is_measured
        if self.leads and leader is not self.model:
            # The law has changed on the way, so this cost is that of neither.
            return
        self.lost += max(0.0, cost - GOOD_COST - self._in_evaluations(overhead(self.n)))
        if leader is None or leader is not self.model:
            self.baseline = cost if self.baseline == math.inf else (self.baseline + cost) / 2
        elif cost > self.baseline:
            self.leads = False

    def adopt(self, model: Chain, contraction: float, forecast: float) -> None:
        """Let a law lead, which has passed its trial in a solve that would have cost so much."""
        model.report = replace(model.report, inverse_error=contraction, validation_samples=1)
        self.model = model
        self.leads = True
        self.surcharge //= 2
        self.baseline = forecast if self.baseline == math.inf else self.baseline

    def train(self, sample: Sample, sources: Sources, ahead: float) -> Task[Chain | None]:
        """Return a new law, if one is worth its price to a solve with so many evaluations ahead."""
        if not self.is_on or self.is_busy or self.observations.added < self.observed + 2:
            return None
        saving = ahead - GOOD_COST - self._in_evaluations(overhead(self.n))
        # At least one more solve is taken to follow, which would repeat the steps so far too.
        saving = 2 * saving + sample.spent["steps"] if saving > 0 else 0
        worth = min(self.lost + saving, sample.left / 2)
        self.is_busy = True
        try:
            if self.form is None:
                yield from self._find_form(sample, sources, worth)
            if self.form is None:
                return None
            model = yield from self._round(sample, worth)
            if model is None or model.report.contraction < POOR_FIT or self.wants_medium:
                return model
            self.wants_medium = self.form.is_flow or model.report.contraction < HOPELESS
            if self.has_medium or not self.wants_medium:
                return model
            self.surcharge //= 4
            return (yield from self._round(sample, math.inf if self._is_free else worth)) or model
        finally:
            self.is_busy = False

    @property
    def _is_free(self) -> bool:
        return self.seconds is not None or self.steps is not None

    @property
    def _call_seconds(self) -> float:
        return self.journal.seconds / max(self.residual.count, 1)

    def _in_evaluations(self, seconds: float) -> float:
        """Return what so much time is worth, which is nothing if the user has set it aside."""
        return 0.0 if self._is_free else seconds / max(self._call_seconds, 1e-9)

    def _allowance(self, worth: float, evaluations: int, expected: float) -> float:
        """Return the seconds for a round, or 0 if it is not worth its price.

        This alone depends on the clock. So a run that is resumed takes it from the journal.
        """
        self.decisions += 1
        journal = self.journal
        if self.decisions <= journal.decisions:
            return journal.rounds.get(self.decisions, 0.0)
        journal.decisions = self.decisions
        if evaluations + self.surcharge + self._in_evaluations(expected) > worth:
            return 0.0
        # A round that is cut short is wasted, so on a slow machine it may use up all its worth.
        seconds = max(_OVERRUN * expected, worth * self._call_seconds)
        if self._is_free:
            seconds = math.inf
        if self.seconds is not None:
            seconds = self.seconds - journal.training
        if seconds < expected / 2 or self.steps_taken >= (self.steps or math.inf):
            return 0.0
        journal.rounds[self.decisions] = seconds
        journal.write()
        return seconds

    def _find_form(self, sample: Sample, sources: Sources, worth: float) -> Task[None]:
        """Look at a few columns of the Jacobian, as the search for its pattern would do anyway."""
        search = sources.search
        is_unknown = sources.differences is None and not sources.function
        if is_unknown and not search.columns and search.is_regular and not sources.is_searching:
            price = 2 if search.domain else int(search.price)
            if self._allowance(worth, price, expected_seconds(5 * self.n, 6, True, False)):
                yield from search.glance(sample)
        is_sparse = sources.differences is not None and self.observations.probes
        if search.tolerance != CUT_OFF and not is_sparse:
            return
        if self._allowance(worth, 0, expected_seconds(5 * self.n, 6, not is_sparse, False)):
            start = time.perf_counter()
            self.form = find_form(sources, sample.x if sample.x.any() else sample.y)
            self._charge(sample, start)
            # The fixed point of a stencil is better served by the factors of its own Jacobian.
            if self.form is None or (sample.is_fixed_point and not self.form.is_flow):
                self.form = None
                self.is_on = False
                self.observations = Observations(self.n)
                return
            self.wants_medium = self.form.is_flow and not self.form.edges.is_grid
            if self.form.is_flow:
                # The colours of a stencil that was cut off are too many, and the wrong ones.
                self.observations.probes = []
                self.observations.takes_probes = False
                if self.n * search.entries > _MOST_MEASURED:
                    search.price = math.inf
            else:
                self.has_medium = self.form.is_uniform(self.observations.probes[0].start.x)

    def _round(self, sample: Sample, worth: float) -> Task[Chain | None]:
        """Make the probes that a fit needs, and fit, if that is worth its price."""
        assert self.form is not None
        edges, is_flow, _ = self.form
        observations = self.observations
        needs_slope = is_flow and self.observed == 0
        # A residual has its Jacobian to fall back on, so it may risk only a little on probes.
        is_small = is_flow or medium.probe_count(edges) < _RISK * self.residual.count
        needs_medium = self.wants_medium and not self.has_medium and is_small
        probes = needs_slope + needs_medium * (1 + medium.probe_count(edges))
        points = probes + len(observations.others) + len(observations.probes) + 1
        size = len(edges.here) * edges.domain.channels**2
        expected = expected_seconds(size, points, is_flow, self.wants_medium or not is_flow)
        seconds = self._allowance(min(worth, sample.left - GOOD_COST), probes, expected)
        if not seconds:
            return None
        if needs_medium:
            yield from self._probe_medium(sample)
        if needs_slope:
            random = np.random.default_rng(self.seed)
            yield from self._probe(sample, sample.point, random.uniform(-1, 1, (1, self.n)), False)
        self.lost = 0.0
        self.observed = observations.added
        if not observations.others:
            return None
        model: Any = self.journal.law(self.decisions) or self._fit(sample, seconds)
        self.steps_taken += model.report.steps
        self.surcharge *= 4
        return model

    def _probe(
        self, sample: Sample, at: Point, directions: np.ndarray, is_medium: bool
    ) -> Task[None]:
        probe = Probe(sample, at, np.maximum(sample.sizes, abs(at.x)), "training")
        probe.use_length(sample.precision ** (1 / 3))
        yield from probe.changes(directions.__getitem__, len(directions), is_medium)

    def _probe_medium(self, sample: Sample) -> Task[None]:
        """Probe at a uniform state, where the Jacobian holds the medium and nothing else."""
        assert self.form is not None
        start = time.perf_counter()
        edges = self.form.edges
        places = self.form.order.argsort()
        means = sample.x[self.form.order].reshape(edges.domain.sites, -1).mean(0)
        uniform = np.tile(means, edges.domain.sites)[places]
        # Were these unknowns no field after all, their mean might be nowhere near some of them.
        reach = 8 * sample.largest
        x = sample.inside(uniform.clip(sample.x - reach, sample.x + reach))
        directions = medium.probes(edges, np.random.default_rng(self.seed))[:, places]
        self._charge(sample, start)
        (residual,) = yield from sample.probe([x], "training")
        at = Point(x, residual) if np.isfinite(residual).all() else sample.point
        self.has_medium = True
        self.observations.probes = []
        self.observations.takes_probes = True
        yield from self._probe(sample, at, directions, True)

    def _fit(self, sample: Sample, seconds: float) -> Chain:
        assert self.form is not None
        start = time.perf_counter()
        steps = self.steps and self.steps - self.steps_taken
        budget = Budget(seconds, steps, False, ProcessGroup.of(False))
        random = np.random.default_rng([self.seed, self.decisions])
        with torch.inference_mode(False), untracked():
            data = self.observations.evaluations(self.form.order)
            inference = Inference(self.form.edges, data, self.form.is_flow, budget, random)
            earlier = self.model._layers[len(self.model) // 2] if self.model else None
            model = self.form.for_user(inference.run(earlier))
        model.report = inference.report()
        self._charge(sample, start)
        if inference.misfit < math.inf:
            self.journal.keep(self.decisions, model)
        return model

    def _charge(self, sample: Sample, start: float) -> None:
        seconds = time.perf_counter() - start
        self.journal.training += seconds
        sample.training_seconds += seconds
