"""What a `Solver` does for a batch: the choice of the start and of the method, and the learning."""

import math
import statistics
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mfn.domain import Domain
from torch_mfn.layers import Chain, GraphLayer, Layer
from torch_mfn.layers.constant_weights import constant_weights, constant_weights_of
from torch_mfn.solvers.corrections import suits_alone, surrogate_start
from torch_mfn.solvers.iteration.criteria import Tolerances
from torch_mfn.solvers.problem import Problem
from torch_mfn.solvers.quasi_newton.frozen_jacobian import FrozenJacobian
from torch_mfn.solvers.quasi_newton.model_jacobian import model_inverse
from torch_mfn.solvers.quasi_newton.multisecant import norm, run_together, usual_sizes
from torch_mfn.solvers.solution import Status
from torch_mfn.solvers.vectors import to_device, to_host

from . import waves
from .evaluator import Evaluator
from .jacobians import USUAL_COST, Jacobians
from .journal import Journal
from .learner import MOST_NEW, Learner
from .starts import Solutions
from .waves import Sample

# The solves over which a method's cost is judged, and the classical one's until it has been tried.
_RECENT, _PRIOR_COST = 5, 25
# The unknowns of all the samples that run side by side, at most.
_WAVE = 2**17
# Where y is zero, the residuals at so many first starts set the scale.
_FIRST_STARTS = 8
# The first samples on which a simulator may fail before it is taken to fail on all.
_MOST_POSTPONED = 2
# How far a source of starts is taken to miss before it has been tried, if not endlessly.
_UNTRIED = {"surrogate": -math.inf, "hint": 0.0}


class Strategy:
    """The state of a `Solver`, from its first target on.

    Attributes:
        solves: The targets so far.
        costs: The evaluations of the last solves, without probes, by whether a surrogate led them.
        misses: How far the start from each source has lately been from the solution.
    """

    def __init__(
        self, residual: Callable[..., Any], given: Layer | None, domain: Domain | None,
        problem: Problem, shape: tuple[int, ...], journal: Journal,
        seconds: float | None, steps: int | None, seed: int,
    ) -> None:  # fmt: skip
        self.given, self.domain, self.journal, self.kind = given, domain, journal, _kind(problem)
        self.evaluator, self.learner = (
            Evaluator(residual, journal, shape),
            Learner(seconds, steps, seed, journal),
        )
        n, p = self.kind[:2]
        self.solutions, self.jacobians = Solutions(n, p), Jacobians(n, domain, seed)
        self.costs = {led: deque[int](maxlen=_RECENT) for led in (False, True)}
        self.solves, self.misses, self.start_norms = 0, dict[str, float](), list[float]()
        self.origin: Sample | None = None

    def best_model(self) -> Layer | None:
        """Return the model that was trained last, or else the frozen Jacobian if none was given."""
        if self.learner.model or self.given or not (findings := self.jacobians.findings):
            return self.learner.model
        model = findings.in_user_order(findings.linear_models[0])
        inputs = to_device(self.solutions.latest(MOST_NEW)[0], model.point)
        return Chain(GraphLayer(*model[:3], inputs=inputs if len(inputs) > 1 else None, hidden=0))

    def prepare(self, problem: Problem, tolerances: Tolerances, limit: int) -> list[Sample]:
        """Return the samples of a batch, on the host."""
        if (kind := _kind(problem)) != self.kind:
            words = "n = {}, a context of {} numbers and {} on {}"
            raise ValueError(
                f"This Solver has learned a problem with {words.format(*self.kind)}, but now got "
                f"{words.format(*kind)}. Make a new Solver for it."
            )
        return waves.as_samples(problem, tolerances, limit)

    def solve(self, samples: list[Sample], hints: Tensor | None, problem: Problem) -> Iterator[int]:
        """Solve in waves that double, so as to learn between them. Yield how many each solved."""
        starts, postponed = None if hints is None else to_host(hints), 0
        while samples:
            count = max(1, min(self.solves, _WAVE // self.kind[0]))
            wave, samples = samples[:count], samples[count:]
            try:
                self._solve_wave(wave, starts, problem)
            except Exception:
                # A simulator that has never worked raises. The fault may be this one sample's.
                if not (samples and postponed < _MOST_POSTPONED and self.evaluator.has_only_failed):
                    raise
                samples, postponed, self.origin = [*samples, *wave], postponed + 1, None
                continue
            self.evaluator.keep_witness()
            if self.solves > self.journal.solves:
                self.journal.solves = self.solves
                self.journal.write()
            yield sum(sample.converged for sample in wave)

    def _solve_wave(self, wave: list[Sample], starts: np.ndarray | None, problem: Problem) -> None:
        self._train_if_due(wave[0], problem)
        with np.errstate(all="ignore"):
            for sample in wave:
                self._guess(sample, None if starts is None else starts[sample.row])
        usable = [sample for sample in wave if sample.is_finite]
        if (model := self._leader()) is not None and usable:
            is_alone = len(problem.y) == 1 and problem.y.is_cpu
            with constant_weights_of(model) if is_alone else constant_weights():
                self._follow(model, usable, problem)
        unsolved = [s for s in usable if not (s.converged or s.is_at_noise) and s.left > 0]
        self._classical(unsolved, problem)
        for sample in wave:
            if not sample.converged and sample.is_at_noise and sample.size > sample.goal:
                noise = self.evaluator.noise
                sample.status = Status.PRECISION_LIMIT if noise.is_rounding else Status.STALLED
                sample.details["noise"] = noise.relative
            elif not sample.converged and sample.left > 0:
                first = self._search(problem, sample, math.inf) if sample.size < math.inf else None
                waves.finish(sample, first, problem, self.evaluator)
            self._learn_from(sample, model is not None)

    def _cost(self, led: bool) -> float:
        return statistics.median(self.costs[led]) if self.costs[led] else _PRIOR_COST

    def _leader(self) -> Layer | None:
        """Return the surrogate if it is still on trial, or has lately taken fewer evaluations."""
        is_better = len(self.costs[True]) < 3 or self._cost(True) < self._cost(False)
        return (self.learner.model or self.given) if is_better else None

    def _guess(self, sample: Sample, hint: np.ndarray | None) -> None:
        y = sample.target.y
        sample.x = sample.guesses["hint"] = np.zeros_like(y) if hint is None else hint
        if not sample.scale and self.start_norms:
            sample.scale = statistics.fmean(self.start_norms)
        if self.solutions.added and sample.is_finite:
            x, missed = self.solutions.interpolate(y, sample.context)
            sample.guesses["solutions"] = x
            if missed.any():
                # A time stepper is close to the identity.
                sample.guesses |= {"target": y, "shifted": x + missed}
                if secants := self.jacobians.nearest(x):
                    step = secants.step(x, secants.jacobian.solve(-missed))
                    sample.guesses["corrected"] = x + step

    def _ranked(self, sample: Sample) -> list[np.ndarray]:
        """Return a sample's best start, which is from the source that has lately been closest.

        The user's own follows it, in case a solve from there fails.
        """
        usable = [name for name, x in sample.guesses.items() if norm(x) < math.inf] or ["hint"]
        best = min(usable, key=lambda name: self.misses.get(name, _UNTRIED.get(name, math.inf)))
        return [sample.guesses[name] for name in dict.fromkeys([best, "hint"])]

    def _follow(self, model: Layer, wave: list[Sample], problem: Problem) -> None:
        """Let the surrogate lead, for as long as the classical method would hardly be done."""
        rows = torch.tensor([sample.row for sample in wave], device=problem.y.device)
        part = problem.take(rows)._replace(model=model, atol=0.0)
        alone = model_inverse(part) if suits_alone(part) else None
        for sample, x in zip(
            wave, alone[:1] if alone else to_host(surrogate_start(part)), strict=True
        ):
            sample.guesses["surrogate"] = x
        starts = np.stack([self._ranked(sample)[0] for sample in wave])
        if alone:
            waves.guide_alone(first := wave[0], alone[1], starts[0], problem, self.evaluator)
            if first.converged or first.left <= 0:
                return
            starts = first.x[None]
        limit = min(int(2 * self._cost(False)) + USUAL_COST, *(sample.left for sample in wave))
        waves.guide(wave, model, to_device(starts, problem.y), limit, problem, self.evaluator)

    def _classical(self, wave: list[Sample], problem: Problem) -> None:
        runs = []
        for sample in wave:
            self.origin = self.origin or sample
            if self.solves and self.jacobians.is_due(0, sample.left):
                self._search(problem, sample, 0)
            search = partial(self._search, problem, sample)
            starts = [sample.x] * (sample.size < math.inf) + self._ranked(sample)
            runs.append(sample.run(starts, self.jacobians.nearest, search))
        run_together(runs, partial(waves.residuals, wave, problem, self.evaluator))
        for sample in wave:
            if (sample.converged or sample.is_at_noise) and sample.secants:
                with np.errstate(all="ignore"):
                    self.jacobians.learn(sample.secants)

    def _search(self, problem: Problem, sample: Sample, needed: float) -> FrozenJacobian | None:
        """Look for the Jacobian at the first start if that is due. Return it if there is one."""
        jacobians, origin, target = self.jacobians, self.origin, sample.target
        needed += len(sample.history) - sample.probes - USUAL_COST if sample.history else 0
        if not (origin and jacobians.is_due(needed, sample.left)):
            return jacobians.first
        origin = origin if origin.size < math.inf else sample
        # Where the start is zero, only the way that the solve has gone can show a size.
        moved = origin.x if origin.converged or not origin.first.any() else 0
        bounds = problem.bounds and problem.bounds.take(slice(sample.row, sample.row + 1))
        with np.errstate(all="ignore"):
            choices = usual_sizes(np.fmax(abs(origin.first), abs(moved)))
        for sizes in choices:
            point, count = origin.first, self.evaluator.count
            if target.low is not None and target.high is not None:
                sizes = np.minimum(sizes, target.high - target.low)
                point = point.clip(target.low + 0.06 * sizes, target.high - 0.06 * sizes)
            evaluate = self.evaluator.within(bounds, sample.left - 1)
            most = min(2 * (jacobians.excess + needed), sample.left - 2 * USUAL_COST)
            at, known = (to_device(v, problem.y) for v in (point, origin.context))
            try:
                if jacobians.search(evaluate, at, sizes, known, most):
                    break
            finally:
                sample.charge(self.evaluator.count - count)
        return jacobians.first

    def _train_if_due(self, sample: Sample, problem: Problem) -> None:
        learner, count, added = self.learner, self.evaluator.count, self.solutions.added
        goes_on, new = self._leader() is not None, learner.wanted(added)
        call = self.journal.seconds / max(count, 1)
        seconds = learner.allowance(self.solves, added, self._cost(goes_on), call, self.kind[0])
        search = 0 if self.jacobians.findings else min(self.jacobians.price, self.kind[0])
        if not (seconds and new) or 4 * new + search > sample.left / 2:
            return
        x, known = (to_device(part, problem.y) for part in self.solutions.latest(new))
        bounds = problem.bounds and problem.bounds.take(slice(sample.row, sample.row + 1))
        evaluate = self.evaluator.within(bounds, sample.left // 2)
        learner.seen, learner.findings = added, learner.findings or self.jacobians.findings
        try:
            if learner.train(evaluate, x, known, self.solves, seconds, self.domain, goes_on):
                self.costs[True].clear()
                self.misses.pop("surrogate", None)
        finally:
            sample.charge(self.evaluator.count - count)
        self.jacobians.adopt(learner.findings)

    def _learn_from(self, sample: Sample, led: bool) -> None:
        self.solves += 1
        if not (sample.converged or sample.is_at_noise):
            return
        self.costs[led].append(cost := len(sample.history) - sample.probes)
        self.learner.count(cost)
        self.jacobians.excess += max(0, cost - USUAL_COST)
        self.solutions.add(sample.x, sample.target.y, sample.context)
        if not sample.target.y.any() and len(self.start_norms) < _FIRST_STARTS:
            self.start_norms += [size for size in sample.history if size < math.inf][:1]
        first = self.jacobians.first
        with np.errstate(all="ignore"):
            errors = np.array([*sample.guesses.values()]) - sample.x
            misses = np.square(errors).sum(1)
            # In a stiff problem, a rough error does more harm than a smooth one.
            misses *= np.square(first.matrix @ errors.T).sum(0) if first else misses
            misses = np.log(np.fmin(misses, 1e300) + 1e-300)
        # Only their order counts, and all are reckoned from the hint's.
        for name, miss in zip(sample.guesses, (misses - misses[0]).tolist(), strict=True):
            self.misses[name] = (miss + 2 * self.misses.get(name, miss)) / 3


def _kind(problem: Problem) -> tuple[Any, ...]:
    y, context = problem.y, problem.context
    return y.shape[1], 0 if context is None else context.shape[1], y.dtype, y.device
