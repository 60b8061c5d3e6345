"""One run of the general loop, and the restarts that a sample gets if that run fails."""

import numpy as np
from torch import Tensor

from torch_mfn.layers.differentiation import irregular
from torch_mfn.newton.bounds import Bounds
from torch_mfn.newton.loop import iterate
from torch_mfn.newton.problem import Problem
from torch_mfn.newton.progress import Progress
from torch_mfn.newton.solution import Solution, Status
from torch_mfn.newton.stopping.convergence import ConvergenceTest
from torch_mfn.newton.stopping.criteria import Tolerances
from torch_mfn.newton.vectors import to_device

# How far a start that allows no step is moved, relative to itself, in one try after another.
MOVES = (1e-2, -1e-2, 0.9, -0.9, 4, -4)
_STUCK = (Status.SINGULAR, Status.NON_FINITE, Status.STALLED, Status.AT_BOUND)


class RestartedSolve:
    """Runs the loop on a problem as often as its samples need, and keeps one record of it all.

    Attributes:
        start: The points from which the samples began.
        progress: That record, in which `limit` bounds the cost of each sample over all its runs.
        finite: Whether each sample's target and start are finite. The others are never run.
    """

    def __init__(
        self, problem: Problem, start: Tensor, tolerances: Tolerances, progress: Progress
    ) -> None:
        self.problem = problem
        self.start = start
        self.progress = progress
        self.test = ConvergenceTest(problem, tolerances, self.progress)
        self.finite = self.test.finite
        # Whether a sample's latest run ended where it began.
        self.unmoved = np.zeros(len(start), bool)

    def run(self) -> None:
        """Make the first run, on the samples that have not converged already."""
        self.progress.status[~self.finite] = Status.NON_FINITE
        left = self.finite & (self.progress.status != Status.CONVERGED)
        if left.any():
            self._iterate(np.flatnonzero(left), False)

    def _iterate(self, samples: np.ndarray, scaled: bool) -> None:
        steps = self.progress.state["steps"][samples]
        iterate(self.test, samples, scaled)
        self.unmoved[samples] = self.progress.state["steps"][samples] == steps

    def failed(self, *statuses: Status) -> np.ndarray:
        """Return which samples have one of these statuses, and may still be worked on."""
        left = ~self.progress.exhausted(np.arange(len(self.finite)))
        return np.isin(self.progress.status, statuses) & self.finite & left

    def restart(self, chosen: np.ndarray, start: Tensor, scaled: bool = False) -> None:
        """Run the chosen samples again, each from its row of `start`. The jump counts as a step.

        A sample that fails again keeps whichever failure has the smaller residual.
        """
        samples = np.flatnonzero(chosen)
        if not len(samples):
            return
        progress = self.progress
        rows = to_device(samples, start)
        x = progress.x[rows]
        before = progress.state[samples]
        met = self.test.equations_met[samples]
        progress.state["steps"][samples] += 1
        progress.move(samples, start[rows], np.full(len(samples), np.nan))
        self._iterate(samples, scaled)
        after = progress.state[samples]
        better = after["residual_norm"] < 0.99 * np.nan_to_num(before["residual_norm"], nan=np.inf)
        worse = ~better & (after["status"] != Status.CONVERGED)
        lasting = ["steps", "evaluations"]
        before[lasting] = after[lasting]
        progress.state[samples[worse]] = before[worse]
        self.test.equations_met[samples[worse]] = met[worse]
        progress.x[rows] = x.where(to_device(worse, x)[:, None], progress.x[rows])

    def recover(self) -> None:
        """Move off starts that allow no step, and then try scaled norms from the start."""
        origin = self.start
        for move in MOVES:
            # Newton's method never leaves the real axis, so a complex start gets one move anyway.
            off_axis = origin.is_complex() and move == MOVES[0]
            chosen = self.failed(*_STUCK) & (self.unmoved | off_axis)
            if chosen.any():
                moved = _moved(origin, move, self.problem.bounds)
                self.restart(chosen, moved)
                useful = to_device(chosen & ~self.unmoved, moved)
                self.start = moved.where(useful[:, None], self.start)
        chosen = self.failed(*_STUCK, Status.PRECISION_LIMIT) & ~self.test.equations_met
        if self.start.shape[1] > 1 and chosen.any():
            self.restart(chosen, self.start, scaled=True)
            # Rounding in one unknown is not the cause if some equation is far from met.
            chosen &= (self.progress.status == Status.PRECISION_LIMIT) & ~self.test.equations_met
            self.progress.status[chosen] = Status.STALLED

    def solution(self) -> Solution:
        """Return the solution as it stands."""
        return self.progress.solution()


def _moved(x: Tensor, move: float, bounds: Bounds | None) -> Tensor:
    """Move each unknown unevenly, in proportion to its size, or if it is zero to the largest."""
    largest = x.abs().amax(-1, keepdim=True)
    step = move * x.abs().where(x != 0, largest.where(largest > 0, 1)) * irregular(x[0]) / 3
    if bounds is None:
        return x + step
    # From a bound the only way is inwards, and no further than the middle.
    half = (bounds.high - bounds.low) / 2
    step = step.where(bounds.free_part(x, step) != 0, -step).clamp(-half, half)
    return bounds.advance(x, step)
