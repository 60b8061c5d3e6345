"""A band's determinant: from its factors, or in operations that autograd can differentiate.

With its columns shifted cyclically by `lower`, a band is block bidiagonal with one block in the
corner. Eliminating every second block column leaves a matrix of that form and half the size, so
the work is linear in n and the depth logarithmic. Each elimination pivots within its two block
rows.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mfn.kernels import BandPattern, Factors, backend_for
from torch_mfn.modes import is_tracked
from torch_mfn.precision import full_precision


def slogdet(data: Tensor, pattern: BandPattern, factors: Factors | None) -> tuple[Tensor, Tensor]:
    """Return the sign and `log |det A|` of `(systems, width, n)` bands."""
    if not data.numel():
        return data.new_zeros(0), data.new_zeros(0).real
    # The factors of a complex band are real, and have lost the phase.
    if is_tracked(data) or data.is_complex():
        return _in_double(lambda wide: _reduce(wide, pattern), data)
    return from_factors(factors or backend_for(data).factor(data[None], pattern))


def dense_slogdet(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sign and `log |det A|` of `(..., n, n)` matrices."""
    return _in_double(_by_elimination, matrices)


def _in_double(
    function: Callable[[Tensor], tuple[Tensor, Tensor]], entries: Tensor
) -> tuple[Tensor, Tensor]:
    """Autocast and TF32 leave float64 alone, in the backward pass and in a compiled graph too."""
    if entries.device.type == "mps":
        with full_precision(entries):
            return function(entries)
    sign, logarithm = function(entries.to(torch.promote_types(entries.dtype, torch.float64)))
    return sign.to(entries.dtype), logarithm.to(entries.real.dtype)


def _by_elimination(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Torch's `slogdet` is the same, but its tangents have no derivatives in most releases."""
    factors, swaps, _ = torch.linalg.lu_factor_ex(matrices)
    pivots = factors.diagonal(0, -2, -1)
    swapped = swaps != torch.arange(1, swaps.shape[-1] + 1, device=swaps.device)
    sign = pivots.sgn().prod(-1) * (1 - 2 * (swapped.sum(-1) % 2))
    return sign, pivots.abs().log().sum(-1)


def from_factors(factors: Factors) -> tuple[Tensor, Tensor]:
    """Return the sign and `log |det A|` from a back end's factors, which autograd cannot follow."""
    sign, logarithm = factors.slogdet()
    singular = factors.info.any(0)
    return sign.masked_fill(singular, 0), logarithm.masked_fill(singular, -torch.inf)


def _reduce(data: Tensor, pattern: BandPattern) -> tuple[Tensor, Tensor]:
    diagonal, following = _blocks(data, pattern)
    _, count, size, _ = diagonal.shape
    # The sign of the cyclic shift, and of moving each eliminated block column into place.
    parity = pattern.folded(data.shape[-1])[0] * (count * size - 1) + size * (count - 1)
    pivots = []
    signs = []
    while (count := diagonal.shape[1]) > 1:
        paired = count - count % 2
        nothing = torch.zeros_like(diagonal[:, :paired:2])
        top = torch.cat([following[:, :paired:2], diagonal[:, :paired:2], nothing], -1)
        bottom = torch.cat([diagonal[:, 1::2], nothing, following[:, 1::2]], -1)
        rows = torch.cat([top, bottom], -2)
        factors, swaps, _ = torch.linalg.lu_factor_ex(rows[..., :size].detach())
        permutation = torch.lu_unpack(factors, swaps, unpack_data=False)[0]
        top, bottom = (permutation.mT @ rows).split(size, -2)
        inverse = torch.linalg.inv_ex(top[..., :size]).inverse
        reduced = bottom[..., size:] - bottom[..., :size] @ inverse @ top[..., size:]
        pivots.append(top[..., :size])
        signs.append(permutation.det())
        diagonal = torch.cat([reduced[..., :size], diagonal[:, paired:]], 1)
        following = torch.cat([reduced[..., size:], following[:, paired:]], 1)
    sign, logarithm = _by_elimination(torch.cat([*pivots, diagonal + following], 1))
    singular = (logarithm == -torch.inf).any(1)
    sign = torch.cat([sign, *signs], 1).prod(1) * (-1) ** parity
    return sign.masked_fill(singular, 0), logarithm.sum(1).masked_fill(singular, -torch.inf)


def _blocks(data: Tensor, pattern: BandPattern) -> tuple[Tensor, Tensor]:
    """Return each block row's two blocks, with a ring folded and the identity as padding."""
    n = data.shape[-1]
    lower, upper = pattern.folded(n)
    size = max(lower + upper, 1)
    rows = torch.arange(n + -n % size, device=data.device)
    place, column = pattern.folded_places(n, data.device)

    def slots(row: Tensor, column: Tensor) -> Tensor:
        return (2 * size * row + row % size + lower + column - row).flatten()

    values = pad(pattern.cleared(data).flatten(-2), (0, len(rows) - n), value=1)
    blocks = data.new_zeros((*data.shape[:-2], len(rows) * 2 * size))
    index = torch.cat([slots(place, column), slots(rows[n:], rows[n:])])
    blocks = blocks.index_add(-1, index, values).unflatten(-1, (-1, size, 2 * size))
    return blocks[..., :size], blocks[..., size:]
