"""Full matrices, for a factor so small or so wide that a band would be slower."""

import copy

import torch
from torch import Tensor

from ..kernels import is_plain, on_values
from ..settings import full_precision
from . import determinant
from .jacobian import Jacobian
from .solving import LinearSolver, arranged, is_tracked

Factors = tuple[Tensor, Tensor, Tensor]


class _DenseSolver(LinearSolver):
    """Its entries are `(systems, n, n)` matrices. Torch's own solve has wrong higher tangents."""

    def __init__(self, factors: Factors | None) -> None:
        self.factors = factors

    def substitute(self, entries: Tensor, b: Tensor, transposed: bool) -> Tensor:
        with full_precision(b):
            lu, swaps, _ = self.factors or torch.linalg.lu_factor_ex(entries)
            if transposed:
                return torch.linalg.lu_solve(lu, swaps, b.mH, adjoint=True).mH.resolve_conj()
            return torch.linalg.lu_solve(lu, swaps, b.mT).mT

    def multiply(self, entries: Tensor, v: Tensor, transposed: bool) -> Tensor:
        with full_precision(v):
            return v @ (entries if transposed else entries.mT)

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        with full_precision(v):
            return u.mT @ v

    def solve(self, entries: Tensor, b: Tensor, transposed: bool) -> Tensor:
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return torch.linalg.solve_ex(entries.mT if transposed else entries, b.mT).result.mT
        return super().solve(entries, b, transposed)


class Dense(Jacobian):
    """`(..., n, n)` matrices, solved by LAPACK."""

    _factors: Factors | None = None

    def __init__(self, matrix: Tensor) -> None:
        self._like, self.n, self.batch_shape = matrix, matrix.shape[-1], matrix.shape[:-2]

    def to_dense(self) -> Tensor:
        return self._like

    def _systems(self) -> Tensor:
        return self._like.reshape(-1, self.n, self.n)

    def _factorise(self) -> Factors:
        with full_precision(self._like):
            return self._factors or tuple(on_values(torch.linalg.lu_factor_ex, self._systems()))

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        sides, restore = arranged(self.batch_shape, v)
        return restore(_DenseSolver(None).multiply(self._systems(), sides, transposed))

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        (sides, restore), matrices = arranged(self.batch_shape, b), self._systems()
        solver = _DenseSolver(self._factorise() if is_plain(matrices) else self._factors)
        solve = solver.solve if is_tracked(matrices, b) else solver.substitute
        return restore(solve(matrices, sides, transposed)), False

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        return determinant.dense_slogdet(self._like)

    def _factored(self) -> Jacobian:
        factored = copy.copy(self)
        factored._like, factored._factors = self._like.clone(), self._factorise()
        return factored

    def _zero_pivots(self) -> Tensor:
        return self._factorise()[2].long().view(1, *self.batch_shape)

    def _norm(self) -> Tensor:
        return self._like.abs().sum(-2).amax(-1)
