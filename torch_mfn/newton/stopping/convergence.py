"""Applying the convergence criteria in the course of a solve, and settling the cases near zero.

A relative tolerance cannot be met by an unknown whose solution is zero, or by an equation that is
rounded more coarsely than its terms suggest. Each takes a few more evaluations of F to recognise.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_mfn.newton.linearization import Linearization
from torch_mfn.newton.problem import Problem
from torch_mfn.newton.progress import Progress
from torch_mfn.newton.vectors import norms, to_device, to_host

from . import probes
from .criteria import Candidates, Examination, Scales, Tolerances


class ConvergenceTest:
    """Judges candidates, and marks those that pass as converged in `progress`.

    Attributes:
        target: For each sample, the norm that its residual is compared with, or 0 for none.
        finite: For each sample, whether its target and its start are finite.
        atol: For each sample, the absolute tolerance for the norms.
        in_norm: For each sample, whether its last candidate passed the test in norm.
        equations_met: Whether each of its equations was small, when it was last looked at closely.
    """

    def __init__(self, problem: Problem, tolerances: Tolerances, progress: Progress) -> None:
        self.problem = problem
        self.tolerances = tolerances
        self.progress = progress
        y = problem.y
        count = len(problem.y)
        is_finite = (y.isfinite() & progress.x.isfinite()).all(-1)
        self.target, finite = to_host(torch.stack([norms(y)[0], is_finite]))
        self.finite = finite > 0
        atol = problem.atol
        self.atol = to_host(norms(atol)[0]) if isinstance(atol, Tensor) else np.full(count, atol)
        self.in_norm, self.equations_met, self._underflowing = np.zeros((3, count), bool)
        self._typical = problem.model._typical_size(y)
        # What the probes have found, once any has been made.
        self._hidden: Tensor | None = None
        self._close_looks, self._zeros_tried = np.zeros((2, count), np.int64)

    def scale(
        self, samples: np.ndarray, x: Tensor, jacobian: Linearization
    ) -> tuple[Tensor, Tensor]:
        """Return the sizes by which to measure each unknown and each equation, in any units."""
        rows = to_device(samples, x)
        terms = jacobian.terms(x) + self.problem.y[rows].abs() + self._hidden_terms(rows)
        return jacobian.inverse_terms(terms).maximum(x.abs()) + self._typical, terms

    def judge(self, candidates: Candidates) -> np.ndarray:
        """Return which candidates have converged. It may evaluate F to find out."""
        samples = candidates.samples
        found = self._examine(candidates)
        # Each allowance costs products with the Jacobian, so it is added only if it can matter.
        unclear = ~found.converged
        doubtful = unclear & ~found.in_norm & ~candidates.at_rounding
        if doubtful.any():
            unclear &= ~doubtful | to_host(found.vanished().all(-1))
        if unclear.any():
            found.add_terms()
        unclear = unclear & ~found.converged & ~candidates.fast
        if unclear.any():
            found.add_rounding()
            self.equations_met[samples[unclear]] = found.equations_met[unclear]
        self.in_norm[samples] = found.in_norm
        converged = self._accept(found)
        unclear = unclear & ~converged
        if unclear.any():
            found.finish()
            self._close_looks[samples[unclear]] += 1
            self._underflowing[samples] |= unclear & found.underflowing
            # What follows costs evaluations, so it comes at intervals that double.
            due = (self._close_looks[samples] & (self._close_looks[samples] - 1)) == 0
            converged |= self._try_hidden_terms(found, unclear & due & candidates.slow)
            converged |= self._try_zeros(found, unclear & ~converged, due)
        return converged

    def _hidden_terms(self, rows: Tensor | slice) -> Tensor | float:
        return 0.0 if self._hidden is None else self._hidden[rows]

    def _examine(self, candidates: Candidates, closely: bool = False) -> Examination:
        samples = candidates.samples
        rows = slice(None) if len(samples) == len(self.target) else to_device(samples, candidates.x)
        largest = self.progress.largest[rows]
        hidden = self._hidden_terms(rows)
        by_sample = self.target[samples], self.atol[samples], self._underflowing[samples]
        scales = Scales(*by_sample, largest, self._typical, hidden)
        found = Examination(self.problem.take(rows), candidates, scales, self.tolerances)
        if closely:
            found.add_terms()
            found.add_rounding()
            found.finish()
        return found

    def _equations(self, candidates: Candidates) -> tuple[Tensor, Problem, probes.CountedResidual]:
        """Return the candidates' rows and equations, and a function that evaluates and counts."""
        rows = to_device(candidates.samples, candidates.x)
        problem = self.problem.take(rows)
        return rows, problem, partial(self.progress.evaluate, problem, candidates.samples)

    def _accept(self, found: Examination) -> np.ndarray:
        """Mark the candidates that have passed as converged, unless a probe speaks against it."""
        candidates = found.candidates
        converged = found.converged.copy()
        if converged.any() and found.has_zeros:
            converged &= ~self._on_plateau(found, converged)
        if converged.any():
            (x,) = _where(converged, candidates.x)
            sizes = found.residual_norms[converged]
            self.progress.converge(candidates.samples[converged], x, sizes)
        return converged

    def _on_plateau(self, found: Examination, chosen: np.ndarray) -> np.ndarray:
        """Return which chosen samples have jumped to where an equation underflows to zero."""
        candidates = found.candidates
        zero = found.r + found.y == 0
        back = self.progress.x[to_device(candidates.samples, zero)] - candidates.x
        jumped = (back.abs() > found.x / 16) & ~found.vanished(1e-2) & (found.d <= found.x / 1024)
        chosen = chosen & to_host(jumped.any(-1) & zero.any(-1))
        if chosen.any():
            new = candidates.take(chosen)
            evaluate = self._equations(new)[2]
            flat = probes.on_plateau(evaluate, new, *_where(chosen, back, jumped, zero))
            chosen[chosen] = to_host(flat)
            self._underflowing[candidates.samples] |= chosen
        return chosen

    def _try_zeros(self, found: Examination, chosen: np.ndarray, due: np.ndarray) -> np.ndarray:
        """Try exact zeros for unknowns that seem to tend to zero, once the rest are settled."""
        candidates = found.candidates
        converged = np.zeros_like(chosen)
        if not (chosen & (found.gone | found.shrunk & candidates.at_rounding)).any():
            return converged
        # A method that has come to rest will shrink them no further, so less is asked of it.
        resting = to_device(candidates.at_rounding, found.x)[:, None]
        zeros = (found.vanished() | found.vanished(1e-2) & resting) & (found.x <= 64 * found.d)
        count = to_host((zeros & (found.x != 0)).sum(-1) * (zeros | found.settled).all(-1))
        chosen = chosen & (count > 0) & (due | (count > self._zeros_tried[candidates.samples]))
        self._zeros_tried[candidates.samples[chosen]] = count[chosen]
        x = candidates.x.clone()
        # If the zeros fit, the other unknowns get one step to follow them.
        for _ in range(2):
            if not chosen.any():
                break
            rows = to_device(np.flatnonzero(chosen), x)
            tried = candidates.take(chosen)
            problem = found.problem.take(rows)
            point = problem.project(x[rows].masked_fill(zeros[rows], 0))
            residual = self.progress.evaluate(problem, tried.samples, point)
            step = tried.jacobian.solve(-residual).where(residual.any(-1, True), 0)
            tried = tried._replace(x=point, residual=residual, correction=step.abs())
            again = self._examine(tried, closely=True)
            converged[chosen] = self._accept(again)
            x[rows] = point + step
            fit = (again.settled | ~zeros[rows]).all(-1) & step.isfinite().all(-1)
            chosen[chosen] = to_host(fit) & ~converged[chosen]
        return converged

    def _try_hidden_terms(self, found: Examination, chosen: np.ndarray) -> np.ndarray:
        """Test again if some residual is rounding error, though far above that of its terms."""
        converged = np.zeros_like(chosen)
        if not chosen.any():
            return converged
        candidates = found.candidates.take(chosen)
        rows, problem, evaluate = self._equations(candidates)
        (unsettled,) = _where(chosen, ~(found.settled & found.small))
        terms = probes.hidden_terms(
            evaluate, problem, candidates, unsettled, self.progress.largest[rows], self.tolerances
        )
        shown = to_host(terms.any(-1))
        if not shown.any():
            return converged
        if self._hidden is None:
            self._hidden = torch.zeros_like(self.progress.largest)
        self._hidden[rows] = self._hidden[rows].maximum(terms)
        del terms
        again = self._examine(candidates._replace(at_rounding=candidates.at_rounding | shown), True)
        self.equations_met[candidates.samples] = again.equations_met
        converged[chosen] = self._accept(again)
        return converged


def _where(chosen: np.ndarray, *tensors: Tensor) -> tuple[Tensor, ...]:
    if chosen.all():
        return tensors
    rows = to_device(np.flatnonzero(chosen), tensors[0])
    return tuple(tensor[rows] for tensor in tensors)
