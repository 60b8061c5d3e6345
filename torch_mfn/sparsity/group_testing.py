"""Finding a pattern of which nothing is known, from products with the matrix.

Each probe changes a random group of the unknowns. A row that does not respond depends on none of
them (Dorfman, 1943). Once a row has few suspects left, least squares on the same probes sorts them
out. For about k entries in a row, that takes about `3 k log(n / k)` probes.
"""

import math
from collections.abc import Generator

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.sparse import csr_array

from .matrices import of_entries

# The probes in a round.
_ROUND = 24
# The part of all probes that a row's suspects may number.
_SUSPECTS = 0.4
_MOST_PROBES = 40 * _ROUND


def expected_probes(n: int, count: float) -> float:
    """Return about how many probes it takes, or infinity if one for each column would be better."""
    expected = 3 * count * math.log(n / max(count, 1)) + _ROUND
    return expected if count < n / 8 and expected < min(n / 2, _MOST_PROBES) else math.inf


def find_by_groups(
    n: int, count: float, noise: float, random: np.random.Generator, spare: int = 0
) -> Generator[np.ndarray, np.ndarray, tuple[csr_array, csr_array] | None]:
    """Yield directions, be sent the products, and return the pattern and a wider one, or None.

    It ends after n / 2 probes, or later if most rows are done. Those that are left keep all their
    suspects. Terms can cancel by chance, so the wider pattern holds what only one probe cleared.

    Args:
        n: The size of the matrix.
        count: About how many entries a row has.
        noise: The size below which an entry is taken to be zero.
        random: Draws the groups.
        spare: How many rows may be full.
    """
    found: dict[int, np.ndarray] = {}
    doubted: dict[int, np.ndarray] = {}
    groups, responses = np.empty((2, 0, n))
    chance = 1 / (count + 1)
    left = np.arange(n)
    while len(left) and len(groups) + _ROUND <= min(n - len(left) / 2, _MOST_PROBES):
        new = (random.random((_ROUND, n)) < chance) * random.uniform(0.5, 1.5, (_ROUND, n))
        groups = np.vstack([groups, new])
        responses = np.vstack([responses, (yield new)])
        if not np.isfinite(responses).all():
            return None
        quiet = abs(responses) <= noise
        members = (groups != 0).astype(np.float32)
        for rows in np.array_split(left, 1 + len(left) * n // 2**24):
            cleared = quiet[:, rows].T.astype(np.float32) @ members
            for row, times in zip(rows.tolist(), cleared, strict=True):
                columns = np.flatnonzero(times == 0)
                if len(columns) > _SUSPECTS * len(groups):
                    continue
                doubted[row] = np.flatnonzero(times <= 1)
                entries, missed = _least_squares(groups[:, columns], responses[:, row])
                if entries is not None:
                    # Curvature gives the innocent suspects entries as large as the misfit.
                    found[row] = columns[abs(entries) > noise + 3 * missed]
        left = np.array([row for row in left if row not in found], np.int64)
        if len(left) <= spare and not quiet[:, left].any():
            break
        # The rows that are left may be long ones, which only smaller groups leave quiet.
        if len(left) and quiet[-_ROUND:, left].mean() < 0.2:
            chance /= 1.6

    full = 0
    for row in left.tolist():
        found[row] = np.flatnonzero(~groups[abs(responses[:, row]) <= noise].any(0))
        full += len(found[row]) > n / 2
        if full > spare:
            return None
    return _pattern_of(found, n), _pattern_of(found | doubted, n)


def _pattern_of(columns: dict[int, np.ndarray], n: int) -> csr_array:
    rows = np.repeat(list(columns), list(map(len, columns.values())))
    return of_entries(rows, np.concatenate(list(columns.values())), (n, n))


def _least_squares(system: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray | None, float]:
    """Return the solution and the norm of its misfit, or None if the columns are dependent."""
    if not system.shape[1]:
        return sides[:0], 0.0
    factor, entries, failed = dposv(system.T @ system, sides @ system)
    if failed or factor.diagonal().min() < 1e-5:
        return None, 0.0
    return entries, float(np.linalg.norm(system @ entries - sides))
