"""A full matrix that is the Schur complement of a larger sparse one."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mfn.kernels import BandPattern

from .jacobian import Jacobian


class SchurComplement(Jacobian):
    r"""The matrix :math:`A - B D^{-1} C`, from `whole`, which is [[A, B], [C, D]], and `corner` D.

    A solve is one with the whole matrix. So unlike Woodbury's formula, it does not need A to be
    regular, as it is not where a constraint fixes a free constant or a phase.
    """

    def __init__(self, whole: Jacobian, corner: Jacobian) -> None:
        self._whole = whole
        self._corner = corner
        self.n = whole.n - corner.n
        self.batch_shape = whole.batch_shape
        self._like = whole._like

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        n = self.n
        whole = self._whole
        image = whole._multiply(pad(v, (0, self._corner.n)), transposed)
        inner = self._corner._solve(image[..., n:], transposed)[0]
        return image[..., :n] - whole._multiply(pad(inner, (n, 0)), transposed)[..., :n]

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        x, finite = self._whole._solve(pad(b, (0, self._corner.n)), transposed)
        return x[..., : self.n].contiguous(), finite

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        whole = self._whole._slogdet()
        corner = self._corner._slogdet()
        return whole[0] * corner[0], whole[1] - corner[1]

    def _factored(self) -> Jacobian:
        return SchurComplement(self._whole._factored(), self._corner)

    def _zero_pivots(self) -> Tensor:
        return torch.clamp(self._whole._zero_pivots(), max=self.n)

    def _bands(self) -> list[BandPattern]:
        return self._whole._bands() * -(-self._whole.n // self.n) + self._corner._bands()
