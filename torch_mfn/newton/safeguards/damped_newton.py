"""Damped Newton steps on a model, with its factors reused while they serve.

This module moves the vectors. `damping.py` makes the decisions, by Deuflhard's method.

A norm that ignores units has nothing to go by where an unknown starts at zero, and the user's units
are usually a fair guide. So steps are measured in them until they hide something.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mfn.newton.linearization import Linearization
from torch_mfn.newton.problem import Problem
from torch_mfn.newton.stopping.convergence import ConvergenceTest
from torch_mfn.newton.stopping.criteria import Candidates
from torch_mfn.newton.vectors import norms, to_device, to_host

from .damping import Damping, Decision, Trial


class Outcome(NamedTuple):
    """What the method makes of one trial. Each array has an entry for each sample of the trial.

    Attributes:
        accepted: Whether the trial point becomes the present one.
        residual_norm: The 2-norm of the residual at the trial point.
        jacobian: The one in use, in which a failure looks for a zero pivot.
        candidates: The points that are worth a convergence test, if any.
        step_length: The fraction of the full step that led to the trial point.
        failure: The status with which the sample ends unless it has converged, or `RUNNING`.
        polish: Whether the step was within the tolerance, and so does not count if it is the last.
    """

    accepted: np.ndarray
    residual_norm: np.ndarray
    jacobian: Linearization
    candidates: Candidates | None
    step_length: np.ndarray
    failure: np.ndarray
    polish: np.ndarray


class DampedNewton:
    """Linearises all running samples, and then makes trials with those factors.

    A sample leaves the group when it needs new factors, and gets them once the group is empty.
    Steps are measured in the 2-norm until that is `refused`, or if they are `scaled` with each
    unknown divided by its own scale from the start.
    """

    # For the samples of the present group.
    jacobian: Linearization
    x: Tensor
    residual: Tensor
    correction: Tensor

    def __init__(self, test: ConvergenceTest, scaled: bool) -> None:
        self.test = test
        self.progress = test.progress
        whole = test.problem
        self.damping = Damping(test.target, test.atol, test.tolerances)
        self.damping.rescale(np.flatnonzero(np.full(len(whole.y), scaled)))
        self.previous = self.progress.x.clone()
        # Whether a sample has had a correction that was small in norm, and whether a refusal of the
        # present one would show that the norm hides something.
        self.was_final, self.hiding = np.zeros((2, len(whole.y)), bool)
        self.samples = np.zeros(0, np.int64)
        self.stay = np.zeros(0, bool)

    def propose(self, running: np.ndarray) -> tuple[np.ndarray, Problem, Tensor]:
        """Choose some of the running samples, and return them, their equations and their trials."""
        stay = self.stay & np.isin(self.samples, running)
        if not stay.any():
            self._linearize(running)
        elif not stay.all():
            self._keep(stay)
        self.x = x = self.progress.x.index_select(0, self.rows)
        bounds = self.problem.bounds
        step = self.correction
        full = self.sizes[2]
        if bounds is not None:
            step = bounds.free_part(x, step)
            full = self._norms(step)[0]
        length, most = to_device(self.damping.limits(self.samples), x)
        self.fraction = torch.minimum(length / full, most).nan_to_num_(1, 0)
        step = (self.fraction[:, None] * step).nan_to_num_(0, 0, 0)
        return self.samples, self.problem, x + step if bounds is None else bounds.advance(x, step)

    def _linearize(self, samples: np.ndarray) -> None:
        if len(self.samples):
            # Factors take most of the memory, so the old ones go before the new ones are made.
            del self.jacobian, self.residual, self.correction, self.x
        self.samples = samples
        self.rows = to_device(samples, self.progress.x)
        x = self.progress.x[self.rows]
        self.problem = self.test.problem.take(self.rows)
        self.residual, self.jacobian = self.progress.linearize(self.problem, samples, x)
        self.correction = self._correction(self.residual)
        self.damping.state["fresh"][samples] = True
        self.weights: Tensor | None = None
        scaled = self.damping.state["scaled"][samples]
        if scaled.any():
            scale = self.test.scale(samples, x, self.jacobian)[0] + self.correction.abs()
            weights = scale.reciprocal().nan_to_num(0, 0)
            self.weights = weights.where(to_device(scaled, x)[:, None], 1)
        self.sizes = self._sizes(x, self.residual, self.correction)

    def _correction(self, residual: Tensor) -> Tensor:
        """Return the Newton correction under the present factors.

        Partial pivoting depends on the units of the equations, and may lose every digit to them.
        Where a scaled sample shows that, a step of iterative refinement undoes it (Skeel, 1980).
        """
        jacobian = self.jacobian
        correction = jacobian.solve(-residual)
        scaled = self.damping.state["scaled"][self.samples]
        if not scaled.any():
            return correction
        allowed = self.test.tolerances.eps**0.5 * (jacobian.terms(correction) + residual.abs())
        missed = jacobian.multiply(correction) + residual
        is_inexact = to_device(scaled, missed) & (missed.abs() > allowed).any(-1)
        return correction - jacobian.solve(missed).where(is_inexact[:, None], 0)

    def _keep(self, chosen: np.ndarray) -> None:
        kept = to_device(np.flatnonzero(chosen), self.rows)
        self.samples = self.samples[chosen]
        self.rows = self.rows[kept]
        self.problem = self.problem.take(kept)
        self.jacobian = self.jacobian.take(kept)
        self.residual = self.residual[kept]
        self.correction = self.correction[kept]
        self.weights = None if self.weights is None else self.weights[kept]
        self.sizes = self.sizes[:, kept]

    def _norms(self, *vectors: Tensor) -> Tensor:
        return norms(*(v if self.weights is None else self.weights * v for v in vectors))

    def _sizes(self, x: Tensor, residual: Tensor, *corrections: Tensor) -> Tensor:
        """Return the norms of these vectors, of which only the residual's is never scaled."""
        if self.weights is None:
            return norms(x, residual, *corrections)
        return norms(self.weights * x, residual, *(self.weights * v for v in corrections))

    def update(self, trial: Tensor, residual: Tensor) -> Outcome:
        """Learn from the residual at the points that were proposed last."""
        x = self.x
        samples = self.samples
        fraction = self.fraction
        correction = self._correction(residual)
        if self.problem.bounds is None:
            deviation = torch.addcmul(correction, fraction[:, None] - 1, self.correction)
            lengths = torch.stack([fraction, 1 - fraction]).abs() * self.sizes[2]
        else:
            predicted = self.correction - (trial - x)
            deviation = correction - predicted
            lengths = self._norms(trial - x, predicted)
        sizes = self._sizes(trial, residual, correction, deviation)
        measured = Trial(*to_host(torch.cat([fraction[None], self.sizes, sizes, lengths])))
        self.progress.measure(samples, measured.residual)
        decision = self.damping.decide(samples, measured, self.progress.exhausted(samples))

        old_residual = self.residual
        if decision.accept.any():
            accept = to_device(decision.accept, x)[:, None]
            kept = x if decision.accept.all() else x.where(accept, self.previous[self.rows])
            self.previous.index_copy_(0, self.rows, kept)
            self.sizes = sizes[:3].where(accept.mT, self.sizes)
            pairs = (trial, x), (residual, self.residual), (correction, self.correction)
            x, self.residual, self.correction = (
                new if decision.accept.all() else new.where(accept, old) for new, old in pairs
            )
            self.x = x
        if decision.retreat.any():
            back = to_device(samples[decision.retreat], x)
            self.progress.x[back] = (self.progress.x[back] + self.previous[back]) / 2
        self.stay = decision.stay
        candidates = None
        if decision.candidate.any():
            candidates = self._candidates(decision, measured, x, old_residual, residual)
        return Outcome(
            accepted=decision.accept,
            residual_norm=measured.new_residual,
            jacobian=self.jacobian,
            candidates=candidates,
            step_length=measured.fraction,
            failure=decision.failure,
            polish=decision.small,
        )

    def _candidates(
        self, decision: Decision, measured: Trial, x: Tensor, before: Tensor, after: Tensor
    ) -> Candidates:
        """The factors may be old, so they are believed only as far as the trial bore them out.

        `before` and `after` are the residuals at the start and at the end of the trial's step.
        """
        tolerances = self.test.tolerances
        samples = self.samples
        final = (decision.small | decision.at_rounding) & decision.fresh
        self.hiding[samples] = final & (self.was_final[samples] | ~decision.accept)
        self.was_final[samples] |= final
        # With y = 0 nothing but a step within the tolerance shows that old factors still hold.
        short = decision.small | decision.landed & (self.test.target[samples] > 0)
        exact = np.where(decision.accept, measured.new_residual, measured.residual) == 0
        flags = np.stack([short, exact, decision.fresh, decision.at_rounding, decision.accept])
        is_short, is_exact, fresh, at_rounding, moved = to_device(flags, x)[..., None]

        # A residual that falls more slowly than this may be on its way to a minimum above zero. It
        # must then go on to its rounding error.
        before = before.abs()
        confirmed = is_short & (after.abs() <= before / 8) | at_rounding
        least = tolerances.rounding / max(tolerances.equation, tolerances.rounding)
        trust = confirmed.to(before.dtype).maximum(least * fresh.to(before.dtype))
        slow = decision.fresh & ~decision.accept & ~(measured.deviation <= measured.length / 4)
        candidates = Candidates(
            samples=samples,
            x=x,
            residual=self.residual,
            correction=self.correction.abs().masked_fill_(is_exact, 0),
            jacobian=self.jacobian,
            trust=trust,
            change=before * moved,
            at_rounding=decision.at_rounding,
            fast=decision.landed & decision.stay,
            slow=slow | decision.at_rounding,
        )
        return candidates.take(decision.candidate)

    def refused(self, samples: np.ndarray) -> None:
        """A correction that is small in norm and yet refused has unknowns that the norm hides."""
        samples = samples[self.hiding[samples] & ~self.damping.state["scaled"][samples]]
        if self.x.shape[1] > 1:
            self.damping.rescale(samples)
            self.stay = self.stay & ~np.isin(self.samples, samples)
