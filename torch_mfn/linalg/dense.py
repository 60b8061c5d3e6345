"""Full matrices, for a factor so small or so wide that a band would be slower."""

import torch
from torch import Tensor

from torch_mfn.kernels import BandPattern
from torch_mfn.linalg.bands import determinant
from torch_mfn.modes import on_values
from torch_mfn.precision import full_precision

from .linear_solver import LinearSolver, StoredMatrix

_Factors = tuple[Tensor, Tensor, Tensor]


class _DenseSolver(LinearSolver):
    """Its entries are `(systems, n, n)` matrices. Torch's own solve has wrong higher tangents."""

    def __init__(self, factors: _Factors | None) -> None:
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


class Dense(StoredMatrix):
    """`(..., n, n)` matrices, solved by LAPACK."""

    def __init__(self, matrix: Tensor) -> None:
        self._like = matrix
        self.n = matrix.shape[-1]
        self.batch_shape = matrix.shape[:-2]

    def to_dense(self) -> Tensor:
        return self._like

    def _solver(self, factors: _Factors | None) -> LinearSolver:
        return _DenseSolver(factors)

    def _factorise(self) -> _Factors:
        with full_precision(self._like):
            return self._factors or tuple(on_values(torch.linalg.lu_factor_ex, self._systems()))

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        return determinant.dense_slogdet(self._like)

    def _zero_pivots(self) -> Tensor:
        return self._factorise()[2].long().view(1, *self.batch_shape)

    def _norm(self) -> Tensor:
        return self._like.abs().sum(-2).amax(-1)

    def _bands(self) -> list[BandPattern]:
        # One matrix that all samples share is small beside them.
        return [BandPattern(0, self.n - 1 if self.batch_shape else 0, pivot=False)]
