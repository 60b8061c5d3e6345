"""What a `Solver` does for a batch: it takes the targets in waves, and learns between them."""

import statistics
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array

from torch_mfn.domain import Domain
from torch_mfn.layers import Chain, GraphLayer, Layer
from torch_mfn.layers.constant_weights import constant_weights, constant_weights_of
from torch_mfn.linalg.secants import Secants
from torch_mfn.newton.problem import Problem
from torch_mfn.newton.safeguards.restarts import MOVES
from torch_mfn.newton.solution import Status
from torch_mfn.newton.vectors import to_device

from .calls import Residual
from .jacobians import Matrix
from .learner import Learner
from .local_model import LocalModel
from .log import Record
from .method import Solve
from .sample import Sample
from .sizes import norm, sizes_of
from .sources import Sources
from .starts import Starts
from .surrogates import Surrogate, SurrogateJacobian
from .tasks import Calls, Request, Result, Task, run_together

# The solves over which the cost of a way of solving is judged.
_RECENT = 5
# What a solve with no surrogate is taken to cost until one has been made.
_PRIOR_COST = 25
# The unknowns of all the samples that run side by side, at most.
_WAVE = 2**18
# The first samples on which a simulator may fail before it is taken to fail on all.
_MOST_POSTPONED = 2
# The part of its usual size below which an unknown of a fitted model is as good as zero.
_AS_ZERO = 1e-2
# The solutions from which a frozen Jacobian takes the sizes of the unknowns.
_TYPICAL = 32
# The records that the log keeps, so that memory stays bounded.
_LOG = 1000


class Strategy:
    """The state of a `Solver`, from its first target on.

    Attributes:
        solves: The targets so far.
        costs: The evaluations of the last solves, without probes, by whether `given` led them.
        given: The user's model, or one from a checkpoint of the first format.
        reference: The norm of the residual at the first start where y was zero.
    """

    def __init__(
        self,
        residual: Residual,
        new_sources: Callable[[], Sources],
        new_learner: Callable[[], Learner],
        given: Layer | None,
        domain: Domain | None,
        p: int,
    ) -> None:
        self.residual = residual
        self.new_sources = new_sources
        self.new_learner = new_learner
        self.given = self.users = given
        self.domain = domain
        self.p = p
        self.log = deque[Record](maxlen=_LOG)
        self._begin()

    def _begin(self) -> None:
        self.sources = self.new_sources()
        self.learner = self.new_learner()
        self.starts = Starts(self.sources.n, self.p)
        self.costs = {led: deque[int](maxlen=_RECENT) for led in (False, True)}
        self.solves = 0
        self.reference = 0.0
        self.sizes: tuple[Any, Any] = 0.0, 0.0

    def solve(
        self,
        samples: list[Sample],
        warm_start: bool,
        at_once: bool,
        report: Callable[[int], None],
    ) -> Calls[None]:
        """Solve in waves that double, unless all go `at_once`. Report how many each has solved."""
        postponed = 0
        most = max(1, _WAVE // self.sources.n)
        while samples:
            count = most if at_once else min(max(self.solves, 1), most)
            wave = samples[:count]
            samples = samples[count:]
            try:
                yield from self._solve_wave(wave, warm_start)
            except Exception:
                # A simulator that has never worked raises. The fault may be this one sample's.
                if not (samples and postponed < _MOST_POSTPONED and self.residual.has_only_failed):
                    raise
                samples += wave
                postponed += 1
                continue
            self.residual.journal.write()
            report(sum(sample.status == Status.CONVERGED for sample in wave))

    def run(self, tasks: dict[Sample, Task[Result]]) -> Calls[list[Result]]:
        """Drive a task for each of some samples of one batch."""
        evaluate = partial(self._evaluate, {sample.row: sample for sample in tasks})
        return run_together(list(tasks.values()), evaluate)

    def _solve_wave(self, wave: list[Sample], warm_start: bool) -> Calls[None]:
        problem = wave[0].problem
        self.given = self.residual.journal.earlier_surrogate(self.solves) or self.given
        usable = [sample for sample in wave if np.isfinite(sample.y + sample.x0).all()]
        model = self._leader()
        with constant_weights() if model is None else constant_weights_of(model, problem.y):
            surrogate = None
            if model is not None:
                surrogate = Surrogate(wave[0], model, self.sources.linear_solver)
            guesses = self._guesses(usable, surrogate, warm_start)
            solves = {sample: Solve(sample, self.sources, self.learner) for sample in usable}
            tasks = {
                sample: self._task(solves[sample], guesses[sample], surrogate, len(usable) > 1)
                for sample in usable
            }
            yield from self.run(tasks)

        for sample in usable:
            # Rows that mix spoil finite differences, which would be the true cause of a failure.
            if sample.status != Status.CONVERGED:
                yield from self._check_rows(sample)
        if (yield from self._has_changed(solves.values())):
            self._begin()
            for sample in usable:
                sample.forget()
            yield from self._solve_wave(wave, warm_start)
            return
        for sample in wave:
            if sample in solves:
                self._learn_from(solves[sample], guesses[sample], model)
            else:
                sample.status = Status.NON_FINITE
            self.solves += 1
            self.log.append(Record.of(sample))

    def _cost(self, led: bool) -> float:
        return statistics.median(self.costs[led]) if self.costs[led] else _PRIOR_COST

    def _leader(self) -> Layer | None:
        """Return the law if it leads, or else the user's model unless that has proved worse."""
        if self.learner.leads:
            return self.learner.model
        is_better = len(self.costs[True]) < 3 or self._cost(True) < self._cost(False)
        return self.given if is_better else None

    @np.errstate(all="ignore")
    def _guesses(
        self, wave: list[Sample], surrogate: Surrogate | None, warm_start: bool
    ) -> dict[Sample, dict[str, np.ndarray]]:
        """Return the starts that are on offer for each sample, by their kind."""
        guesses = {sample: {"x0": sample.x0} for sample in wave}
        for sample in wave if warm_start else ():
            guesses[sample] |= self.starts.predict(
                sample.y, sample.context, self.sources.correction
            )
        if surrogate and wave:
            typical = _AS_ZERO * surrogate.typical_sizes()
            for sample in wave:
                sample.typical = np.maximum(sample.typical, typical)
            if (warm_start or not wave[0].has_x0) and not wave[0].is_fixed_point:
                found = surrogate.starts([sample.row for sample in wave])
                for sample, x in zip(wave, found, strict=True):
                    guesses[sample]["surrogate"] = x
        return guesses

    def _task(
        self,
        solve: Solve,
        guesses: dict[str, np.ndarray],
        surrogate: Surrogate | None,
        is_shared: bool,
    ) -> Task[None]:
        sample = solve.sample
        sample.reference = norm(sample.y) or self.reference
        is_news = sample.has_x0 and self.starts.is_news(sample.x0)
        name = self.starts.choose(guesses, is_news)
        sample.observe = self.learner.observe
        sample.centre = partial(self.starts.centre, sample.x0, is_news)
        models = []
        if surrogate:
            jacobian = SurrogateJacobian(surrogate, sample.x0)
            models = [LocalModel(jacobian, Secants(np.ones(len(sample.y))))]
        elif kept := self.sources.nearest(guesses[name]):
            models = [LocalModel(kept[0], kept[1].copy() if is_shared else kept[1])]
        if name != "x0" or not is_news:
            # Where an unknown is zero, a prediction holds only the error of earlier solves.
            sample.earlier_sizes = self.sizes

        def starts() -> Iterator[tuple[str, np.ndarray]]:
            yield name, guesses[name]
            if not np.array_equal(guesses[name], sample.x0):
                yield "x0", sample.x0
            x = sample.inside(guesses[name] if name == "surrogate" else sample.x0)
            uneven = sizes_of(x) * np.random.default_rng(0).uniform(0.3, 1, len(x))
            for move in MOVES:
                # From the real axis, no step leads to a complex root.
                is_needed = sample.problem.y.is_complex() and move == MOVES[0]
                if is_needed or not sample.steps:
                    yield "moved x0", x + sample.inwards(x, move * uneven)

        return solve.run(starts(), models)

    def _evaluate(
        self, samples: dict[int, Sample], requests: list[Request]
    ) -> Calls[list[np.ndarray]]:
        """Return the values of F for these requests, from one call."""
        rows = [request.row for request in requests for _ in range(len(request.vectors))]
        if not rows:
            return [request.vectors for request in requests]
        points = np.concatenate([request.vectors for request in requests])
        context = _context_of(samples[rows[0]].problem, rows)
        values = yield from self.residual.evaluate(points, context)
        # Where rows mix, one sample's verdict would rest on the points of another.
        if rows[0] != rows[-1]:
            yield from self._check_rows(samples[rows[0]], rows.count(rows[0]))
        if len(requests) == 1:
            return [values]
        return np.split(values, np.cumsum([len(request.vectors) for request in requests[:-1]]))

    def _check_rows(self, payer: Sample, owed: int = 0) -> Calls[None]:
        """See that F keeps its rows apart, if this sample can pay for that beside what it owes."""
        if self.residual.check_row is None or payer.left < 2 + owed:
            return
        count = self.residual.count
        try:
            yield from self.residual.check_rows()
        finally:
            payer.charge(self.residual.count - count, "test")

    def _has_changed(self, solves: Iterable[Solve]) -> Calls[bool]:
        """Return whether F contradicts a stored value on which a status rests."""
        doubted = [solve for solve in solves if self.residual.is_stored(solve.sample.x)]
        if doubted:
            points = np.array([solve.sample.x for solve in doubted])
            rows = [solve.sample.row for solve in doubted]
            context = _context_of(doubted[0].sample.problem, rows)
            values = yield from self.residual.recompute(points, context)
            for solve, value in zip(doubted, values, strict=True):
                if solve.is_contradicted_by(value - solve.sample.y):
                    self.residual.distrust(solve.sample.x)
                    return True
        self.residual.stored.clear()
        return False

    def best_model(self) -> Layer | None:
        """Return the latest law, or else the frozen Jacobian if the user gave no model."""
        like = self.residual.like
        if self.learner.model is not None:
            model = self.learner.model
            is_alike = like.is_cpu and like.dtype == torch.float64
            return model if is_alike else deepcopy(model).to(like)
        matrix = self.sources.measured()
        if self.given is not None or matrix is None:
            return None if self.given is self.users else self.given
        point, value = (to_device(part, like) for part in self.starts.latest_solution())
        slopes = csr_array(matrix.matrix)
        if self.residual.is_fixed_point:
            # The diagonal of G' stays in the pattern, even where it is zero.
            slopes = slopes.copy()
            slopes.setdiag(slopes.diagonal() + 1)
            value = point
        inputs = to_device(self.starts.latest(_TYPICAL)[0], like) if self.starts.added > 1 else None
        return Chain(GraphLayer(slopes, point, value, inputs=inputs, hidden=0))

    @np.errstate(all="ignore")
    def _learn_from(
        self, solve: Solve, guesses: dict[str, np.ndarray], leader: Layer | None
    ) -> None:
        sample = solve.sample
        jacobian = solve.model and solve.model.jacobian
        if sample.status != Status.CONVERGED and not sample.noise_level > 0:
            self.sources.forget_secants()
            return
        cost = len(sample.history) - sample.spent["search"] - sample.spent["training"]
        if leader is None or leader is self.given:
            self.costs[leader is not None].append(cost)
        if sample.x.any():
            self.sizes = sample.sizes, sample.largest
        self.learner.count(cost, leader, isinstance(jacobian, Matrix))
        if not sample.y.any():
            self.reference = self.reference or sample.reference
        if solve.model:
            self.sources.keep(solve.model)

        def measure(error: np.ndarray) -> float:
            """In a stiff problem, a rough error does more harm than a smooth one."""
            size = norm(error / sample.sizes)
            return size * (norm(jacobian.matrix @ error) if isinstance(jacobian, Matrix) else size)

        self.starts.add(sample.estimate, sample.x, sample.y, sample.context, guesses, measure)


def _context_of(problem: Problem, rows: list[int]) -> torch.Tensor | None:
    context = problem.context
    if context is None or len(rows) == len(context) == 1:
        return context
    return context[to_device(np.array(rows, np.int64), problem.y)]
