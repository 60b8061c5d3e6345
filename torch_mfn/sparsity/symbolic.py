"""Symbolic LU factorisation: the order of elimination, and the entries that it will fill in.

This is done once for a pattern. The pivots are fixed beforehand, as in SuperLU_DIST (Li and Demmel,
1998), so every matrix of that pattern then takes the same steps, and a batch can fill vector lanes.
"""

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.sparse.linalg import splu

from torch_mfn.kernels import FillPattern

from .matrices import as_csc, of_entries, with_narrow_indices


def largest_matching(matrix: csr_array) -> np.ndarray:
    """Return a column for each row, such that the product of those entries is the largest.

    This is the choice of pivots of Duff and Koster (2001). No scaling of rows or columns changes
    it. The pattern must not be structurally singular.
    """
    costs = matrix.astype(np.float64)
    logarithms = np.log(np.nan_to_num(abs(costs.data)).clip(1e-300, 1e300))
    # The algorithm can cycle on ties that rounding blurs, so the costs are whole numbers.
    costs.data = 1 + np.round(16 * (logarithms.max() - logarithms))
    return min_weight_full_bipartite_matching(with_narrow_indices(costs))[1].astype(np.int64)


def analyse_fill(rows: np.ndarray, columns: np.ndarray, pivots: np.ndarray) -> FillPattern:
    """Return the pattern of the factors, if row i is to have its pivot in column `pivots[i]`."""
    n = len(pivots)
    pivot_rows = pivots.argsort()
    # Numbering each column by the row of its pivot puts the pivots on the diagonal.
    graph = of_entries(rows, pivot_rows[columns], (n, n))
    graph = csr_array(graph + graph.T)
    order = _minimum_degree(graph)
    factors = _filled(graph[order][:, order])
    keys = np.repeat(np.arange(n), np.diff(factors.indptr)) * n + factors.indices
    place = order.argsort()
    slots = np.searchsorted(keys, place[rows] * n + place[pivot_rows[columns]])
    diagonals = np.searchsorted(keys, np.arange(n) * (n + 1))
    parts = order, pivots[order], factors.indptr, diagonals, factors.indices, slots
    return FillPattern(*(np.ascontiguousarray(part, np.int64) for part in parts))


def _minimum_degree(graph: csr_array) -> np.ndarray:
    """Return SuperLU's multiple minimum degree order (Liu, 1985) of a symmetric pattern."""
    matrix = csc_array(graph, dtype=np.float64)
    matrix.setdiag(np.diff(matrix.indptr) + 1.0)
    return splu(
        as_csc(matrix), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
    ).perm_c.argsort()


def _filled(graph: csr_array) -> csr_array:
    """Return the pattern of L + U, by passing each row of U up the elimination tree."""
    n = graph.shape[0]
    uppers = []
    inherited: dict[int, list[np.ndarray]] = {}
    for i in range(n):
        row = graph.indices[graph.indptr[i] : graph.indptr[i + 1]]
        upper = np.unique(np.concatenate([row[row >= i], *inherited.pop(i, [])]))
        uppers.append(upper)
        if len(upper) > 2:
            inherited.setdefault(int(upper[1]), []).append(upper[2:])
    rows = np.repeat(np.arange(n), list(map(len, uppers)))
    half = of_entries(rows, np.concatenate(uppers), (n, n))
    return csr_array(half + half.T).sorted_indices()
