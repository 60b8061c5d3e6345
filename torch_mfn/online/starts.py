"""Starts for a new target, from the solutions of earlier ones."""

import numpy as np
from scipy.linalg.lapack import dposv

# The solutions that are kept, the numbers that they may take, and the nearest ones that are used.
_MEMORY, _NUMBERS, _NEAREST = 256, 2**23, 32
# The error of a linear interpolation over the spread of the targets, relative to that spread.
_CURVATURE = 0.1


class Solutions:
    """A ring of the latest solutions, with their targets and their contexts.

    Attributes:
        added: How many there have been.
    """

    def __init__(self, n: int, p: int) -> None:
        self.n, self.added, self.size = n, 0, max(16, min(_MEMORY, _NUMBERS // (2 * n + p)))
        self.points, self.keys = np.empty((self.size, n)), np.empty((self.size, n + p))

    def add(self, x: np.ndarray, y: np.ndarray, context: np.ndarray) -> None:
        """Keep a solution, in place of the oldest."""
        i, self.added = self.added % self.size, self.added + 1
        self.points[i], self.keys[i, : self.n], self.keys[i, self.n :] = x, y, context

    def latest(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return at most so many of the last solutions, and their contexts."""
        rows = np.arange(self.added - min(count, self.added, self.size), self.added) % self.size
        return self.points[rows], self.keys[rows, self.n :]

    def interpolate(self, y: np.ndarray, context: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a mix of the solutions, and the part of y that the same mix of targets misses.

        The weights sum to 1, and bring the mix of the targets and contexts closest to this one.
        Each is penalised by the square of its distance, as the error of a secant grows. So along a
        sweep this extrapolates from the last few, and among scattered targets it is a regression.
        """
        count, n = min(self.added, self.size), self.n
        offsets = self.keys[:count] - np.concatenate([y, context])
        squares = np.square(offsets).sum(0) / count
        # The targets share one unit, and so do the numbers of a context that is a field.
        squares[:n] = squares[:n].sum()
        if len(context) >= max(n // 4, 8):
            squares[n:] = squares[n:].sum()
        scaled = offsets / np.sqrt(squares + 1e-300)
        distances = np.square(scaled).sum(1)
        near = slice(None) if count <= _NEAREST else np.argsort(distances)[:_NEAREST]
        system = scaled[near] @ scaled[near].T
        system.ravel()[:: len(system) + 1] += (_CURVATURE * distances[near]) ** 2 + 1e-14
        _, weights, failed = dposv(system, np.ones(len(system)))
        if failed or not weights.sum() > 0:
            weights = 1.0 * (distances[near] == distances.min())
        weights /= weights.sum()
        return weights @ self.points[:count][near], -(weights @ offsets[near, :n])
