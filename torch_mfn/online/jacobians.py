"""When a `Solver` measures its first Jacobian, and which one a solve starts from.

This is a problem of rent or buy. The solver goes on with no Jacobian until the evaluations that it
has spent for lack of one, and is about to, would have paid for it.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torch_mfn.domain import Domain, Grid
from torch_mfn.layers import GraphLayer
from torch_mfn.simulator.sampling import Evaluate
from torch_mfn.solvers.quasi_newton.frozen_jacobian import FrozenJacobian
from torch_mfn.solvers.quasi_newton.multisecant import norm
from torch_mfn.solvers.quasi_newton.secants import Secants
from torch_mfn.surrogate.structure.discovery import Findings, NoJacobianError, discover

# The evaluations that a solve takes even with a Jacobian, and those of looking for a pattern.
USUAL_COST, _SEARCH = 8, 12
# The colours that a Jacobian is taken to need, until a search has shown otherwise.
_USUAL_COLOURS = 30


class Jacobians:
    """The Jacobians and the secants that a `Solver` has.

    Attributes:
        findings: What the search for a Jacobian found, once it has.
        first: That Jacobian, which is at the first start.
        kept: The secants under it, and those under the last Jacobian that a solve ended with.
        price: What the search is expected to cost.
        excess: The evaluations that solves have taken beyond the usual.
    """

    def __init__(self, n: int, domain: Domain | None, seed: int) -> None:
        self.n, self.domain, self.seed = n, domain, seed
        self.findings: Findings | None = None
        self.first: FrozenJacobian | None = None
        self.kept: list[Secants] = []
        self.price, self.excess = float(_SEARCH + min(n, _USUAL_COLOURS)), 0.0

    def nearest(self, x: np.ndarray) -> Secants | None:
        """Return the secants for a solve from x, under the Jacobian that was measured nearest."""
        if len(self.kept) < 2:
            return self.kept[0].for_a_solve() if self.kept else None
        # The first is at a typical point, so another must be much nearer.
        first, last = (norm(x - kept.jacobian.point) for kept in self.kept)
        return self.kept[3 * last < first].for_a_solve()

    def learn(self, secants: Secants) -> None:
        """Keep what a solve ended with."""
        jacobian = secants.jacobian
        if not any(kept.jacobian is jacobian for kept in self.kept):
            if self.first and not jacobian.colouring:
                return
            self.kept = [*self.kept[: bool(self.first)], Secants(jacobian)]
        next(kept for kept in self.kept if kept.jacobian is jacobian).learn(secants.own)

    def is_due(self, needed: float, left: int) -> bool:
        """Return whether to search now, in a solve that is on course for `needed` evaluations."""
        return not self.findings and self.price <= min(self.excess + needed, left - USUAL_COST)

    def search(
        self, evaluate: Evaluate, point: Tensor, sizes: np.ndarray, context: Tensor, most: float
    ) -> bool:
        """Look for the Jacobian at a point, unless it turns out to cost over `most` evaluations.

        Return whether that settles the matter for now, which it does not if other sizes may help.
        """
        signs = point.new_tensor([1, -1] * 4)[:, None]
        inputs, domain = point + signs * point.new_tensor(sizes), self.domain or Grid(self.n)
        self.price, given = 2 * max(self.price, self.excess), self.domain is not None
        try:
            self.adopt(
                discover(evaluate, inputs, context.expand(8, -1), domain, given, self.seed, most)
            )
        except NoJacobianError as error:
            if error.cost < math.inf:
                self.price = max(_SEARCH + error.cost, self.price / 2)
                return True
        return self.first is not None

    def adopt(self, findings: Findings | None) -> None:
        """Take the Jacobian from these findings, if there is none yet and theirs is regular."""
        if findings and findings.linear_models and not self.findings:
            model = findings.in_user_order(findings.linear_models[0])
            point = model.point.cpu().double().numpy(force=True)
            self.first = FrozenJacobian.of(model.matrix, point)
            if self.first:
                self.findings, self.kept = findings, [Secants(self.first)]


class _Linear(GraphLayer):
    """A linear model that claims to know nothing of the usual sizes of the unknowns."""

    def _typical_size(self, like: Tensor) -> Any:
        return 0.0


def linear_layer(jacobian: FrozenJacobian | None, point: Tensor, y: Tensor) -> GraphLayer:
    """Return the affine layer with this Jacobian, or else the identity's, that maps a point to y.

    So it does not agree with F there, and the convergence test takes none of its slopes on trust.
    """
    identity = scipy.sparse.identity(len(point), format="csr")
    point, y = point.nan_to_num(0, 0, 0), y.nan_to_num(0, 0, 0)
    if jacobian is not None:
        with suppress(ValueError), torch.no_grad():
            return _Linear(jacobian.matrix, point, y, hidden=0)
    return _Linear(identity, point, y, hidden=0)
