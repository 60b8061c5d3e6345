r"""What it means for a sample to have converged, in `invert`.

With r the residual, d the Newton correction and J the Jacobian at x, all of these must hold:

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

from torch_mfn.newton.linearization import Linearization
from torch_mfn.newton.problem import Problem
from torch_mfn.newton.vectors import norms, to_device, to_host

# An old Jacobian holds for an equation that has since changed by less than this part of its terms.
_SHORT = 1e-3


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
            # The worst of many entries is several times their root mean square.
            return Tolerances(default, 10 * default, floor, floor, eps)
        return Tolerances(rtol, rtol, rtol, 0.0, eps)

    @property
    def rounding(self) -> float:
        """The fraction of an equation's terms that counts as its rounding error."""
        return max(16 * self.eps, 1e-4 * self.norm)


class Candidates(NamedTuple):
    """Points that may be solutions, with what the method knows of them. Each sample is a row.

    Attributes:
        samples: Their indices in the problem.
        correction: The method's estimate of the size of the error in each unknown.
        trust: For each equation, how much of |J| |x| the evaluations of F bear out, from 0 to 1.
        change: For each equation, the size of its residual before the last step, if J is older.
        at_rounding: Whether the method has found that only rounding errors are left.
        fast: Whether it still gains so much that another step costs less than a close look.
        slow: Whether J is exact at x and a step with it failed, which rounding may explain.
    """

    samples: np.ndarray
    x: Tensor
    residual: Tensor
    correction: Tensor
    jacobian: Linearization
    trust: Tensor
    change: Tensor
    at_rounding: np.ndarray
    fast: np.ndarray
    slow: np.ndarray

    def take(self, chosen: np.ndarray) -> "Candidates":
        if chosen.all():
            return self
        rows = to_device(np.flatnonzero(chosen), self.x)
        return Candidates(
            self.samples[chosen],
            self.x[rows],
            self.residual[rows],
            self.correction[rows],
            self.jacobian.take(rows),
            self.trust[rows],
            self.change[rows],
            self.at_rounding[chosen],
            self.fast[chosen],
            self.slow[chosen],
        )


class Scales(NamedTuple):
    """What is known of the candidates' sizes from outside their present points.

    Attributes:
        target: For each sample, the norm that its residual is compared with, or 0 for none.
        atol: For each sample, the absolute tolerance for the norms.
        underflowing: For each sample, whether an earlier residual was about to underflow.
        largest: The largest size that each unknown has had.
        typical: The usual size of each unknown, if the model has learned it, and otherwise 0.
        hidden: Terms of each equation that |J| |x| does not show, such as the ones of exp(x) - 1.
    """

    target: np.ndarray
    atol: np.ndarray
    underflowing: np.ndarray
    largest: Tensor
    typical: Tensor | float
    hidden: Tensor | float


class Examination:
    """The test on some candidates. Its methods add the allowances that need products with J.

    Attributes:
        in_norm: For each sample, whether it passes the test in the 2-norm.
        small: For each equation, whether it passes its own test.
        settled: Likewise for each unknown.
        converged: For each sample, whether all of that holds.
        has_zeros: Whether any equation has both a y and a residual of exactly zero.
        residual_norms: The 2-norm of each sample's residual.
        underflowing: For each sample, whether some equation's residual is about to underflow.
        shrunk: For each sample, whether some unknown is a hundredth of what it once was.
        gone: Likewise, whether some unknown has `vanished`.
        equations_met: Once rounding is allowed for, whether each equation of a sample is small, or
            is nearly as small as rounding allows.
    """

    def __init__(
        self, problem: Problem, candidates: Candidates, scales: Scales, tolerances: Tolerances
    ) -> None:
        self.problem = problem
        self.candidates = candidates
        self.scales = scales
        self.tolerances = tolerances
        self.floor = candidates.at_rounding * tolerances.floor
        x = self.x
        r = self.r
        y = self.y
        self.d = candidates.correction
        zero = r + y == 0
        relative = np.maximum(self.floor, [[tolerances.equation], [tolerances.unknown]])
        self.for_equation, self.for_unknown = to_device(relative, self.x)[..., None]
        self.allowed_r = problem.atol + self.for_equation * y
        self.allowed_d = self.for_unknown * x + problem.atol
        # All that is wanted of the vectors comes in one transfer, as each makes the host wait.
        limits = torch.finfo(r.dtype)
        faint = (r > 0) & (r < limits.tiny / limits.eps)
        flags = [zero, faint, self.vanished(1e-2), self.vanished(), ~self._passing(), ~self.small]
        *sizes, zeros, underflowing, shrunk, gone, failing, large = to_host(
            torch.cat([norms(x, r, self.d), torch.stack(flags).any(-1)])
        )
        del x, r, y
        self.gone = gone > 0
        self._all_small = not large.any()
        self.residual_norms = sizes[1]
        self.has_zeros = bool(zeros.any())
        self.underflowing = underflowing > 0
        self.shrunk = shrunk > 0
        if self.has_zeros:
            self.d = self.d + self._underflow(zero)
            sizes = [*to_host(norms(self.x, self.r, self.d))]
            failing = ~to_host(self._passing().all(-1))
        self._compare_norms(*sizes)
        self.converged = self.in_norm & (failing == 0)

    # These magnitudes are not kept, as the test must fit into `LOOP_VECTORS`.

    @property
    def x(self) -> Tensor:
        return self.candidates.x.abs()

    @property
    def r(self) -> Tensor:
        return self.candidates.residual.abs()

    @property
    def y(self) -> Tensor:
        return self.problem.y.abs()

    def finish(self) -> None:
        """Free the allowances, after which no more can be added."""
        del self.allowed_r, self.allowed_d, self.terms

    def _underflow(self, zero: Tensor) -> Tensor:
        """Far enough out exp(x) is zero. A residual of zero is only known to be near underflow."""
        tiny = torch.finfo(self.x.dtype).tiny
        residual = zero.to(self.x.dtype) * tiny / self.tolerances.eps
        unseen = self.candidates.jacobian.solve(residual).abs()
        # A singular Jacobian is no fault at an exact root, unless it too has underflowed.
        excused = ~unseen.isfinite() & ~to_device(self.scales.underflowing, unseen)[:, None]
        return unseen.masked_fill(excused | (self.x <= tiny**0.5), 0)

    def _compare_norms(self, x_norm: np.ndarray, r_norm: np.ndarray, d_norm: np.ndarray) -> None:
        target, atol, *_ = self.scales
        rtol = self.tolerances.norm
        self.in_norm = (r_norm <= atol + rtol * target) | (target == 0) | (self.floor > 0)
        self.in_norm &= np.isfinite(x_norm)
        self.in_norm &= d_norm <= atol + np.maximum(self.floor, rtol) * x_norm

    def _passing(self) -> Tensor:
        """Test each equation and each unknown, and return where both pass."""
        self.small = self.r <= self.allowed_r
        self.settled = self.d <= self.allowed_d
        return self.small & self.settled

    def vanished(self, factor: float | None = None) -> Tensor:
        """Return which unknowns have shrunk so far that they may be on their way to zero."""
        return self.x <= (factor or self.tolerances.eps**0.5) * self.scales.largest

    def add_terms(self) -> None:
        """Measure each equation beside all its terms, and not beside y alone."""
        visible = self.candidates.jacobian.terms(self.candidates.x)
        hidden = self.scales.hidden
        self.terms = visible + self.y + hidden
        self.current = self.candidates.change <= _SHORT * self.terms
        trust = self.candidates.trust * self.current
        self.allowed_r = self.allowed_r + self.for_equation * (trust * visible + hidden)
        del visible, trust
        passing, small = to_host(torch.stack([self._passing(), self.small]).all(-1))
        self.converged = self.in_norm & passing
        self._all_small = small.all()

    def add_rounding(self) -> None:
        """Allow for the error that each unknown inherits from the equations that are met.

        An equation is met if it is small, and the correction would not disturb it. So an
        ill-conditioned group of unknowns cannot excuse itself.
        """
        tolerances = self.tolerances
        jacobian = self.candidates.jacobian
        problem = self.problem
        flags = np.stack([self.candidates.at_rounding, ~self.candidates.fast])
        at_rounding, chosen = to_device(flags, self.d)[..., None]
        met = self.small & (jacobian.terms(self.d) <= self.for_unknown * self.terms)
        tiny = 16 * torch.finfo(self.d.dtype).tiny
        error = jacobian.inverse_terms(
            (tolerances.rounding * self.terms).maximum(4 * self.r * at_rounding).where(met, 0)
        )
        typical = self.scales.typical
        if isinstance(typical, Tensor):
            # A model that knows the usual size of an unknown gives it a scale even at zero.
            resolution = (tolerances.norm * at_rounding.to(error.dtype)).clamp(tolerances.rounding)
            error = error.minimum(self.for_unknown * typical) + resolution * typical
        error = (error + tiny) * chosen
        self.allowed_d = self.allowed_d + error
        if not self._all_small:
            error = error + problem.atol * chosen
            self.allowed_r = self.allowed_r + jacobian.terms(error) * self.current + tiny
        del error
        rounding = tolerances.rounding * self.terms
        if self.candidates.at_rounding.any():
            # A norm can judge neither an equation whose y is zero, nor an unknown that is zero.
            zeros = (self.d > self.for_unknown * self.x) & at_rounding & met.all(-1, True)
            zeros &= self.vanished() | (self.x < tolerances.eps**0.5)
            size, uncertainty = norms(self.x * zeros, self.d * zeros)
            r = self.r.masked_fill(at_rounding & (self.y == 0) & (self.r <= rounding), 0)
            d = self.d.masked_fill(zeros & (size <= 16 * uncertainty)[:, None], 0)
            self._compare_norms(*to_host(norms(self.x, r, d)))
        rounded = (self.r <= 64 * rounding) & self.current
        passing, self.equations_met = to_host(
            torch.stack([self._passing(), self.small | rounded]).all(-1)
        )
        self.converged = self.in_norm & passing
