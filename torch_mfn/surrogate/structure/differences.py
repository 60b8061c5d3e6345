"""A black box's Jacobian at one point, from as few finite differences as its pattern allows.

Everything here is scaled: each unknown by its spread, and each equation by its response to a change
of all unknowns by theirs. So an entry's size says how much it matters, whatever the units.
"""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.linalg.lapack import dposv
from scipy.sparse import csr_array
from torch import Tensor

from torch_mfn.simulator.sampling import Evaluate
from torch_mfn.solvers.noise import Noise
from torch_mfn.sparsity.matrices import identity, of_entries

# Directions in one call of the residual.
_CHUNK = 64
# Probes in a round of group testing, and the part of all probes that a row's suspects may number.
_ROUND, _SUSPECTS = 24, 0.4


class Differences:
    """Forward differences of a residual at one point.

    Args:
        evaluate: The residual.
        point: The point, `(n,)`.
        context: Its known parameters, `(p,)`.
        spread: The unit of each unknown.
        length: The length of a step, in those units.

    Attributes:
        value: The residual at the point.
        response: The unit of each equation.
        errors: What the values have shown of their own.
        noise: The size below which a scaled entry is taken to be zero.
    """

    def __init__(
        self, evaluate: Evaluate, point: Tensor, context: Tensor, spread: Tensor, length: float
    ) -> None:
        self.evaluate, self.point, self.context, self.spread = evaluate, point, context, spread
        self.value, self.errors = evaluate(point[None], context[None])[0], Noise()
        self.n, self.response = len(point), np.ones(len(point))
        self.use_length(length)

    def use_length(self, length: float) -> None:
        """Take steps of this length from now on."""
        # Rounding the steps as the sum will round them keeps the differences true.
        self.length, self.steps = length, (self.point + length * self.spread) - self.point
        rounding = max(30 * torch.finfo(self.point.dtype).eps, 2 * self.errors.relative)
        self.noise = max(length / 10, rounding / length)

    def __call__(self, directions: Any) -> np.ndarray:
        """Return the scaled responses to `(count, n)` directions, which may be a sparse matrix."""
        parts = []
        for start in range(0, directions.shape[0], _CHUNK):
            part = directions[start : start + _CHUNK]
            part = torch.tensor(part.toarray() if scipy.sparse.issparse(part) else part).to(
                self.point
            )
            values = self.evaluate(
                self.point + self.steps * part, self.context.expand(len(part), -1)
            )
            self.errors.observe(values)
            parts.append((values - self.value).cpu().double().numpy(force=True))
        return np.concatenate(parts) / (self.length * self.response)

    def by_colours(self, pattern: csr_array, colours: np.ndarray) -> csr_array:
        """Return the entries of a pattern, from one evaluation for each colour of its columns."""
        sums = self(of_entries(colours, np.arange(self.n), (colours.max() + 1, self.n)))
        rows, columns = pattern.nonzero()
        return csr_array((sums[colours[columns], rows], (rows, columns)), pattern.shape)

    def by_columns(self) -> csr_array:
        """Return every entry that is not zero, from n evaluations."""
        blocks = (self(identity(self.n)[i : i + _CHUNK]) for i in range(0, self.n, _CHUNK))
        return csr_array(scipy.sparse.vstack([csr_array(block) for block in blocks]).T)

    def by_group_testing(
        self, count: float, random: np.random.Generator
    ) -> tuple[csr_array, csr_array] | None:
        """Return an unknown pattern with about `count` entries in a row and a wider one, or None.

        Each probe changes a random group of the unknowns. A row that does not respond depends on
        none of them (Dorfman, 1943). Once a row has few suspects left, least squares on the same
        probes sorts them out. That takes about `3 count log(n / count)` evaluations. It ends after
        n / 2 of them, or later if most rows are done. Those that are left keep all their suspects.

        Terms can cancel by chance, so the wider pattern holds what only one probe has cleared.
        """
        n, found, open_rows = self.n, dict[int, np.ndarray](), dict[int, np.ndarray]()
        (groups, responses), doubted = np.empty((2, 0, n)), dict[int, np.ndarray]()
        chance, left = 1 / (count + 1), np.arange(n)
        while len(left) and len(groups) + _ROUND <= min(n - len(left) / 2, 40 * _ROUND):
            new = (random.random((_ROUND, n)) < chance) * random.uniform(0.5, 1.5, (_ROUND, n))
            groups, responses = np.vstack([groups, new]), np.vstack([responses, self(new)])
            if not np.isfinite(responses).all():
                return None
            quiet, members = abs(responses) <= self.noise, (groups != 0).astype(np.float32)
            for rows in np.array_split(left, 1 + len(left) * n // 2**24):
                cleared = quiet[:, rows].T.astype(np.float32) @ members
                for row, times in zip(rows, cleared, strict=True):
                    columns = open_rows[row] = np.flatnonzero(times == 0)
                    if len(columns) <= _SUSPECTS * len(groups):
                        doubted[row] = np.flatnonzero(times <= 1)
                        entries, missed = _least_squares(groups[:, columns], responses[:, row])
                        if entries is not None:
                            # Curvature gives the innocent suspects entries as large as the misfit.
                            found[row] = columns[abs(entries) > self.noise + 3 * missed]
            left = np.array([row for row in left if row not in found], np.int64)
            # The rows that are left may be long ones, which only smaller groups leave quiet.
            if len(left) and quiet[-_ROUND:, left].mean() < 0.2:
                chance /= 1.6
        found |= {row: open_rows.get(row, np.arange(n)) for row in left.tolist()}
        if max(map(len, found.values())) > n / 2:
            return None
        return _pattern_of(found, n), _pattern_of(found | doubted, n)

    def unscaled(self, matrix: csr_array) -> csr_array:
        """Return a scaled matrix in the user's units, with the same stored entries."""
        entries, units = matrix.tocoo(), (self.steps / self.length).cpu().double().numpy(force=True)
        values = (
            entries.data * self.response[entries.row] / np.where(units > 0, units, 1)[entries.col]
        )
        return csr_array((values, (entries.row, entries.col)), matrix.shape)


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
