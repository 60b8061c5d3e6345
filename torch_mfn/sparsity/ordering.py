"""The narrowest band that holds a pattern, as it stands or reordered."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..kernels import Pattern


class Banding(NamedTuple):
    """`A[rows][:, columns]` lies within `band`. They are None where A itself does."""

    band: Pattern
    rows: np.ndarray | None = None
    columns: np.ndarray | None = None


def bandings(pattern: csr_array) -> Iterator[Banding]:
    """Candidates. Reverse Cuthill-McKee can widen a band, so the caller must compare them."""
    n, (rows, columns) = pattern.shape[0], pattern.nonzero()
    yield Banding(plain := _band(columns - rows))
    if pattern.nnz >= 0.9 * (n * plain.width - (plain.lower**2 + plain.upper**2 + plain.width) / 2):
        return
    yield Banding(_ring((columns - rows) % n, n))
    for row_order, column_order in _orders(pattern):
        offsets = column_order.argsort()[columns] - row_order.argsort()[rows]
        yield Banding(_band(offsets), row_order, column_order)


def _band(offsets: np.ndarray) -> Pattern:
    lower, upper = -int(offsets.min(initial=0)), int(offsets.max(initial=0))
    return Pattern(lower, upper, pivot=lower > 0 and upper > 0)


def _ring(offsets: np.ndarray, n: int) -> Pattern:
    """The band is all but the widest gap between the diagonals in use."""
    used = np.concatenate([[0], np.flatnonzero(np.bincount(offsets)), [n]])
    gap = int(np.diff(used).argmax())
    return Pattern(n - int(used[gap + 1]), int(used[gap]), periodic=True)


def _orders(pattern: csr_array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For unknowns and equations shuffled alike, for one of them alone, and for both apart."""
    n = pattern.shape[0]
    same = reverse_cuthill_mckee((pattern + pattern.T).tocsr(), symmetric_mode=True)
    yield same, same
    yield _by_centre(pattern), np.arange(n)
    yield np.arange(n), _by_centre(pattern.T.tocsr())
    graph = scipy.sparse.bmat([[None, pattern], [pattern.T, None]], format="csr")
    both = reverse_cuthill_mckee(graph, symmetric_mode=True)
    yield both[both < n], both[both >= n] - n


def _by_centre(pattern: csr_array) -> np.ndarray:
    """The rows, by the middle of their first and their last entry. None is empty."""
    ends = (f.reduceat(pattern.indices, pattern.indptr[:-1]) for f in (np.minimum, np.maximum))
    return np.argsort(np.add(*ends), kind="stable")
