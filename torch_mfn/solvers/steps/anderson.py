r"""Steps on a black box F, from a surrogate S and the calls so far.

This is Anderson acceleration with two changes. It mixes the discrepancy F - S and not F, so the
curvature that S knows is no error in an old secant. And it preconditions all secants anew with the
Jacobian J of S at the current point x. With the columns

.. math:: s_i = x_i - x, \qquad p_i = s_i + J^{-1} ((F - S)(x_i) - (F - S)(x)),

it finds the mix :math:`\gamma` that makes :math:`g = J^{-1} (F(x) - y) + P \gamma` least, and steps
by :math:`\sum \gamma_i s_i - g`. A secant's error grows with the square of its length, and the
least-squares problem is told so, which lets distant points fade instead of misleading.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from torch_mfn.layers.differentiation import irregular
from torch_mfn.solvers.iteration.convergence import ConvergenceTest
from torch_mfn.solvers.iteration.criteria import Candidates
from torch_mfn.solvers.iteration.linearization import Linearization
from torch_mfn.solvers.iteration.loop import Outcome
from torch_mfn.solvers.iteration.progress import RUNNING
from torch_mfn.solvers.problem import Problem
from torch_mfn.solvers.solution import Status
from torch_mfn.solvers.vectors import norms, to_device, to_host

# The secants that are kept, unless there are so few unknowns that fewer will do.
_MEMORY = 64
# The error of a secant as long as x, relative to its length.
_CURVATURE = 0.3
# Steps of iterative refinement for the least-squares problem.
_REFINEMENTS = 1
# After so many evaluations in a row that fail to beat its best by a hundredth, a sample is taken to
# be at the noise of F, and after so many more it stalls.
_STAGNATION, _PATIENCE = 3, 30
# F may be this many times flatter than the surrogate before the convergence test is told.
_SLACK = 4
# The evaluations over which the rate of convergence is judged, and the first steps' number, from
# which the surrogate's slopes are.
_WINDOW, _FIRST_STEPS = 20, 8
# The true Jacobian would guide no better than slopes with a smaller error than this, or than the
# secants themselves if there are only so many unknowns.
GOOD_SLOPES, FEW_UNKNOWNS = 0.3, 12


@dataclass
class _State:
    """Each sample is a row of every tensor.

    Attributes:
        x: The current point.
        residual: F - y there.
        discrepancy: F - S there.
        points: The other points that were tried, latest first. NaN marks one that is of no use.
        residuals: F - y at those.
        discrepancies: F - S at those.
        trial: The next point to try.
        radius: The greatest length of a step.
        fraction: How much of the full step to `trial` the radius let through.
        weights: The reciprocals of the unknowns' scales, or ones.
        row_weights: The reciprocals of the equations' scales, or ones.
        best: The least weighted residual so far.
        idle: The evaluations since that last fell.
        probed: Whether it has had its one probe.
    """

    x: Tensor
    residual: Tensor
    discrepancy: Tensor
    points: Tensor
    residuals: Tensor
    discrepancies: Tensor
    trial: Tensor
    radius: Tensor
    fraction: Tensor
    weights: Tensor
    row_weights: Tensor
    best: Tensor
    idle: Tensor
    probed: Tensor

    def take(self, rows: Tensor) -> "_State":
        return _State(*(getattr(self, field.name)[rows] for field in fields(self)))


class Anderson:
    """Anderson acceleration (1965) on F - S, within a trust radius. It is a `Method`.

    Every running sample is in every trial. `refresh_cost` says what the true Jacobian would cost,
    given the evaluations that are left. A sample that is better off with that stalls early.
    """

    def __init__(
        self, test: ConvergenceTest, scaled: bool,
        refresh_cost: Callable[[int], int] | None = None,
    ) -> None:  # fmt: skip
        self.refresh_cost, self.trials = refresh_cost, 0
        self.least: deque[np.ndarray] = deque(maxlen=_WINDOW + 1)
        self.test, self.progress, self.problem = test, test.progress, test.problem
        start, count = self.progress.x, len(self.progress.x)
        self.samples, self.scaled = np.arange(count), np.full(count, scaled)
        # Whether a sample's residual has stopped falling.
        self.resting = np.zeros(count, bool)
        self.jacobian: Linearization | None = None
        self.earlier_errors = self.progress.state["slope_error"].copy()
        none, ones = start.new_empty(count, 0, start.shape[1]), torch.ones_like(start.real)
        # Until the residual is finite somewhere, trials back off towards the model's own guess.
        self.state = _State(
            self.problem.start(None), torch.full_like(start, torch.nan), torch.zeros_like(start),
            none, none, none, start.clone(), ones[:, 0] * torch.inf, ones[:, 0], ones, ones,
            ones[:, 0] * torch.inf, 0 * ones[:, 0], ones[:, 0] == 0,
        )  # fmt: skip

    def propose(self, running: np.ndarray) -> tuple[np.ndarray, Problem, Tensor]:
        if len(running) < len(self.samples):
            kept = to_device(np.flatnonzero(np.isin(self.samples, running)), self.state.x)
            self.samples, self.problem = running, self.problem.take(kept)
            self.state = self.state.take(kept)
            self.jacobian = self.jacobian and self.jacobian.take(kept)
        return self.samples, self.problem, self.state.trial

    def update(self, trial: Tensor, residual: Tensor) -> Outcome:
        state, surrogate = self.state, self.problem._replace(function=None)
        fraction, size = state.fraction, norms(residual)[0].nan_to_num(torch.inf, torch.inf)
        previous = state.residual
        accept = self._record(trial, residual, residual - surrogate.residual(trial))
        self.jacobian = jacobian = Linearization.of(surrogate.linearize(state.x)[1], state.x)
        scaled = self.scaled[self.samples]
        if scaled.any():
            self._weigh(jacobian, to_device(scaled, trial)[:, None])
        step, slope_error = self._step(jacobian)
        self._aim(step, trial)
        self.trials += 1

        started, usable = state.residual.isfinite().all(-1), step.isfinite().all(-1)
        unmoved = (state.trial == state.x).all(-1)
        numbers = size, fraction, *norms(previous, state.residual), state.idle, slope_error
        found = to_host(torch.stack([*numbers, accept, started, usable, unmoved]))
        size, fraction, before, present, idle, slope_error = found[:6]
        accept, started, usable, unmoved = found[6:] > 0
        self.progress.log(self.samples, size)
        self.resting[self.samples] = ~(present < 0.5 * before)
        near = self.test.may_pass(self.samples, present) & started
        stagnant, candidates = started & ((idle >= _STAGNATION) | unmoved), None
        # A sample that is stuck far from its target is looked at twice, in case rounding did it.
        stuck = stagnant & (np.isin(idle, (_STAGNATION, _PATIENCE)) | unmoved)
        if (chosen := near | stuck).any():
            candidates = self._candidates(chosen, stagnant, step)
            probing = self._probe(candidates, chosen, usable & (near | unmoved), step)
            if unmoved.any():
                unmoved &= ~to_host(probing)

        slow = self._is_slow(present) & ~near & ~(slope_error < GOOD_SLOPES)
        noted, least = slow | (self.trials <= _FIRST_STEPS), self.earlier_errors[self.samples]
        self.progress.state["slope_error"][self.samples[noted]] = np.fmin(least, slope_error)[noted]
        at_noise = self.test.tolerances.is_noise(present, self.test.target[self.samples])
        patience = np.where(at_noise & ~near, _STAGNATION, _PATIENCE)
        failure = np.where(unmoved | (idle >= patience) | slow, Status.STALLED, RUNNING)
        failure[(failure != RUNNING) & ~(usable & started)] = Status.NON_FINITE
        failure[~started & self.progress.exhausted(self.samples)] = Status.NON_FINITE
        least = np.nan_to_num(self.progress.state["residual_norm"][self.samples], nan=np.inf)
        accepted = np.where(scaled, accept, size < least)
        return Outcome(accepted, size, jacobian, candidates, fraction, failure)

    def refused(self, samples: np.ndarray) -> None:
        """A residual that is small in norm, has stopped falling and is refused hides some parts."""
        self.scaled[samples] |= self.test.in_norm[samples] & self.resting[samples]

    @np.errstate(all="ignore")
    def _is_slow(self, present: np.ndarray) -> np.ndarray:
        """Return which samples, at their recent rate, would cost far more than a true Jacobian."""
        least = self.least[-1].copy() if self.least else np.full(len(self.scaled), np.inf)
        least[self.samples] = now = np.fmin(least[self.samples], present)
        self.least.append(least)
        slow = np.zeros(len(now), bool)
        few = self.state.x.shape[1] <= FEW_UNKNOWNS
        if self.refresh_cost is None or len(self.least) <= _WINDOW or few:
            return slow
        target = self.test.target[self.samples]
        goal = self.test.atol[self.samples] + self.test.tolerances.norm * target
        needed = _WINDOW * np.log(now / goal) / np.log(self.least[0][self.samples] / now)
        left = self.progress.limit - self.progress.state["evaluations"][self.samples]
        for i in np.flatnonzero((needed > 2 * _WINDOW) & (goal > 0)):
            # With no Jacobian to be had, only Krylov steps are left, which are seldom faster.
            cost = self.refresh_cost(int(left[i]))
            slow[i] = needed[i] > (cost + 2 * _WINDOW if cost else 8 * left[i])
        return slow & (left > _WINDOW)

    def _record(self, trial: Tensor, residual: Tensor, discrepancy: Tensor) -> Tensor:
        """Accept the trial if it improves on the current point, and keep the other as a secant."""
        state = self.state
        started, finite = state.residual.isfinite().all(-1), discrepancy.isfinite().all(-1)
        both = torch.stack([state.residual, residual])
        errors = both if self.jacobian is None else self.jacobian.solve(both)
        old, new, old_error, new_error, length = norms(
            *(state.row_weights * both),
            *(state.weights * errors),
            state.weights * (trial - state.x),
        )
        accept = finite & (~started | (new < old) | (new_error < old_error))
        # The worse a trial turned out, the further the next one falls back.
        shrink = (4 * old_error / new_error).clamp(0.1, 0.5).nan_to_num(0.5)
        shorter = length * shrink.where(finite, 0.25)
        radius = state.radius.maximum(2 * length).where(accept, shorter)
        state.radius = radius.where(started, torch.inf)
        state.idle = (state.idle + 1) * ~(new < 0.99 * state.best)
        state.best = state.best.fmin(new)

        memory, usable = min(_MEMORY, 4 * trial.shape[1]), (started & finite)[:, None]

        def swapped(current: Tensor, tried: Tensor, history: Tensor) -> tuple[Tensor, Tensor]:
            other = current.where(accept[:, None], tried).where(usable, torch.nan)
            history = torch.cat([other[:, None], history[:, : memory - 1]], 1)
            return tried.where(accept[:, None], current), history

        state.x, state.points = swapped(state.x, trial, state.points)
        state.residual, state.residuals = swapped(state.residual, residual, state.residuals)
        state.discrepancy, state.discrepancies = swapped(
            state.discrepancy, discrepancy, state.discrepancies
        )
        return accept

    def _weigh(self, jacobian: Linearization, scaled: Tensor) -> None:
        """Renew the scales, and with them the lengths and the errors that they measure."""
        state = self.state
        scale, terms = self.test.scale(self.samples, state.x, jacobian)
        scale = scale + jacobian.solve(state.residual).abs()
        weights, row_weights = (
            size.reciprocal().nan_to_num(0, 0).where(scaled, 1)
            for size in (scale, terms + state.residual.abs())
        )
        old, new = norms(state.row_weights * state.residual, row_weights * state.residual)
        state.best = (state.best * (new / old)).nan_to_num(torch.inf, torch.inf)
        first = scaled[:, 0] & (state.weights == 1).all(-1)
        state.radius, state.idle = state.radius.where(~first, torch.inf), state.idle * ~first
        state.weights, state.row_weights = weights, row_weights

    def _step(self, jacobian: Linearization) -> tuple[Tensor, Tensor]:
        """Return the step of the module's docstring, and J's median error along the secants."""
        state, weights = self.state, self.state.weights[:, None]
        changes = state.discrepancies - state.discrepancy[:, None]
        sides = torch.cat([state.residual[:, None], changes], 1)
        solved = jacobian.solve(sides.transpose(0, 1)).transpose(0, 1)
        error, secants = solved[:, 0], state.points - state.x[:, None]

        lengths = norms(weights * secants)[0]
        size = norms(state.weights * state.x, state.weights * error).amax(0)[:, None]
        responses = secants + solved[:, 1:]
        slope_error = (norms(weights * solved[:, 1:])[0] / lengths).nanmedian(1).values
        # Columns of length 1 cannot overflow, however far F has blown up along a secant.
        column = norms(weights * responses)[0]
        rounding = max(16 * self.test.tolerances.eps, self.test.tolerances.precision)
        doubt = _CURVATURE * lengths / size + rounding * size / column
        usable = doubt.isfinite() & column.isfinite() & (lengths > 0)
        responses, directions = (
            (part / column[..., None]).where(usable[..., None], 0) for part in (responses, secants)
        )
        mix = _least_squares(
            (weights * responses).mT, doubt.where(usable, 1), -state.weights * error
        )
        return (mix * (directions - responses)).sum(1) - error, slope_error

    def _aim(self, step: Tensor, last: Tensor) -> None:
        """Set the next trial. Where there is no step, it lies halfway back from the last one."""
        state, bounds = self.state, self.problem.bounds
        step = step if bounds is None else bounds.free_part(state.x, step)
        state.fraction = (state.radius / norms(state.weights * step)[0]).nan_to_num(1).clamp(max=1)
        step = state.fraction[:, None] * step
        trial = state.x + step if bounds is None else bounds.advance(state.x, step)
        state.trial = trial.where(trial.isfinite().all(-1, keepdim=True), (state.x + last) / 2)

    def _candidates(self, chosen: np.ndarray, stagnant: np.ndarray, step: Tensor) -> Candidates:
        """The error of a point is unknown, and so infinite, until F has shown its own slopes."""
        assert self.jacobian is not None
        rows = to_device(np.flatnonzero(chosen), step)
        state, jacobian = self.state.take(rows), self.jacobian.take(rows)
        gain = _gain(state, jacobian, self.problem.y[rows])
        jacobian = jacobian._replace(gain=gain.nan_to_num(1))
        correction = jacobian.solve(state.residual).abs().maximum(step[rows].abs())
        correction = correction.where(state.residual.any(-1, True), 0)
        correction = correction.masked_fill(gain.isnan().any(-1, True), torch.inf)
        candidates = Candidates.of(
            self.samples[chosen], state.x, state.residual, correction, jacobian
        )
        return candidates._replace(at_rounding=stagnant[chosen])

    def _probe(
        self, candidates: Candidates, chosen: np.ndarray, near: np.ndarray, step: Tensor
    ) -> Tensor:
        """Where steps are too short to show the slopes, make the next trial one that is not."""
        state, eps = self.state, self.test.tolerances.precision
        probing = torch.zeros_like(state.probed)
        probing[to_device(np.flatnonzero(chosen), step)] = candidates.correction.isinf().all(-1)
        # A sample that has just started will show them by its first step, if that has a length.
        fresh = (step.abs() > 64 * eps * state.x.abs()).any(-1) & (state.points.shape[1] == 1)
        probing &= to_device(near, step) & ~state.probed & ~fresh
        state.probed = state.probed | probing
        probe = self.problem.project(state.x + eps**0.5 * state.x * irregular(state.x[0]))
        state.trial = probe.where(probing[:, None], state.trial)
        return probing


def _least_squares(columns: Tensor, penalties: Tensor, b: Tensor) -> Tensor:
    """Return the `(samples, k, 1)` mix g that makes |columns g - b|^2 + |penalties g|^2 least.

    The columns have length 1 or 0. A batched QR is slow on a GPU, so this factorises the normal
    equations. A shift keeps those definite, and iterative refinement takes most of it out again.
    """
    eps, count = torch.finfo(columns.dtype).eps, columns.shape[-1]
    squares, b = penalties.clamp(max=1 / eps).square()[..., None], b[..., None]
    gram = columns.mH @ columns
    gram.diagonal(0, -2, -1).add_(squares[..., 0] + 8 * count * eps)
    lower, mix = torch.linalg.cholesky_ex(gram).L, columns.new_zeros(squares.shape)
    for _ in range(_REFINEMENTS + 1):
        gradient = columns.mH @ (b - columns @ mix) - squares * mix
        half = torch.linalg.solve_triangular(lower, gradient, upper=False)
        mix = mix + torch.linalg.solve_triangular(lower.mH, half, upper=True)
    return mix


def _gain(state: _State, jacobian: Linearization, y: Tensor) -> Tensor:
    """For each equation, how much of the surrogate's slope F is known to have: at most 1, or NaN.

    A surrogate that is too steep would make both the terms look large and the correction small.
    """
    limits, residual = torch.finfo(y.dtype), state.residual
    predicted = jacobian.multiply((state.points - state.x[:, None]).transpose(0, 1)).abs()
    found = (state.residuals - residual[:, None]).transpose(0, 1).abs()
    noise = limits.eps * (jacobian.terms(state.x) + y.abs())
    # Old secants are long, so it looks back only until two have stood out from rounding.
    clear = (predicted > 8 * noise) & (found > 0)
    recent = clear.cumsum(0) - clear.long() < 2
    gain = (_SLACK * found / (predicted + noise)).nan_to_num(0).where(recent, 0).amax(0)
    # An equation that is met to rounding, or in which F is the surrogate, needs no measurement.
    rounding = 16 * limits.eps * y.abs()
    agrees = state.discrepancy.abs() <= rounding + residual.abs() / 1024
    unmeasured = torch.where(agrees | (residual.abs() <= rounding), 1, torch.nan).to(gain)
    return gain.clamp(limits.tiny, 1).where(clear.any(0) | (gain >= 0.1), unmeasured)
