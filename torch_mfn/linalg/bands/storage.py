"""Arithmetic on band storage `(..., width, n)`, in plain torch and with no dense matrix."""

import torch
from torch import Tensor

from torch_mfn.kernels import BandPattern
from torch_mfn.kernels.patterns import padded


def shifted(v: Tensor, pattern: BandPattern) -> list[Tensor]:
    """Return for each diagonal k the vector `v[i + k - lower]`, zero or wrapped past the ends."""
    line = padded(v, pattern.lower, pattern.upper, pattern.periodic)
    return [line[..., k : k + v.shape[-1]] for k in range(pattern.width)]


def without_repeats(data: Tensor, pattern: BandPattern) -> Tensor:
    """Diagonals n apart in a periodic band hold the same entries. This keeps one copy of each."""
    n = data.shape[-1]
    if not pattern.periodic or pattern.width <= n:
        return data
    return data.where((torch.arange(pattern.width, device=data.device) < n)[:, None], 0)


def transpose(data: Tensor, pattern: BandPattern) -> Tensor:
    """Return the storage of the transpose, whose pattern is `pattern.transposed()`."""
    n = data.shape[-1]
    flipped = pattern.transposed()
    rows = flipped.columns(n, data.device) % n
    return flipped.cleared(data.flip(-2).gather(-1, rows.expand(data.shape)))


def multiply(data: Tensor, pattern: BandPattern, v: Tensor, transposed: bool) -> Tensor:
    """Return the product of the band, or of its transpose, with `(..., n)` vectors."""
    if transposed:
        data = transpose(data, pattern)
        pattern = pattern.transposed()
    else:
        data = pattern.cleared(data)
    diagonals = data.unbind(-2)
    vectors = shifted(v, pattern)
    total = diagonals[0] * vectors[0]
    for diagonal, vector in zip(diagonals[1:], vectors[1:], strict=True):
        total = torch.addcmul(total, diagonal, vector)
    return total


def outer(u: Tensor, v: Tensor, pattern: BandPattern) -> Tensor:
    """Return the band of the sum of `u v^T` over the last batch axis."""
    return torch.stack([(u * vector).sum(-2) for vector in shifted(v, pattern)], -2)


def to_dense(data: Tensor, pattern: BandPattern) -> Tensor:
    """Return the `(..., n, n)` matrices. Entries that wrap onto one place add up."""
    n = data.shape[-1]
    places = pattern.columns(n, data.device) % n + n * torch.arange(n, device=data.device)
    dense = data.new_zeros((*data.shape[:-2], n * n))
    dense = dense.index_add(-1, places.flatten(), pattern.cleared(data).flatten(-2))
    return dense.unflatten(-1, (n, n))
