r"""The next point to try on a black box F, given a surrogate S and the calls so far.

This is Anderson acceleration with two changes. It mixes the discrepancy F - S and not F, so the
curvature that S knows is no error in an old secant. And it preconditions all secants anew with the
Jacobian J of S at the current point x. With the columns

.. math:: s_i = x_i - x, \qquad p_i = s_i + J^{-1} ((F - S)(x_i) - (F - S)(x)),

it finds the mix :math:`\gamma` that makes :math:`g = J^{-1} (F(x) - y) + P \gamma` least, and steps
by :math:`\sum \gamma_i s_i - g`. A secant's error grows with the square of its length, and the
least-squares problem is told so, which lets distant points fade instead of misleading.
"""

import torch
from torch import Tensor

from .problem import Problem, norms

_MEMORY = 64
# The error of a secant as long as x, relative to its length.
_CURVATURE = 0.3


class Secants:
    """Each sample's current point, the other points that it tried, and how far it may step."""

    def __init__(self, start: Tensor, fallback: Tensor) -> None:
        """Until the residual is finite somewhere, the search backs off towards `fallback`."""
        self.x, self.residual = fallback, torch.full_like(start, torch.nan)
        self.discrepancy = torch.zeros_like(start)
        self.points = self.discrepancies = start.new_empty(len(start), 0, start.shape[1])
        self.radius = start.new_full((len(start),), torch.inf)
        self.share = torch.ones_like(self.radius)
        self.rejections = torch.zeros_like(self.radius)

    def keep(self, rows: Tensor) -> None:
        for name, value in vars(self).items():
            setattr(self, name, value[rows])

    def propose(self, problem: Problem, trial: Tensor, residual: Tensor) -> Tensor:
        """Learn from `residual`, which is F - y at `trial`, and return the next trial."""
        started = self.residual.isfinite().all(-1)
        self._record(problem, trial, residual, started)
        jacobian = problem.linearize(self.x)[1]
        sides = torch.cat(
            [self.residual[:, None], self.discrepancies - self.discrepancy[:, None]], 1
        )
        solved = jacobian._solve(sides.transpose(0, 1), False)[0].transpose(0, 1)
        step = self._mixed(solved[:, 0], self.points - self.x[:, None], solved[:, 1:])
        self.share = (self.radius / norms(step)[0]).nan_to_num(1).clamp(max=1)
        proposal = self.x + self.share[:, None] * step
        return proposal.where(proposal.isfinite().all(-1, keepdim=True), (self.x + trial) / 2)

    def _record(self, problem: Problem, trial: Tensor, residual: Tensor, started: Tensor) -> None:
        discrepancy = residual - problem.residual(trial)
        jacobian = problem.linearize(self.x)[1]
        errors = jacobian._solve(torch.stack([self.residual, residual]), False)[0]
        old, new, old_error, new_error, length = norms(
            self.residual, residual, *errors, trial - self.x
        )
        finite = discrepancy.isfinite().all(-1)
        accept = finite & (~started | (new < old) | (new_error < old_error))
        self.rejections = (self.rejections + 1) * ~accept
        shorter = length * torch.where(finite, 0.5, 0.25)
        self.radius = torch.where(accept, self.radius.maximum(2 * length), shorter)
        self.radius = self.radius.where(started, torch.inf)

        # Whichever of the two points is not current goes into the history.
        swap = accept[:, None]
        point = self.x.where(swap, trial).where((started & finite)[:, None], torch.nan)
        other = self.discrepancy.where(swap, discrepancy)
        self.points = torch.cat([point[:, None], self.points[:, : _MEMORY - 1]], 1)
        self.discrepancies = torch.cat([other[:, None], self.discrepancies[:, : _MEMORY - 1]], 1)
        self.x, self.residual = trial.where(swap, self.x), residual.where(swap, self.residual)
        self.discrepancy = discrepancy.where(swap, self.discrepancy)

    def _mixed(self, error: Tensor, secants: Tensor, changes: Tensor) -> Tensor:
        lengths = norms(secants)[0]
        responses = (secants + changes) / lengths[..., None]
        usable = responses.isfinite().all(-1)
        responses = responses.where(usable[..., None], 0)
        directions = (secants / lengths[..., None]).where(usable[..., None], 0)
        size = norms(self.x, error).amax(0)[:, None]
        rounding = 16 * torch.finfo(error.dtype).eps
        doubt = (_CURVATURE * lengths / size + rounding * size / lengths).where(usable, 1)
        system = torch.cat([responses.mT, doubt.nan_to_num(1).diag_embed()], 1)
        q, r = torch.linalg.qr(system)
        projected = q[:, : error.shape[1]].mT @ -error[..., None]
        mix = torch.linalg.solve_triangular(r, projected, upper=True)
        return (mix * (directions - responses)).sum(1) - error
