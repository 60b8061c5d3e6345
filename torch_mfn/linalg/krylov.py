"""A sum of products that is solved by GMRES, since multiplying it out would fill it in."""

import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_mfn.checks import common_batch
from torch_mfn.kernels import BandPattern
from torch_mfn.modes import is_tracked
from torch_mfn.precision import full_precision

from .jacobian import Jacobian
from .linear_solver import LinearSolver, as_systems

# The residual at which GMRES stops, in units of epsilon.
_AIM = 32
# The backward error that is accepted, in the same units.
_ACCEPTED = 1000
# The restarts after which it gives up.
_RESTARTS = 20


def gmres(
    multiply: Callable[[Tensor], Tensor], b: Tensor, most: int, rtol: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Solve for `(..., n)` sides, by at most so many steps of GMRES (Saad and Schultz, 1986).

    Returns:
        The solutions, and for each a lower bound on the norm of its matrix.
    """
    size = vector_norm(b, dim=-1, keepdim=True)
    eps = torch.finfo(b.dtype).eps
    basis = (b / size).nan_to_num(0, 0, 0)[..., None, :]
    running = size > 0
    # The product of the Givens rotations so far, and the triangle that they leave.
    rotation, triangle = (
        torch.eye(most + 1, dtype=b.dtype, device=b.device).repeat(*b.shape[:-1], 1, 1)
        for _ in range(2)
    )
    side = b.new_zeros(*b.shape[:-1], most)
    norm = torch.zeros_like(size)
    k = 0
    while k < most and running.any():
        if k + 1 == basis.shape[-2]:
            basis = torch.cat([basis, torch.empty_like(basis)], -2)
        earlier = basis[..., : k + 1, :]
        v = multiply(basis[..., k, :])[..., None, :]
        norm = norm.fmax(vector_norm(v, dim=-1))
        column = torch.zeros_like(earlier[..., :1].mT)
        # Gram-Schmidt twice keeps the basis orthogonal to rounding.
        for _ in range(2):
            parts = v @ earlier.mT
            column = column + parts
            v = v - parts @ earlier
        last = vector_norm(v, dim=-1)
        column = (column @ rotation[..., : k + 1, : k + 1].mT)[..., 0, :]
        length = torch.hypot(column[..., k:], last)
        cosine = column[..., k:] / length
        sine = last / length
        upper = rotation[..., k, :]
        lower = rotation[..., k + 1, :]
        upper[...], lower[...] = cosine * upper + sine * lower, cosine * lower - sine * upper
        column[..., k:] = length
        triangle[..., : k + 1, k] = column.where(running, triangle[..., : k + 1, k])
        side[..., k : k + 1] = upper[..., :1].where(running, 0)
        running = running & (lower[..., :1].abs() > max(rtol, _AIM * eps))
        basis[..., k + 1, :] = (v[..., 0, :] / last).where(running, 0)
        k = k + 1
    weights = torch.linalg.solve_triangular(triangle[..., :k, :k], side[..., :k, None], upper=True)
    return size * (weights.mT @ basis[..., :k, :])[..., 0, :], norm


class Bypassed(Jacobian):
    r"""The matrix :math:`A + B J`, where the first n rows of `ends` are [A, B] and J is `inner`.

    It is the Jacobian of a function of both x and :math:`\Phi(x)`. Where GMRES has taken as many
    products as forming the matrix would, it is formed after all. So it is for a determinant, and
    for derivatives of a solve with respect to the matrix.

    Args:
        formed: Returns the same matrix with its entries, or None if that would be too large.
        most: The steps of GMRES.
    """

    def __init__(
        self, ends: Jacobian, inner: Jacobian, formed: Callable[[], Jacobian | None], most: int
    ) -> None:
        self._ends = ends
        self._inner = inner
        self._form = formed
        self._most = most
        self.n = inner.n
        self.batch_shape = ends.batch_shape
        self._like = ends._like
        self._is_tracked = is_tracked(ends._like)
        self._formed = list[Jacobian]()

    def _matrix(self) -> Jacobian:
        if not self._formed:
            matrix = self._form()
            if matrix is None:
                raise ValueError(
                    f"This needs a full matrix of size {self.n:,}, which is too large. Take "
                    "gradients through invert, and solve under torch.no_grad()."
                )
            self._formed.append(matrix._factored())
        return self._formed[0]

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        if transposed:
            direct, through = self._ends._multiply(torch.cat([v, 0 * v], -1), True).chunk(2, -1)
            return direct + self._inner._multiply(through, True)
        both = torch.broadcast_tensors(v, self._inner._multiply(v, False))
        return self._ends._multiply(torch.cat(both, -1), False)[..., : self.n]

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        if self._formed or self._is_tracked:
            return self._matrix()._solve(b, transposed)
        if not is_tracked(b):
            return self._iterate(b, transposed), False
        sides, restore = as_systems(self.batch_shape, b)
        return restore(_Iteration(self).solve(sides.new_empty(0), sides, transposed)), False

    def _iterate(self, b: Tensor, transposed: bool) -> Tensor:
        multiply = partial(self._multiply, transposed=transposed)
        eps = torch.finfo(b.dtype).eps
        b = b.expand(*common_batch(("b", b.shape[:-1]), ("the matrix", self.batch_shape)), -1)
        # No square in a norm may overflow or underflow.
        scale = b.abs().amax(-1, True).clamp(min=torch.finfo(b.dtype).tiny)
        x = torch.zeros_like(b)
        b = b / scale
        residual = b
        for _ in range(_RESTARTS):
            with full_precision(b):
                step, norm = gmres(multiply, residual, self._most)
            x = x + step
            image = multiply(x)
            left, side, size = (vector_norm(v, dim=-1, keepdim=True) for v in (b - image, b, x))
            unsolved = left > _ACCEPTED * eps * (side + norm * size)
            if not unsolved.any():
                return scale * x
            matrix = self._form()
            if matrix is not None:
                self._formed.append(matrix._factored())
                return scale * self._formed[0]._solve(b, transposed)[0].where(unsolved, x)
            residual = (b - image).where(unsolved, 0)
        warnings.warn(
            "GMRES does not converge on the Jacobian of a traced program, which is too large to "
            "form, so some samples get no step. Make the states along the way unknowns too.",
            RuntimeWarning,
            stacklevel=1,
        )
        return scale * x.masked_fill(unsolved, torch.nan)

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        return self._matrix()._slogdet()

    def _zero_pivots(self) -> Tensor:
        return self._formed[0]._zero_pivots() if self._formed else super()._zero_pivots()

    def _bands(self) -> list[BandPattern]:
        return [*self._inner._bands(), BandPattern(0, self._most, pivot=False)]


class _Iteration(LinearSolver):
    """Makes a solve differentiable with respect to its right-hand side."""

    def __init__(self, matrix: Bypassed) -> None:
        self.matrix = matrix

    def substitute(self, entries: Tensor, b: Tensor, transposed: bool) -> Tensor:
        sides = b.movedim(1, 0).reshape(-1, *self.matrix.batch_shape, b.shape[-1])
        x = self.matrix._iterate(sides.detach(), transposed)
        return x.reshape(b.shape[1], len(b), -1).movedim(0, 1)
