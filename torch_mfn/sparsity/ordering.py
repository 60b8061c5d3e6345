"""Orders of the rows and columns of a pattern that bring it into a narrow band."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching, reverse_cuthill_mckee

from torch_mfn.kernels import BandPattern

from .matrices import of_entries

# The most rows that are given entries on suspicion. Each costs a colour.
_FEW_ROWS = 16


class Banding(NamedTuple):
    """`A[rows][:, columns]` lies within `band`. They are None where A itself does."""

    band: BandPattern
    rows: np.ndarray | None = None
    columns: np.ndarray | None = None


def band_orderings(pattern: csr_array) -> Iterator[Banding]:
    """Yield ways to see the pattern as a band: as it stands, as a ring, and reordered.

    The reordering is reverse Cuthill-McKee (1969). It can widen a band, so the caller must compare
    them.
    """
    n = pattern.shape[0]
    rows, columns = pattern.nonzero()
    plain = _band(columns - rows)
    yield Banding(plain)
    if pattern.nnz >= 0.9 * (n * plain.width - (plain.lower**2 + plain.upper**2 + plain.width) / 2):
        return
    yield Banding(_ring((columns - rows) % n, n))
    for row_order, column_order in _orders(pattern):
        offsets = column_order.argsort()[columns] - row_order.argsort()[rows]
        yield Banding(_band(offsets), row_order, column_order)


def _band(offsets: np.ndarray) -> BandPattern:
    lower = -int(offsets.min(initial=0))
    upper = int(offsets.max(initial=0))
    return BandPattern(lower, upper, pivot=lower > 0 and upper > 0)


def _ring(offsets: np.ndarray, n: int) -> BandPattern:
    """The band is all but the widest gap between the diagonals in use."""
    used = np.concatenate([[0], np.flatnonzero(np.bincount(offsets)), [n]])
    gap = int(np.diff(used).argmax())
    return BandPattern(n - int(used[gap + 1]), int(used[gap]), periodic=True)


def _orders(pattern: csr_array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield orders for unknowns and equations shuffled alike, for one alone, and for both apart."""
    n = pattern.shape[0]
    same = reverse_cuthill_mckee((pattern + pattern.T).tocsr(), symmetric_mode=True)
    yield same, same
    yield _by_centre(pattern), np.arange(n)
    yield np.arange(n), _by_centre(pattern.T.tocsr())
    graph = scipy.sparse.bmat([[None, pattern], [pattern.T, None]], format="csr")
    both = reverse_cuthill_mckee(graph, symmetric_mode=True)
    yield both[both < n], both[both >= n] - n


def _by_centre(pattern: csr_array) -> np.ndarray:
    """Return the rows, by the middle of their first and their last entry. None is empty."""
    ends = (f.reduceat(pattern.indices, pattern.indptr[:-1]) for f in (np.minimum, np.maximum))
    return np.argsort(np.add(*ends), kind="stable")


def unmatched_row(pattern: csr_array) -> int | None:
    """Return a row that no choice of values can make independent of the others, if there is one.

    Such a pattern is structurally singular. A maximum matching of rows to columns finds the row.
    """
    if pattern.diagonal().all():
        return None
    matches = maximum_bipartite_matching(pattern, perm_type="column")
    return int(matches.argmin()) if matches.min() < 0 else None


def completed(pattern: csr_array) -> csr_array:
    """Add entries to a structurally singular pattern, wherever its missing ones may lie.

    Each row that a maximum matching leaves over gets every column that it does, if those are few.
    """
    if pattern.diagonal().all():
        return pattern
    matches = maximum_bipartite_matching(pattern, perm_type="column")
    rows = np.flatnonzero(matches < 0)
    if not 0 < len(rows) <= _FEW_ROWS:
        return pattern
    columns = np.setdiff1d(np.arange(len(matches)), matches)
    block = of_entries(rows.repeat(len(rows)), np.tile(columns, len(rows)), pattern.shape)
    return csr_array(pattern + block)


def check_not_singular(pattern: csr_array) -> None:
    """Raise if a pattern that the user gave is structurally singular."""
    row = unmatched_row(pattern)
    if row is not None:
        raise ValueError(
            f"The pattern is singular whatever its values: row {row} and those like it depend "
            "on fewer inputs than there are of them. Check for missing entries."
        )
