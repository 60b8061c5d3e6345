"""The solve of one sample: the iteration from each start in turn, and continuation if all stall."""

import math
from collections.abc import Iterable

import numpy as np

from torch_mfn.solvers.solution import Status

from .anderson import Iteration
from .continuation import march
from .guide import Guide
from .jacobians import Matrix
from .sample import OutOfEvaluations, Point, Sample
from .sizes import norm
from .sources import Sources
from .surrogates import SurrogateJacobian
from .tasks import Task


class Solve:
    """Takes a sample to its solution, or to its best point and the reason why that is none.

    Attributes:
        iteration: The latest run, once a start has had a finite residual.
    """

    def __init__(self, sample: Sample, sources: Sources) -> None:
        self.sample = sample
        self.sources = sources
        self.iteration: Iteration | None = None

    @property
    def guide(self) -> Guide | None:
        return self.iteration.guide if self.iteration else None

    def run(self, starts: Iterable[tuple[str, np.ndarray]], guides: list[Guide]) -> Task[None]:
        """Solve from these named starts. A first guide, if there is one, is taken from the list."""
        sample = self.sample
        try:
            sample.status = yield from self._from_starts(starts, guides)
        except OutOfEvaluations:
            sample.status = Status.STEP_LIMIT if self.iteration else Status.NON_FINITE
        jacobian = self.guide and self.guide.jacobian
        sample.source = jacobian.source if jacobian else ""
        if sample.status == Status.CONVERGED:
            return
        sample.return_to_best()
        if isinstance(jacobian, Matrix):
            # A surrogate is not the cause of a failure that the true slopes have met too.
            sample.slope_error = math.nan
        if sample.status == Status.STALLED and not sample.noise_level > 0:
            if sample.is_on_a_bound():
                sample.status = Status.AT_BOUND
            elif isinstance(jacobian, Matrix) and jacobian.empty_row() >= 0:
                sample.status = Status.SINGULAR
                sample.singular_row = jacobian.empty_row()

    def _from_starts(
        self, starts: Iterable[tuple[str, np.ndarray]], guides: list[Guide]
    ) -> Task[Status]:
        sample = self.sample
        origin = None
        waiting = iter(starts)
        found: list[tuple[float, str, np.ndarray, np.ndarray]] = []
        while True:
            # A prediction that is worse than no start at all is compared with the next.
            while not found or (found[0][0] > sample.reference and "x0" not in found[-1][1]):
                if (offer := next(waiting, None)) is None:
                    break
                x = sample.inside(offer[1])
                residual = yield from sample.try_point(x)
                if norm(residual) < math.inf:
                    found.append((norm(residual), offer[0], x, residual))
                if not sample.reference:
                    break
            if not found and offer is None:
                break
            if not found:
                continue
            found.sort(key=lambda start: start[0])
            _, name, x, residual = found.pop(0)
            origin = sample.origin = Point(x, residual)
            sample.start = name
            sample.move(x, residual)
            if not sample.y.any():
                sample.reference = max(sample.reference, sample.size)
            self.iteration = Iteration(
                sample, self.sources, guides.pop() if guides else self._lasting()
            )
            status = yield from self.iteration.run()
            if status != Status.STALLED or sample.noise_level > 0:
                return status
        if origin is None:
            return Status.NON_FINITE

        for direction in (0, 1, -1):
            sample.move(*origin)
            while (yield from march(sample, self.sources, direction)):
                self.iteration = Iteration(sample, self.sources, None)
                status = yield from self.iteration.run()
                if status != Status.STALLED or sample.noise_level > 0:
                    return status
        return Status.STALLED

    def _lasting(self) -> Guide | None:
        """Return the guide for another start: only a surrogate holds everywhere."""
        guide = self.guide
        if guide and isinstance(guide.jacobian, SurrogateJacobian):
            return Guide(guide.jacobian, guide.secants.emptied())
        return None
