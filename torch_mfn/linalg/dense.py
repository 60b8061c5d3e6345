"""Full matrices, for a factor so small or so wide that a band would be slower."""

import copy

import torch
from torch import Tensor

from ..kernels import on_values
from .jacobian import Jacobian
from .solving import arranged, is_tracked


class Dense(Jacobian):
    """`(..., n, n)` matrices, solved by LAPACK."""

    _factors: tuple[Tensor, Tensor, Tensor] | None = None

    def __init__(self, matrix: Tensor) -> None:
        self._like, self.n, self.batch_shape = matrix, matrix.shape[-1], matrix.shape[:-2]

    def to_dense(self) -> Tensor:
        return self._like

    def _systems(self) -> Tensor:
        return self._like.reshape(-1, self.n, self.n)

    def _factorise(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._factors or tuple(on_values(torch.linalg.lu_factor_ex, self._systems()))

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        sides, restore = arranged(self.batch_shape, v)
        return restore(sides @ (self._systems() if transposed else self._systems().mT))

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        (sides, restore), matrices = arranged(self.batch_shape, b), self._systems()
        if is_tracked(matrices):
            x = torch.linalg.solve_ex(matrices.mT if transposed else matrices, sides.mT).result
        else:
            x = torch.linalg.lu_solve(*self._factorise()[:2], sides.mT, adjoint=transposed)
        return restore(x.mT), False

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        return self._like.slogdet()

    def _factored(self) -> Jacobian:
        factored = copy.copy(self)
        factored._like, factored._factors = self._like.clone(), self._factorise()
        return factored

    def _zero_pivots(self) -> Tensor:
        return self._factorise()[2].long().view(1, *self.batch_shape)

    def _norm(self) -> Tensor:
        return self._like.abs().sum(-2).amax(-1)
