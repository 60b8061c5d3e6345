"""Where the method gets its Jacobians, and what each costs.

A solve begins with what is free: a surrogate, the last Jacobian with its secants, or a multiple of
the identity. A better one comes from the user's function, from differences on a known pattern, or
from a search for that pattern.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy.sparse import csr_array

from torch_mfn.domain import Domain
from torch_mfn.linalg.secants import Secants
from torch_mfn.sparsity.ordering import completed

from .finite_differences import Differences, Probe
from .jacobians import Identity, Jacobian, LinearSolver, Matrix
from .local_model import LocalModel
from .noise_level import finds_noise
from .policy import Policy
from .sample import Point, Sample
from .search import CUT_OFF, Search, aside, with_whole_diagonals
from .sizes import NEGLIGIBLE, norm
from .tasks import Request, Task

# Up to so many unknowns, the Jacobian is taken to be dense, and is measured at once.
_FEW = 10
# The user's Jacobian costs no evaluation, but it and its factors take time.
_USERS_PRICE = 0.5
# From this price on, each Jacobian is checked, as one more evaluation hardly counts.
_DEAR = 30
# From this n on, the old factors are let go before the new ones are made.
_LARGE = 2**14
_NO_ROWS = np.zeros(0, np.int64)


class Sources:
    """All that the solves of one residual know of its Jacobian.

    Attributes:
        kept: The Jacobian that the last solve ended with, and its secants.
        differences: How to measure the Jacobian, once a pattern is known.
        is_given: Whether that pattern is the user's, and `is_checked` whether it is above doubt.
        wrong_rows: The rows in which it has proved wrong.
    """

    def __init__(
        self,
        n: int,
        pattern: csr_array | None,
        function: Callable[[Sample], Any] | None,
        linear_solver: LinearSolver | None,
        domain: Domain | None,
        seed: int,
    ) -> None:
        self.n = n
        self.function = function
        self.linear_solver = linear_solver
        self.random = np.random.default_rng(seed % 2**63)
        self.policy = Policy()
        self.search = Search(n, domain, self.random)
        self.kept: tuple[Jacobian, Secants] | None = None
        self.central: tuple[Jacobian, Secants] | None = None
        self.differences = None if pattern is None or function else Differences(pattern)
        self.is_given = pattern is not None
        self.is_checked = False
        self.is_searching = False
        self.wrong_rows = _NO_ROWS

    def nearest(self, x: np.ndarray) -> tuple[Jacobian, Secants] | None:
        """Return the kept Jacobian for a solve from x.

        Among scattered targets, one from a typical point serves better than one from another
        target's solution. So the latter must be much nearer.
        """
        last = self.measured()
        if last is None or self.central is None or self._is_central(last):
            return self.kept
        central = cast(Matrix, self.central[0])
        distances = [norm((x - jacobian.point) / last.sizes) for jacobian in (last, central)]
        if 2 * distances[0] > distances[1]:
            return self.central
        central.release()
        return self.kept

    def correction(self, x: np.ndarray, change: np.ndarray) -> np.ndarray | None:
        """Return the step from x that would change F by so much, if a Jacobian is kept."""
        if not self.measured() or (kept := self.nearest(x)) is None:
            return None
        return kept[1].step(x, cast(Matrix, kept[0]).inverse(-change))[0]

    def measured(self) -> Matrix | None:
        """Return the kept Jacobian, unless it is only a multiple of the identity."""
        return self.kept[0] if self.kept and isinstance(self.kept[0], Matrix) else None

    def keep(self, model: LocalModel) -> None:
        """Keep what a solve ended with."""
        is_measured = isinstance(model.jacobian, Matrix)
        if is_measured or (isinstance(model.jacobian, Identity) and not self.measured()):
            model.secants.age()
            self.kept = model.jacobian, model.secants
            if self._is_central(model.jacobian):
                self.central = self.kept
            if not model.is_new:
                self.policy.note_solve(model.trials, model.gain, is_measured)

    def forget_secants(self) -> None:
        """Drop those that a failed solve may have spoiled."""
        matrix = self.measured()
        self.central = self.central and (self.central[0], self.central[1].emptied())
        self.kept = (matrix, self.kept[1].emptied()) if matrix and self.kept else None

    def doubt(self, is_wrong: bool) -> None:
        """Learn that a step has failed, which may be the fault of the pattern, or surely is."""
        self.is_checked = False
        if is_wrong and self.differences and self.differences.tolerance == CUT_OFF:
            self.wrong_rows = np.arange(self.n)

    def price(self, sample: Sample) -> float:
        """Return the evaluations of the next Jacobian."""
        if self.function:
            return _USERS_PRICE
        if self.differences:
            return len(self.differences.mixes(sample.precision))
        return self.n if self.n <= _FEW else self.search.price

    def begins_with_identity(self, sample: Sample) -> bool:
        """Return whether to try to do without a Jacobian before measuring one."""
        if sample.is_fixed_point:
            return not self.function
        is_known = self.function or self.differences or self.n <= _FEW
        most = min(max(_FEW, 0.7 * self.n), sample.left / 2)
        return not is_known or self.price(sample) > most

    def identity(self, sample: Sample) -> Task[LocalModel | None]:
        """Find a slope from a short step along the residual, the first Krylov vector anyway."""
        if sample.is_fixed_point:
            # The first step is then that of the plain iteration, from x to G(x).
            return LocalModel(Identity(-1.0), Secants(np.ones(self.n)))
        x = sample.x
        reach = sample.largest / 2 if x.any() else math.inf
        length = sample.precision**0.25 * norm(sample.largest) / sample.size
        for _ in range(4):
            step = sample.inwards(x, (-length * sample.residual).clip(-reach, reach))
            (residual,) = yield from sample.probe([x + step], "steps", start=sample.point)
            change = residual - sample.residual
            if norm(change) == math.inf or not step.any():
                length *= -1e-2
            elif norm(change) <= min(1e3 * sample.precision, 1e-4) * sample.size:
                length *= 1e3
            else:
                slope = math.copysign(norm(change) / norm(step), step.dot(change))
                secants = Secants(np.ones(self.n))
                secants.add(x, step, change / slope)
                return LocalModel(Identity(slope), secants)
        return None

    def buy(self, sample: Sample, saving: float, old: Jacobian | None) -> Task[Matrix | None]:
        """Return the Jacobian at the sample's point, unless it costs more than it is worth."""
        worth = min(self.policy.worth(saving), sample.left - 2)
        if self.price(sample) > worth:
            return None
        sizes = step_sizes(sample, old)
        for earlier in (old, self.measured()) if self.n >= _LARGE else ():
            if isinstance(earlier, Matrix) and not (self.kept and self._is_central(earlier)):
                earlier.release()
        if self.function:
            return self._bought(self.function(sample), sample.x, sizes, "jacobian")
        # The samples of a batch share one search.
        while self.is_searching:
            yield Request(None, sample.row, np.empty((0, self.n)))
        at = yield from self._place(sample, saving)
        matrix = None
        is_unknown = self.differences is None and self.n > _FEW
        if (is_unknown or len(self.wrong_rows)) and (self.search.price <= worth or self.is_given):
            matrix = yield from self._search(sample, at, sizes, worth)
        if matrix is None and self.differences is None and self.n > _FEW:
            return None
        if matrix is None:
            matrix = yield from self._measure(sample, at, sizes)
            # A step may be lost in rounding. The last resort is for a size that is itself an error.
            is_error = sizes < NEGLIGIBLE * sizes.max()
            for larger in (np.maximum(1e3 * sizes, sample.largest), is_error * sizes.max()):
                is_lost = (abs(matrix).T @ np.ones(self.n) == 0) & (larger > sizes)
                if is_lost.any() and self.price(sample) + 2 <= sample.left:
                    sizes = np.where(is_lost, larger, sizes)
                    matrix = yield from self._measure(sample, at, sizes)
        jacobian = self._bought(matrix, at.x, sizes, "differences")
        if self.central is None and (at.x is not sample.x or not (sample.steps or self.kept)):
            self.central = jacobian, Secants(np.ones(self.n))
        return jacobian

    def _is_central(self, jacobian: Jacobian) -> bool:
        return self.central is not None and self.central[0] is jacobian

    def _place(self, sample: Sample, saving: float) -> Task[Point]:
        """Return where to measure: at x, or once at a typical point if targets are scattered."""
        centre = None if self.central or saving == math.inf else sample.centre(sample.x)
        if centre is not None:
            (residual,) = yield from sample.probe([centre], "jacobian")
            if norm(residual) < math.inf:
                return Point(sample.inside(centre), residual)
        return sample.point

    def _bought(self, matrix: Any, point: np.ndarray, sizes: np.ndarray, source: str) -> Matrix:
        self.policy.note_purchase()
        return Matrix(matrix, point, sizes, source, self.linear_solver)

    def _measure(self, sample: Sample, at: Point, sizes: np.ndarray) -> Task[Any]:
        """Return the Jacobian by differences, and check its pattern if that is in doubt."""
        probe = Probe(sample, at, sizes, "jacobian")
        differences = self.differences
        if differences is None:
            return probe.slopes((yield from probe.by_columns()))
        changes = yield from differences.measure(probe)
        price = self.price(sample)
        is_full = differences.substitution.pattern.nnz == self.n**2
        if is_full or len(self.wrong_rows) or (self.is_checked and price < _DEAR):
            return probe.slopes(changes)
        self.is_checked = True
        rows = yield from differences.wrong_rows(probe, changes, self.random)
        if len(rows) and (yield from finds_noise(sample)):
            self.is_checked = False
            return (yield from self._measure(sample, at, step_sizes(sample, None)))
        if not self.is_given and price >= _DEAR:
            self.wrong_rows = rows
        elif len(rows) and sample.left > 2 * price + 4:
            # That may be a kink at this very point, and no fault of the pattern.
            probe = yield from aside(sample, at, sizes, self.random)
            changes = yield from differences.measure(probe)
            self.wrong_rows = yield from differences.wrong_rows(probe, changes, self.random)
        rows = self.wrong_rows
        if self.is_given and len(rows):
            others = f", and so have {len(rows) - 1} other rows" if len(rows) > 1 else ""
            warnings.warn(
                f"Row {rows[0]} of the Jacobian has entries that sparsity does not name{others}, "
                "or else the residual is noisy. The solver will search for them, which costs "
                "evaluations. Add them to sparsity.",
                stacklevel=1,
            )
        return probe.slopes(changes)

    def _search(self, sample: Sample, at: Point, sizes: np.ndarray, worth: float) -> Task[Any]:
        """Search for the pattern, and add what is found to any that was known."""
        self.is_searching = True
        self.is_given = False
        try:
            found = yield from self.search.run(sample, at, sizes, worth, self.wrong_rows)
        finally:
            self.is_searching = False
        if found is None:
            return None
        differences, matrix = found
        pattern = differences.substitution.pattern
        if self.differences:
            pattern = with_whole_diagonals(pattern + self.differences.substitution.pattern)
        # A slope may have been lost in rounding where the search was made.
        pattern = completed(pattern)
        if pattern is not differences.substitution.pattern:
            differences = Differences(pattern, differences.tolerance)
        self.differences = differences
        self.wrong_rows = _NO_ROWS
        self.is_checked = True
        return matrix


def step_sizes(sample: Sample, old: Jacobian | None) -> np.ndarray:
    """An unknown that has shrunk needs a shorter step, as far as F still feels that."""
    sizes = sample.sizes
    if isinstance(old, Matrix) and sample.scale is None:
        felt = old.felt_sizes(sample.x, abs(sample.target))
        sizes = np.where(felt > 0, np.fmin(felt, sample.largest), sizes)
        sizes = np.maximum(sizes, sample.tail_sizes())
    return np.maximum(abs(sample.x), sizes)
