r"""The one convergence test, which `invert` and `root` share.

With r the residual, d the Newton correction and J the Jacobian at x, a sample has converged if:

1. r and d are small in the 2-norm, beside y and x.
2. Each equation is small beside its own terms, :math:`|r| \le \tau (|J| |x| + |y|)`. This is the
   componentwise backward error of Oettli and Prager (1964).
3. Each unknown has settled, :math:`|d| \le \tau |x|`.

The last two hold or fail whatever unit each unknown and each equation has. An unknown at zero has
no size to be measured by. So both allow for the error that rounding in the equations that are met
leaves in x, which is a small multiple of :math:`\epsilon |J^{-1}| (|J| |x| + |y|)` (Skeel, 1979).
docs/solving.md states the whole test.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..layers.colouring import irregular
from .linearization import Linearization
from .problem import Problem, norms, to_device, to_host
from .progress import Progress

# The length of the long step that looks for rounding inside F, in corrections.
_LONG = 2.0**10


@dataclass(frozen=True)
class Tolerances:
    """The relative tolerances of the test.

    Attributes:
        norm: For the 2-norms.
        equation: For each equation.
        unknown: For each unknown.
        floor: What will do for all three once rounding is shown to allow no better, or 0.
        eps: The spacing of the dtype's numbers at 1.
    """

    norm: float
    equation: float
    unknown: float
    floor: float
    eps: float

    @staticmethod
    def for_model(dtype: torch.dtype, rtol: float | None) -> "Tolerances":
        eps = torch.finfo(dtype).eps
        default, floor = (1e-10, 1e-7) if eps < 1e-10 else (1e-5, 1e-3)
        if rtol is None:
            return Tolerances(default, default, default, floor, eps)
        return Tolerances(rtol, rtol, rtol, 0.0, eps)

    @staticmethod
    def for_black_box(dtype: torch.dtype, rtol: float | None) -> "Tolerances":
        """Here `rtol` is for the residual, so the unknowns get room for the condition number."""
        eps = torch.finfo(dtype).eps
        rtol = (1e-8 if eps < 1e-10 else 1e-5) if rtol is None else rtol
        return Tolerances(rtol, rtol, rtol ** (2 / 3), 0.0, eps)

    @property
    def rounding(self) -> float:
        """The fraction of an equation's terms that counts as its rounding error."""
        return max(16 * self.eps, 1e-4 * self.equation)


class Candidates(NamedTuple):
    """Points that may be solutions, with what the method knows of them. Each sample is a row.

    Attributes:
        samples: Their indices in the problem.
        correction: The method's estimate of the size of the error in each unknown.
        trust: For each equation, how much of |J| |x| the evaluations of F bear out, from 0 to 1.
        at_rounding: Whether the method has found that only rounding errors are left.
        slow: Whether a step with the exact Jacobian gained too little, which rounding may explain.
    """

    samples: np.ndarray
    x: Tensor
    residual: Tensor
    correction: Tensor
    jacobian: Linearization
    trust: Tensor
    at_rounding: np.ndarray
    slow: np.ndarray

    def take(self, chosen: np.ndarray) -> "Candidates":
        if chosen.all():
            return self
        rows = to_device(np.flatnonzero(chosen), self.x)
        return Candidates(
            self.samples[chosen], self.x[rows], self.residual[rows], self.correction[rows],
            self.jacobian.take(rows), self.trust[rows], self.at_rounding[chosen], self.slow[chosen],
        )  # fmt: skip


class _Findings(NamedTuple):
    """Whether each sample passes the test in norm, and which of its entries pass theirs."""

    in_norm: Tensor
    small: Tensor
    settled: Tensor

    @property
    def converged(self) -> np.ndarray:
        return to_host(self.in_norm & (self.small & self.settled).all(-1))


class ConvergenceTest:
    """Judges candidates, and marks those that pass as converged in `progress`.

    Attributes:
        in_norm: For each sample, whether its last candidate passed the test in norm.
        equations_met: Likewise, whether each of its equations was small.
    """

    def __init__(self, problem: Problem, tolerances: Tolerances, progress: Progress) -> None:
        self.problem, self.tolerances, self.progress = problem, tolerances, progress
        self.black_box, count = problem.function is not None, len(problem.y)
        self.in_norm, self.equations_met = np.zeros((2, count), bool)
        self._typical = problem.model._typical_size(problem.y)
        # Terms that |J| |x| does not show, such as the ones of exp(x) - 1, once some are found.
        self._hidden: Tensor | None = None
        self._refusals, self._zeros_tried = np.zeros((2, count), np.int64)
        self._target = norms(problem.y)[0]
        if self.black_box and to_host(unscaled := self._target == 0).any():
            origin = problem.project(torch.zeros_like(problem.y))
            constant = norms(problem._replace(function=None).residual(origin))[0]
            self._target = constant.nan_to_num(0, 0).where(unscaled, self._target)
        atol = torch.as_tensor(problem.atol, dtype=self._target.dtype, device=problem.y.device)
        self._atol = norms(atol)[0] if atol.ndim else atol.expand(count)
        self.target_norms, self.atol_norms = to_host(torch.stack([self._target, self._atol]))

    def judge(self, candidates: Candidates) -> np.ndarray:
        """Return which candidates have converged. It may evaluate F to find out."""
        samples, problem = candidates.samples, self._problem(candidates)
        candidates = _with_underflow(problem, candidates)
        # Most candidates pass or fail with no product by the Jacobian.
        quick = self._examine(problem, candidates, False)
        converged, hopeful = quick.converged, to_host(quick.in_norm)
        self.in_norm[samples] = hopeful
        hopeful |= candidates.at_rounding | to_host(self._vanished(candidates).all(-1))
        self.progress.converge(samples[converged], *_where(converged, *candidates[1:3]))
        if (unclear := hopeful & ~converged).any():
            converged[unclear] = self._judge_closely(candidates.take(unclear))
        return converged

    def may_pass(self, samples: np.ndarray, residual_norms: np.ndarray) -> np.ndarray:
        """Whether residuals of these norms are worth making candidates of."""
        target, atol = self.target_norms[samples], self.atol_norms[samples]
        return (residual_norms <= atol + self.tolerances.norm * target) | (target == 0)

    def scale(
        self, samples: np.ndarray, x: Tensor, jacobian: Linearization
    ) -> tuple[Tensor, Tensor]:
        """The sizes by which to measure each unknown and each equation, in any units."""
        rows = to_device(samples, x)
        terms = jacobian.terms(x) + self.problem.y[rows].abs() + self._hidden_terms(rows)
        return jacobian.inverse_terms(terms).maximum(x.abs()) + self._typical, terms

    def _problem(self, candidates: Candidates) -> Problem:
        return self.problem.take(to_device(candidates.samples, candidates.x))

    def _hidden_terms(self, rows: Tensor) -> Tensor | float:
        return 0.0 if self._hidden is None else self._hidden[rows]

    def _vanished(self, candidates: Candidates, factor: float | None = None) -> Tensor:
        """Which unknowns have shrunk so far that they may be on their way to zero."""
        largest = self.progress.largest[to_device(candidates.samples, candidates.x)]
        return candidates.x.abs() <= (factor or self.tolerances.eps**0.5) * largest

    def _judge_closely(self, candidates: Candidates) -> np.ndarray:
        samples = candidates.samples
        found = self._examine(self._problem(candidates), candidates, True)
        self._refusals[samples] += 1
        # Each further look costs evaluations, so they come at intervals that double.
        due = (self._refusals[samples] & (self._refusals[samples] - 1)) == 0
        if (slow := candidates.slow & due & ~found.converged).any():
            unsettled = _where(slow, ~(found.settled & found.small))[0]
            noisy = candidates.at_rounding.copy()
            noisy[slow] |= self._find_hidden_terms(candidates.take(slow), unsettled)
            candidates = candidates._replace(at_rounding=noisy)
            found = self._examine(self._problem(candidates), candidates, True)
        converged = found.converged
        self.in_norm[samples], self.equations_met[samples] = to_host(
            torch.stack([found.in_norm, found.small.all(-1)])
        )
        self.progress.converge(samples[converged], *_where(converged, *candidates[1:3]))

        # A method that has come to rest will shrink them no further, so less is asked of it.
        shrunk = (
            self._vanished(candidates, 1e-2)
            & to_device(candidates.at_rounding, candidates.x)[:, None]
        )
        zeros = (self._vanished(candidates) | shrunk) & (
            candidates.x.abs() <= 64 * candidates.correction
        )
        count = to_host((zeros & (candidates.x != 0)).sum(-1) * (zeros | found.settled).all(-1))
        new = (count > 0) & (due | (count > self._zeros_tried[samples]))
        if (new := new & ~converged & self.progress.may_evaluate(samples)).any():
            self._zeros_tried[samples[new]] = count[new]
            converged[new] = self._try_zeros(candidates.take(new), _where(new, zeros)[0])
        return converged

    def _examine(self, problem: Problem, candidates: Candidates, closely: bool) -> _Findings:
        """Apply the test. Unless `closely`, it leaves out every allowance that needs J."""
        tolerances, jacobian = self.tolerances, candidates.jacobian
        x, r, d, y = (v.abs() for v in (*candidates[1:4], problem.y))
        rows = to_device(candidates.samples, x)
        at_rounding = to_device(candidates.at_rounding, x)[:, None]
        floor = to_device(candidates.at_rounding * tolerances.floor, x)[:, None]
        for_equation, for_unknown = (
            floor.clamp(min=tolerances.equation),
            floor.clamp(min=tolerances.unknown),
        )
        allowed = problem.atol + for_equation * y
        # The atol of a black box is for its residual alone.
        blur: Tensor | float = 0.0 if self.black_box else problem.atol
        counted_r, counted_d = r, d
        if closely:
            visible, hidden = jacobian.terms(x), self._hidden_terms(rows)
            terms = visible + y + hidden
            allowed = allowed + for_equation * (candidates.trust * visible + hidden)
            met = (r <= allowed) & (jacobian.terms(d) <= for_unknown * terms)
            noise = (tolerances.rounding * terms).maximum(4 * r * at_rounding).where(met, 0)
            blur = blur + jacobian.inverse_terms(noise + problem.atol * self.black_box)
            tiny = 16 * torch.finfo(x.dtype).tiny
            blur = blur + tolerances.rounding * self._typical + tiny
            allowed = allowed + jacobian.terms(blur) + tiny
            # A norm cannot judge an equation whose y is zero, or an unknown that is.
            counted_r = r.masked_fill(
                at_rounding & (y == 0) & (r <= tolerances.rounding * terms), 0
            )
            zeros = (d > for_unknown * x) & (self._vanished(candidates) | (x < tolerances.eps**0.5))
            lost = norms(x * zeros)[0] <= 16 * norms(d * zeros)[0]
            counted_d = d.masked_fill(zeros & at_rounding & (lost & met.all(-1))[:, None], 0)

        atol = self._atol[rows]
        target, (x_norm, r_norm, d_norm) = self._target[rows], norms(x, counted_r, counted_d)
        in_norm = (r_norm <= atol + tolerances.norm * target) | (target == 0) | (floor[:, 0] > 0)
        if not self.black_box:
            in_norm &= d_norm <= atol + floor[:, 0].clamp(min=tolerances.norm) * x_norm
        return _Findings(in_norm & x_norm.isfinite(), r <= allowed, d <= blur + for_unknown * x)

    def _try_zeros(self, candidates: Candidates, zeros: Tensor, again: bool = True) -> np.ndarray:
        """A root at zero is never reached to a relative tolerance, so zero itself is tried."""
        problem, samples = self._problem(candidates), candidates.samples
        x = problem.project(candidates.x.masked_fill(zeros, 0))
        residual = self.progress.evaluate(problem, samples, x)
        step = candidates.jacobian.solve(-residual).where(residual.any(-1, True), 0)
        tried = candidates._replace(x=x, residual=residual, correction=step.abs())
        found = self._examine(problem, tried, True)
        converged = found.converged
        self.progress.converge(samples[converged], *_where(converged, x, residual))
        # If the zeros fit, the other unknowns may only have to follow them.
        fit = (found.settled | ~zeros).all(-1) & step.isfinite().all(-1)
        if again and (left := to_host(fit) & ~converged & self.progress.may_evaluate(samples)).any():
            followed = tried._replace(x=x + step).take(left)
            converged[left] = self._try_zeros(followed, *_where(left, zeros), again=False)
        return converged

    def _find_hidden_terms(self, candidates: Candidates, unsettled: Tensor) -> np.ndarray:
        """Look for equations whose residual is rounding error, though far above their terms'.

        Such an equation follows its Jacobian over a long step, but not over a very short one.
        Curvature does the opposite. Both steps go against the correction, away from any jump that
        the iteration has run into. It returns the samples that have such an equation.
        """
        problem, samples, x = self._problem(candidates), candidates.samples, candidates.x
        rows = to_device(samples, x)
        # The method's own Jacobian may be from an earlier point.
        residual, jacobian = self.progress.linearize(problem, samples, x)
        back = jacobian.solve(residual).where(unsettled, 0)

        def mismatch(step: Tensor) -> tuple[Tensor, Tensor]:
            point = problem.project(x + step.nan_to_num(0, 0, 0))
            change = self.progress.evaluate(problem, samples, point) - residual
            return (change - jacobian.multiply(point - x)).abs(), point - x

        error, step = mismatch(self.tolerances.eps ** (1 / 3) * back)
        rounding = self.tolerances.rounding * (jacobian.terms(x) + problem.y.abs())
        noisy = error > jacobian.multiply(step).abs() / 16 + rounding
        length = self.tolerances.eps**0.5 * self.progress.largest[rows]
        length = length.maximum(_LONG * back.abs().amax(-1, True))
        error, step = mismatch(length * back.sgn() * irregular(x.real[0]))
        noisy &= error <= jacobian.terms(step) / 128
        if self._hidden is None:
            self._hidden = torch.zeros_like(self.progress.largest)
        found = (16 * residual.abs() / self.tolerances.rounding).where(noisy, 0)
        self._hidden[rows] = self._hidden[rows].maximum(found)
        return to_host(noisy.any(-1))


def _with_underflow(problem: Problem, candidates: Candidates) -> Candidates:
    """Far enough out exp(x) is zero, but a residual of zero is only known to be below `tiny`."""
    x, tiny = candidates.x.abs(), torch.finfo(problem.y.dtype).tiny
    if not (zero := (candidates.residual == 0) & (problem.y == 0)).any():
        return candidates
    unseen = candidates.jacobian.solve(zero.to(x.dtype) * tiny).abs().nan_to_num(0)
    return candidates._replace(correction=candidates.correction + unseen * (x > tiny**0.5))


def _where(chosen: np.ndarray, *tensors: Tensor) -> list[Tensor]:
    rows = to_device(np.flatnonzero(chosen), tensors[0])
    return [tensor[rows] for tensor in tensors]
