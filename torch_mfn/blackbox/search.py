"""Searching for the Jacobian's pattern, by the cheapest way that one more product bears out.

Changes to single unknowns show which diagonals a grid would have, or how far a site of a mesh
reaches. Failing that, group testing finds a sparse pattern in any order, and failing that each
unknown is changed in turn. Couplings vanish at a flat or a zero state, so all of this is done at a
random point beside the present one.
"""

import math

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from torch_mfn.domain import Domain, Graph
from torch_mfn.sparsity.group_testing import expected_probes, find_by_groups
from torch_mfn.sparsity.matrices import of_entries, symmetrised

from .finite_differences import Differences, Probe
from .noise_level import finds_noise
from .sample import Point, Sample
from .tasks import Task

# The evaluations that the search is taken to cost until it has begun.
_FIRST_PRICE = 20
# How far the random point is, relative to the sizes of the unknowns.
_ASIDE = 3e-3
# A pattern with more entries in a row has too many colours to be worth trying.
_MOST_EXACT = 128
# A column that fades is cut off where this part of its sum is left.
_TAIL = 1e-3
# The part of a row that a pattern may miss if it was cut off.
CUT_OFF = 0.2
# The part that any other may miss.
_EXACT = 1e-2
# An entry below this fraction of its column's largest has faded.
_FADE = 1e-4
# The largest n for a dense Jacobian, which then takes 134 MB.
_MOST_DENSE = 4096
# The largest n for group testing, whose work grows as n squared.
_MOST_GROUPED = 2**16

Found = tuple[Differences, csr_array | np.ndarray]


def aside(
    sample: Sample,
    at: Point,
    sizes: np.ndarray,
    random: np.random.Generator,
) -> Task[Probe]:
    """Return the differences beside a point, or at it if F is not finite beside it."""
    distance = max(_ASIDE, sample.precision**0.25) * random.uniform(0, 1, len(sizes))
    x = sample.inside(at.x + sample.inwards(at.x, distance * sizes))
    (residual,) = yield from sample.probe([x], "search", start=at)
    place = Point(x, residual) if np.isfinite(residual).all() else at
    return Probe(sample, place, sizes, "search")


class Search:
    """What the search has learned, which lets it stop and go on when more is worth paying.

    Attributes:
        price: The evaluations that it expects to take from here.
        entries: How many a column has, once that is known.
        is_regular: Whether the pattern may still be that of a grid or of the domain.
        is_rounding_global: Whether any change of x has been seen to alter the rounding all over F.
    """

    def __init__(self, n: int, domain: Domain | None, random: np.random.Generator) -> None:
        self.n = n
        self.domain = domain
        self.random = random
        self.entries = float(n)
        self.is_regular = n > 2 * _FIRST_PRICE
        self.price: float = _FIRST_PRICE if self.is_regular else n + 1
        self.columns: dict[int, np.ndarray] = {}
        self.has_begun = False
        self.tolerance = _EXACT
        self.is_rounding_global = False

    def run(
        self,
        sample: Sample,
        at: Point,
        sizes: np.ndarray,
        worth: float,
        suspects: np.ndarray,
    ) -> Task[Found | None]:
        """Return a pattern with the Jacobian near x, unless it costs too much.

        Args:
            sample: It pays for the evaluations.
            at: The point near which to search, and its residual.
            sizes: Those of the unknowns.
            worth: The evaluations that a pattern is worth.
            suspects: The rows in which an earlier pattern was wrong.
        """
        probe = yield from aside(sample, at, sizes, self.random)
        self._calibrate(probe, at)
        if self.is_regular:
            if found := (yield from self._regular(probe, worth, suspects)):
                return found
            if self.is_regular:
                return None
        grouped = expected_probes(self.n, self.entries) if self.n <= _MOST_GROUPED else math.inf
        dense = self.n + 1 if self.n <= _MOST_DENSE else math.inf
        self.price = min(grouped + 3 * self.entries, dense)
        if self.price > min(worth, sample.left) and self.n > 2 * _FIRST_PRICE:
            return None
        if self.price < dense:
            if found := (yield from self._by_groups(probe)):
                return found
            self.entries = self.n
            self.price = dense
            return None
        changes = yield from probe.by_columns()
        pattern = symmetrised(csr_array(self._above_rounding(probe, abs(changes).T).T))
        return Differences(pattern, _EXACT), probe.slopes(changes)

    def glance(self, sample: Sample) -> Task[None]:
        """Look at enough columns to tell a time stepper from a stencil, and to find its grid."""
        probe = Probe(sample, sample.point, np.maximum(sample.sizes, abs(sample.x)), "search")
        self._calibrate(probe, sample.point)
        columns = self.random.integers(self.n, size=1 if self.domain else 2)
        yield from self._add_columns(
            probe, columns if self.domain else np.r_[0, self.n - 1, columns]
        )

    def _calibrate(self, probe: Probe, at: Point) -> None:
        """Set the length of the probes, and the size of the terms that rounding is judged by."""
        sample = probe.sample
        # Longer steps than usual show weak couplings above rounding.
        probe.use_length(sample.precision**0.4)
        moved = abs(probe.x - at.x) / probe.sizes
        terms = abs(probe.residual - at.residual) / (moved.max() or 1) + abs(probe.residual)
        self.terms = terms + abs(sample.target) + 1e-300

    def _above_rounding(self, probe: Probe, changes: np.ndarray) -> np.ndarray:
        """Return which of these changes, with a row for each moved unknown, show a coupling.

        A threaded sum or a transform alters the last bits of equations that the unknown is not in.
        Where most changes are such, a coupling must be nearer to the step's length than to them.
        """
        precision = probe.sample.precision
        is_above = changes > 4 * precision * self.terms
        self.is_rounding_global |= np.count_nonzero(changes) > 2 * is_above.sum()
        if self.is_rounding_global:
            return changes > math.sqrt(precision * probe.length) * self.terms
        return is_above

    def _regular(self, probe: Probe, worth: float, suspects: np.ndarray) -> Task[Found | None]:
        """Guess the pattern from a few columns, and add a few more where the guess is wrong."""
        n = self.n
        if len(suspects) and self.tolerance == CUT_OFF and n <= _MOST_DENSE:
            # It was cut off, and that has not served.
            self.is_regular = False
            self.entries = n
            return None
        if not self.has_begun:
            self.has_begun = True
            yield from self._add_columns(probe, np.setdiff1d([0, n - 1], [*self.columns]))
            unchanged = 0
            while unchanged < 3 and self._is_plausible():
                before = len(self._offsets())
                yield from self._add_columns(probe, self.random.integers(n, size=1))
                unchanged = unchanged + 1 if len(self._offsets()) == before else 0
        for attempt in range(3):
            before = len(self._offsets())
            yield from self._add_columns(probe, suspects[:: 1 + len(suspects) // 4])
            if attempt and len(self._offsets()) == before:
                break
            pattern = self._guess()
            if pattern is None:
                break
            differences = Differences(pattern, self.tolerance)
            self.price = int(differences.substitution.colours.max()) + 3
            if attempt and self.price > n / 4:
                break
            if self.price > min(worth, probe.sample.left):
                return None
            changes = yield from differences.measure(probe, mixed=False)
            suspects = yield from differences.wrong_rows(probe, changes, self.random)
            if not len(suspects) or (self.tolerance == CUT_OFF and n > _MOST_DENSE):
                return self._pruned(differences, changes), probe.slopes(changes)
        self.is_regular = False
        return None

    def _add_columns(self, probe: Probe, columns: np.ndarray) -> Task[None]:
        """Note the rows that each of these unknowns affects."""
        places = np.arange(self.n)
        changes = yield from probe.changes(lambda k: places == columns[k], len(columns))
        # Noise makes every column seem full.
        is_full = len(columns) and self._above_rounding(probe, abs(changes[0])).mean() > 0.5
        if is_full and (yield from finds_noise(probe.sample)):
            probe.use_length(probe.sample.precision**0.4)
            return (yield from self._add_columns(probe, columns))
        for column, change in zip(columns.tolist(), abs(changes), strict=True):
            rows = np.flatnonzero(self._above_rounding(probe, change))
            if _fades(change[rows]):
                rows = rows[np.argsort(change[rows])]
                rows = rows[change[rows].cumsum() > _TAIL * change[rows].sum()]
                self.tolerance = CUT_OFF
            self.columns[column] = rows
        self.entries = float(np.median([len(rows) for rows in self.columns.values()]))

    def _full_lines(self) -> tuple[np.ndarray, list[int]]:
        """Return the rows that all the columns so far reach, and the columns that reach most."""
        columns = [j for j, rows in self.columns.items() if len(rows) > self.n / 2]
        counts = np.bincount(np.concatenate([*self.columns.values()]), minlength=self.n)
        return np.flatnonzero(counts >= max(3, 0.75 * len(self.columns))), columns

    def _offsets(self) -> np.ndarray:
        """Return the diagonals on which entries have been seen.

        Unless the entries fade, one of a pair may have vanished, so the mirror images count too.
        """
        full_rows, full_columns = self._full_lines()
        offsets = [np.zeros(1, np.int64)]
        for j, rows in self.columns.items():
            if j not in full_columns:
                offsets.append(j - np.setdiff1d(rows, full_rows))
        found = np.concatenate(offsets)
        return np.unique(found if self.tolerance == CUT_OFF else [found, -found])

    def _is_plausible(self) -> bool:
        """Return whether the columns so far could be those of a stencil."""
        longest = sorted(len(rows) for rows in self.columns.values() if len(rows) <= self.n / 2)
        if 2 * len(longest) < len(self.columns):
            return False
        # The corners of a grid have few entries, so they alone can show nothing.
        return len(self.columns) < 4 or len(self._offsets()) <= min(4 * longest[-1], self.n / 2)

    def _guess(self) -> csr_array | None:
        """Return the pattern that the columns so far suggest, if they suggest any."""
        n = self.n
        if isinstance(self.domain, Graph):
            for hops in range(1, 6):
                pattern = self.domain._within(hops)
                seen = self.columns.items()
                if all(np.isin(rows, pattern[[j]].indices).all() for j, rows in seen):
                    return pattern
                if pattern.nnz > _MOST_EXACT * n:
                    break
        if not self._is_plausible():
            return None
        pattern = _of_diagonals(self._offsets(), n)
        full_rows, full_columns = self._full_lines()
        for row in full_rows:
            pattern += of_entries(np.full(n, row), np.arange(n), (n, n))
        for column in full_columns:
            pattern += of_entries(np.arange(n), np.full(n, column), (n, n))
        return pattern

    def _pruned(self, differences: Differences, changes: csr_array) -> Differences:
        """Drop the entries that have turned out to be zero, unless the domain names them."""
        if isinstance(self.domain, Graph):
            return differences
        pattern = changes.astype(bool)
        pattern.eliminate_zeros()
        if self.domain and self.domain.channels == 1:
            pattern += self.domain._within(1)
        is_cut = differences.tolerance == CUT_OFF
        return Differences(pattern if is_cut else symmetrised(pattern), differences.tolerance)

    def _by_groups(self, probe: Probe) -> Task[Found | None]:
        noise = max(probe.length / 10, 30 * probe.sample.precision / probe.length)
        search = find_by_groups(self.n, self.entries, noise, self.random, spare=8)
        terms = None
        try:
            groups = next(search)
            while True:
                changes = yield from probe.changes((groups / 1.5).__getitem__, len(groups))
                slopes = 1.5 * changes / probe.length
                if terms is None:
                    # In some rows, the terms have cancelled along the one direction tried so far.
                    terms = np.maximum(self.terms, abs(slopes).mean(0))
                groups = search.send(slopes / terms)
        except StopIteration as stop:
            if stop.value is None:
                return None
            pattern, wider = stop.value
        pattern = symmetrised(pattern)
        for _ in range(2):
            differences = Differences(pattern, _EXACT)
            matrix = yield from differences.measure(probe)
            rows = yield from differences.wrong_rows(probe, matrix, self.random)
            if not len(rows):
                break
            pattern = csr_array(pattern + of_entries(rows, rows, pattern.shape) @ wider)
        return differences, probe.slopes(matrix)


def _fades(entries: np.ndarray) -> bool:
    """Return whether these are many, and fade away as those of a time stepper do."""
    return len(entries) > 12 and (entries < _FADE * entries.max()).mean() > 0.25


def with_whole_diagonals(pattern: csr_array) -> csr_array:
    """Fill a pattern's diagonals if they are few, as other sites may show what one has shown."""
    rows, columns = pattern.nonzero()
    offsets = np.unique(columns - rows)
    if len(offsets) > min(3 * np.diff(pattern.indptr).max(), pattern.shape[0] / 2):
        return pattern
    return _of_diagonals(offsets, pattern.shape[0])


def _of_diagonals(offsets: np.ndarray, n: int) -> csr_array:
    return csr_array(scipy.sparse.dia_array((np.ones((len(offsets), n), bool), offsets), (n, n)))
