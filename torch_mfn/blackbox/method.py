"""The solve of one sample: the iteration from each start in turn, and continuation if all stall."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from torch_mfn.newton.solution import AT_A_FOLD, POOR_GUIDE, Status

from .anderson import Iteration
from .jacobians import Matrix
from .learner import Learner
from .local_model import LocalModel
from .pseudo_transient import march
from .sample import OutOfEvaluations, Point, Sample
from .sizes import norm
from .sources import Sources
from .surrogates import SurrogateJacobian
from .tasks import Task

# Just past a fold, the least residual is below this fraction of the target.
_CLOSE = 0.1


class Solve:
    """Takes a sample to its solution, or to its best point and the reason why that is none.

    Attributes:
        iteration: The latest run, once a start has had a finite residual.
        cut: The part of Newton's step that was trusted where a run stalled at the best point.
    """

    def __init__(self, sample: Sample, sources: Sources, learner: Learner) -> None:
        self.sample = sample
        self.sources = sources
        self.learner = learner
        self.iteration: Iteration | None = None
        self.cut = 1.0

    @property
    def model(self) -> LocalModel | None:
        return self.iteration.model if self.iteration else None

    @property
    def is_at_a_fold(self) -> bool:
        """Whether it has stalled close to the target, where the Jacobian is nearly singular."""
        return self.cut < AT_A_FOLD and self.sample.best_size < _CLOSE * self.sample.reference

    def run(self, starts: Iterable[tuple[str, np.ndarray]], models: list[LocalModel]) -> Task[None]:
        """Solve from these named starts. A first model, if there is one, is taken from the list."""
        sample = self.sample
        try:
            sample.status = yield from self._from_starts(starts, models)
        except OutOfEvaluations:
            sample.status = Status.STEP_LIMIT if self.iteration else Status.NON_FINITE
        jacobian = self.model and self.model.jacobian
        sample.source = jacobian.source if jacobian else ""
        if sample.status == Status.CONVERGED:
            return
        sample.return_to_best()
        sample.step_length = min(sample.step_length, self.cut)
        if isinstance(jacobian, Matrix) and sample.slope_error >= POOR_GUIDE:
            # A surrogate is not the cause of a failure that the true slopes have met too.
            sample.slope_error = math.nan
        if sample.status == Status.STALLED and not sample.noise_level > 0:
            if sample.is_on_a_bound():
                sample.status = Status.AT_BOUND
            elif isinstance(jacobian, Matrix) and jacobian.empty_row() >= 0:
                sample.status = Status.SINGULAR
                sample.singular_row = jacobian.empty_row()

    def is_contradicted_by(self, residual: np.ndarray) -> bool:
        """Return whether another residual at the last point would have given another status."""
        sample = self.sample
        if sample.status != Status.CONVERGED:
            change = norm(residual - sample.residual)
            return norm(residual) < math.inf and not change <= 1e-3 * sample.size
        assert self.iteration is not None
        return self.iteration.verdict.is_contradicted_by(residual)

    def _from_starts(
        self, starts: Iterable[tuple[str, np.ndarray]], models: list[LocalModel]
    ) -> Task[Status]:
        sample = self.sample
        origin = None
        inertias: tuple[bool, ...] = (False, True)
        waiting = iter(starts)
        evaluated: list[tuple[str, Point]] = []
        while start := (yield from self._next_start(waiting, evaluated)):
            sample.start, origin = start
            sample.origin = origin
            sample.move(*origin)
            if not (sample.y.any() or sample.is_fixed_point):
                sample.reference = max(sample.reference, sample.size)
            status = yield from self._iterate(models)
            if status is not None:
                return status
            models += self._lasting()
            if self.is_at_a_fold and self.sources.kept:
                # The branch of the earlier solutions has ended. Only the flow leads to another.
                inertias = (True,)
                break
        if origin is None:
            return Status.NON_FINITE

        for has_inertia in inertias:
            sample.move(*origin)
            while (yield from march(sample, self.sources, has_inertia)):
                status = yield from self._iterate([])
                if status is not None:
                    return status
        return Status.STALLED

    def _next_start(
        self, waiting: Iterator[tuple[str, np.ndarray]], evaluated: list[tuple[str, Point]]
    ) -> Task[tuple[str, Point] | None]:
        """Take the best of the evaluated starts, after evaluating as many more as are needed."""
        sample = self.sample

        def is_poor() -> bool:
            """A prediction that is worse than no start at all is compared with the next."""
            is_prediction = "x0" not in evaluated[-1][0]
            return is_prediction and norm(evaluated[0][1].residual) > sample.reference > 0

        while (not evaluated or is_poor()) and (offer := next(waiting, None)):
            x = sample.inside(offer[1])
            residual = yield from sample.try_point(x)
            if norm(residual) < math.inf:
                evaluated.append((offer[0], Point(x, residual)))
        evaluated.sort(key=lambda start: norm(start[1].residual))
        return evaluated.pop(0) if evaluated else None

    def _iterate(self, models: list[LocalModel]) -> Task[Status | None]:
        """Run from the present point, and return the status unless another start may do better."""
        model = models.pop() if models else None
        self.iteration = Iteration(self.sample, self.sources, self.learner, model)
        status = yield from self.iteration.run()
        if self.iteration.crawls and self.sample.size < 1.1 * self.sample.best_size:
            self.cut = min(self.cut, self.iteration.region.fraction, self.sample.step_length)
        return None if status == Status.STALLED and not self.sample.noise_level > 0 else status

    def _lasting(self) -> list[LocalModel]:
        """Return any model that serves another start. Only a surrogate holds everywhere."""
        model = self.model
        if model and isinstance(model.jacobian, SurrogateJacobian):
            return [LocalModel(model.jacobian, model.secants.emptied())]
        return []
