"""Complex bands on any back end, as real bands of twice the size.

Each entry a + ib becomes the block [[a, -b], [b, a]]. That takes twice the arithmetic of a complex
elimination and is as stable, and no kernel needs a complex variant.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .interface import Factors
from .patterns import BandPattern


def factor_complex(
    factor: Callable[[Tensor, BandPattern], Factors], data: Tensor, pattern: BandPattern
) -> Factors:
    """Factorise complex bands with a back end's `factor` for real ones."""
    a = data.detach().real
    b = data.detach().imag
    # The even row's blocks start one diagonal further right than the odd row's.
    even = pad(torch.stack([a, -b], -2).flatten(-3, -2), (0, 0, 1, 0))
    odd = pad(torch.stack([b, a], -2).flatten(-3, -2), (0, 0, 0, 1))
    wider = BandPattern(2 * pattern.lower + 1, 2 * pattern.upper + 1, pattern.periodic)
    return _Factors(factor(torch.stack([even, odd], -1).flatten(-2), wider))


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
