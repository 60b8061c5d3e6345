"""The matrix under a quasi-Newton iteration: a multiple of the identity, or a measured Jacobian."""

from collections.abc import Callable, Generator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from torch_mfn.sparsity.colouring import colour_greedily

# Up to this n, or from this fraction of entries on, a dense inverse is the faster one to apply.
SMALL, _FULL = 128, 0.15


class Colouring:
    """A Jacobian's pattern, with the groups of columns that one evaluation can measure together."""

    def __init__(self, pattern: csr_array) -> None:
        self.pattern = pattern
        self.rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))

    @staticmethod
    def dense(n: int) -> "Colouring":
        """Return that of a full matrix."""
        return Colouring(csr_array(np.ones((n, n))))

    @cached_property
    def colours(self) -> np.ndarray:
        n = self.pattern.shape[0]
        if self.pattern.nnz > n * n / 2:
            return np.arange(n)
        return colour_greedily(self.pattern.T.tocsr(), np.arange(n))

    @cached_property
    def cost(self) -> int:
        """The evaluations that a Jacobian takes."""
        return int(self.colours.max()) + 1

    def measure(
        self, x: np.ndarray, residual: np.ndarray, steps: np.ndarray
    ) -> Generator[np.ndarray, np.ndarray, "FrozenJacobian | None"]:
        """Yield the points to evaluate, and return the Jacobian at x unless it is singular."""
        changes = (yield x + steps * (self.colours == np.arange(self.cost)[:, None])) - residual
        columns, pattern = self.pattern.indices, self.pattern
        entries = changes[self.colours[columns], self.rows] / steps[columns]
        matrix = csr_array((entries, columns, pattern.indptr), pattern.shape)
        return FrozenJacobian.of(matrix, x, self)


class FrozenJacobian:
    """A matrix J, ready to solve with.

    Attributes:
        matrix: J, as a sparse matrix, or as a number if nothing more is known.
        point: Where it was measured.
        solve: Applies its inverse to a vector.
        colouring: How to measure it again, if it is a matrix.
    """

    def __init__(
        self, matrix: Any, point: np.ndarray, solve: Callable[[np.ndarray], np.ndarray],
        colouring: Colouring | None = None,
    ) -> None:  # fmt: skip
        self.matrix, self.point, self.solve, self.colouring = matrix, point, solve, colouring

    @staticmethod
    def scalar(slope: float, point: np.ndarray) -> "FrozenJacobian":
        """Return that multiple of the identity."""
        return FrozenJacobian(slope, point, lambda vector: vector / slope)

    @staticmethod
    def of(
        matrix: csr_array, point: np.ndarray, colouring: Colouring | None = None
    ) -> "FrozenJacobian | None":
        """Factorise a matrix. Return None if it is singular or not finite."""
        n = len(point)
        if not np.isfinite(matrix.data).all():
            return None
        try:
            if n <= SMALL or matrix.nnz > _FULL * n * n:
                solve = np.linalg.inv(matrix.toarray()).dot
            else:
                columns = scipy.sparse.csc_matrix(matrix)
                columns.indices = columns.indices.astype(np.int32)
                columns.indptr = columns.indptr.astype(np.int32)
                solve = splu(columns).solve
        except (np.linalg.LinAlgError, RuntimeError):
            return None
        return FrozenJacobian(matrix, point, solve, colouring or Colouring(matrix))

    @property
    def is_matrix(self) -> bool:
        """Whether it has slopes for each equation, and is not just a number."""
        return self.colouring is not None

    @cached_property
    def _magnitudes(self) -> Any:
        return abs(self.matrix)

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        """Return the product of J with each row."""
        return (self.matrix @ rows.T).T

    def terms(self, x: np.ndarray) -> np.ndarray:
        """Return |J| |x|, the size of the terms of each equation."""
        return self._magnitudes @ abs(x)

    def renewed(self, x: np.ndarray) -> "FrozenJacobian | None":
        """Return a better one for the point x, if that is to be had with no evaluation."""
        return None
