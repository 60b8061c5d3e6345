"""The matrices that guide the method. Their operations are tasks, as a surrogate's need a batch."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from torch_mfn.sparsity.matrices import as_csc

from .tasks import Task

# Takes a CSC matrix, and returns an object with `solve(b)`.
LinearSolver = Callable[[Any], Any]
# Up to this n, dense factors are the faster ones.
_SMALL = 100
# So they are from this fraction of entries on.
_FULL = 0.15


class Jacobian:
    """An approximation J to F'. Its methods take one vector, or a stack of them.

    Attributes:
        source: The name of its kind, for the log.
    """

    source = ""

    def solve(self, b: np.ndarray) -> Task[np.ndarray]:
        raise NotImplementedError

    def multiply(self, v: np.ndarray) -> Task[np.ndarray]:
        raise NotImplementedError

    def terms(self, x: np.ndarray) -> Task[np.ndarray]:
        """Return |J| |x|, the size of the terms of each equation, or a lower bound on it."""
        return abs((yield from self.multiply(_with_phases(x)))).max(0)

    def inverse_terms(self, r: np.ndarray) -> Task[np.ndarray]:
        """Return a lower bound on |J^-1| |r|, how far changes of size r can move each unknown."""
        return abs((yield from self.solve(_with_phases(r)))).max(0)


def _with_phases(v: np.ndarray) -> np.ndarray:
    """Return |v| with three patterns of signs, of which one is unlikely to cancel in any row."""
    angles = np.pi * (3 - 5**0.5) * np.arange(len(v))
    return abs(v) * np.array([np.ones(len(v)), np.cos(angles), np.sin(angles)])


class Identity(Jacobian):
    """A multiple of the identity, under which Anderson acceleration is a Krylov method."""

    source = "identity"

    def __init__(self, slope: float) -> None:
        self.slope = slope

    def solve(self, b: np.ndarray) -> Task[np.ndarray]:
        yield from ()
        return b / self.slope

    def multiply(self, v: np.ndarray) -> Task[np.ndarray]:
        yield from ()
        return v * self.slope


class Matrix(Jacobian):
    """A dense array or a sparse matrix, which is factorised when it is first solved with."""

    def __init__(
        self,
        matrix: Any,
        point: np.ndarray,
        sizes: np.ndarray,
        source: str,
        linear_solver: LinearSolver | None,
    ) -> None:
        n = len(sizes)
        if scipy.sparse.issparse(matrix) and (n <= _SMALL or matrix.nnz > _FULL * n * n):
            matrix = matrix.toarray()
        self.matrix = matrix
        self.point = point
        self.sizes = sizes
        self.source = source
        self.linear_solver = linear_solver

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "inverse"}

    def release(self) -> None:
        """Let the factors go. They are made again if they are needed."""
        vars(self).pop("inverse", None)

    def shifted(self, diagonal: np.ndarray) -> "Matrix":
        """Return the sum of this matrix and a diagonal one."""
        is_dense = isinstance(self.matrix, np.ndarray)
        shift = np.diag(diagonal) if is_dense else scipy.sparse.diags(diagonal)
        return Matrix(self.matrix + shift, self.point, self.sizes, self.source, self.linear_solver)

    def transposed(self) -> "Matrix":
        """Return the transpose, whose unknowns are in the units of one over an equation."""
        return Matrix(self.matrix.T, self.point, self.row_weights, self.source, self.linear_solver)

    def solve(self, b: np.ndarray) -> Task[np.ndarray]:
        yield from ()
        return self.inverse(b) if b.ndim == 1 else np.array([self.inverse(row) for row in b])

    def multiply(self, v: np.ndarray) -> Task[np.ndarray]:
        yield from ()
        return (self.matrix @ v.T).T

    def terms(self, x: np.ndarray) -> Task[np.ndarray]:
        yield from ()
        return abs(self.matrix) @ abs(x)

    def felt_sizes(self, x: np.ndarray, constant: np.ndarray) -> np.ndarray:
        """Return the least size at which each unknown would match all the terms of an equation."""
        magnitudes = abs(self.matrix)
        terms = magnitudes @ abs(x) + constant
        inverse = np.where(terms > 0, 1 / terms, 0)
        if isinstance(magnitudes, np.ndarray):
            return 1 / (inverse[:, None] * magnitudes).max(0)
        return 1 / (scipy.sparse.diags(inverse) @ magnitudes).max(0).toarray().ravel()

    def empty_row(self) -> int:
        """Return the first equation that depends on no unknown, or -1."""
        return -1 if self.row_weights.all() else int(self.row_weights.argmin())

    @cached_property
    def row_weights(self) -> np.ndarray:
        """One over the size of each equation's terms, or 0 if that is zero or not finite."""
        return np.nan_to_num(1 / (abs(self.matrix) @ self.sizes), posinf=0)

    @cached_property
    def inverse(self) -> Callable[[np.ndarray], np.ndarray]:
        """The function that solves for one vector. It gives NaN if the matrix is singular."""
        if not self.row_weights.all():
            return _not_a_number
        if self.linear_solver:
            return self._users_inverse()
        # Pivoting compares the rows, so they must not be in unlike units.
        rows = np.exp2(np.round(np.log2(self.row_weights)))
        if isinstance(self.matrix, np.ndarray):
            factors, pivots, singular = dgetrf(rows[:, None] * self.matrix)
            return _not_a_number if singular else lambda b: dgetrs(factors, pivots, rows * b)[0]
        # Where the pivots can stay on the diagonal, a symmetric ordering fills in far less.
        is_heavy = (4 * abs(self.matrix.diagonal()) * self.sizes * self.row_weights >= 1).all()
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01} if is_heavy else {}
        try:
            factors = splu(as_csc(scipy.sparse.diags(rows) @ self.matrix), **options)
        except RuntimeError:
            return _not_a_number
        return lambda b: factors.solve(rows * b)

    def _users_inverse(self) -> Callable[[np.ndarray], np.ndarray]:
        assert self.linear_solver is not None
        try:
            factors = self.linear_solver(as_csc(self.matrix))
        except (RuntimeError, np.linalg.LinAlgError) as error:
            if "singular" not in str(error).lower():
                raise
            return _not_a_number
        if not callable(getattr(factors, "solve", None)):
            raise TypeError(
                f"linear_solver returned a {type(factors).__name__}, but must return an object "
                "with a method solve(b), as scipy.sparse.linalg.splu does."
            )
        return partial(_solve_by, factors)


def _solve_by(factors: Any, b: np.ndarray) -> np.ndarray:
    """An iterative solver may refuse a right-hand side that is zero or not finite."""
    if not (b.any() and np.isfinite(b).all()):
        return b * 0
    return np.array(factors.solve(b.copy()), np.float64).reshape(b.shape)


def _not_a_number(b: np.ndarray) -> np.ndarray:
    return b * np.nan
