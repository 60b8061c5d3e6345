"""Complex bands on any back end, as real bands of twice the size.

Each entry a + ib becomes the block [[a, -b], [b, a]]. That takes twice the arithmetic of a complex
elimination and is as stable, and no kernel needs a complex variant.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import reference
from .interface import Backend, Factors
from .shapes import Pattern


class Embedded:
    """A back end for complex tensors."""

    def __init__(self, real: Backend) -> None:
        self.real = real

    def factor(self, data: Tensor, pattern: Pattern) -> "_Factors":
        a, b = data.detach().real, data.detach().imag
        # The even row's blocks start one diagonal further right than the odd row's.
        even = pad(torch.stack([a, -b], -2).flatten(-3, -2), (0, 0, 1, 0))
        odd = pad(torch.stack([b, a], -2).flatten(-3, -2), (0, 0, 0, 1))
        wider = Pattern(2 * pattern.lower + 1, 2 * pattern.upper + 1, pattern.periodic)
        return _Factors(self.real.factor(torch.stack([even, odd], -1).flatten(-2), wider))

    def solve(
        self, data: Tensor, pattern: Pattern, b: Tensor, transposed: bool
    ) -> tuple[Tensor, bool]:
        return reference.solve(data, pattern, b, transposed, self.factor)


class _Factors:
    def __init__(self, real: Factors) -> None:
        self.real = real

    @property
    def info(self) -> Tensor:
        return (self.real.info + 1) // 2

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        # The real band's transpose is the complex one's conjugate transpose.
        sides = torch.view_as_real((b.conj() if transposed else b).resolve_conj()).flatten(-2)
        x = torch.view_as_complex(self.real.solve(sides, transposed).unflatten(-1, (-1, 2)))
        return x.conj().resolve_conj() if transposed else x

    def slogdet(self) -> tuple[Tensor, Tensor]:
        raise TypeError("The real factors of a complex band have lost its determinant's phase.")
