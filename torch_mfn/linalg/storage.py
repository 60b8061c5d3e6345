"""Arithmetic on band storage `(..., width, n)`, in plain torch and with no dense matrix."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels import Pattern


def shifted(v: Tensor, pattern: Pattern) -> list[Tensor]:
    """For each diagonal k, the vector of `v[i + k - lower]`: zero or wrapped past the ends."""
    n = v.shape[-1]
    if pattern.periodic:
        padded = v[..., torch.arange(-pattern.lower, n + pattern.upper, device=v.device) % n]
    else:
        padded = pad(v, (pattern.lower, pattern.upper))
    return [padded[..., k : k + n] for k in range(pattern.width)]


def columns(pattern: Pattern, n: int, device: torch.device) -> Tensor:
    """`(width, n)`: the column of each stored entry, before any wrapping."""
    offsets = torch.arange(-pattern.lower, pattern.upper + 1, device=device)
    return torch.arange(n, device=device) + offsets[:, None]


def cleared(data: Tensor, pattern: Pattern) -> Tensor:
    """The storage with zeros where it lies outside the matrix."""
    if pattern.periodic:
        return data
    n = data.shape[-1]
    column = columns(pattern, n, data.device)
    return data.where((column >= 0) & (column < n), 0)


def without_repeats(data: Tensor, pattern: Pattern) -> Tensor:
    """Diagonals n apart in a periodic band hold the same entries. This keeps one copy of each."""
    n = data.shape[-1]
    if not pattern.periodic or pattern.width <= n:
        return data
    return data.where((torch.arange(pattern.width, device=data.device) < n)[:, None], 0)


def transpose(data: Tensor, pattern: Pattern) -> Tensor:
    """The storage of the transpose, whose pattern is `pattern.transposed()`."""
    n, flipped = data.shape[-1], pattern.transposed()
    rows = columns(flipped, n, data.device) % n
    return cleared(data.flip(-2).gather(-1, rows.expand(data.shape)), flipped)


def multiply(data: Tensor, pattern: Pattern, v: Tensor, transposed: bool) -> Tensor:
    if transposed:
        data, pattern = transpose(data, pattern), pattern.transposed()
    else:
        data = cleared(data, pattern)
    diagonals, vectors = data.unbind(-2), shifted(v, pattern)
    total = diagonals[0] * vectors[0]
    for diagonal, vector in zip(diagonals[1:], vectors[1:], strict=True):
        total = torch.addcmul(total, diagonal, vector)
    return total


def outer(u: Tensor, v: Tensor, pattern: Pattern) -> Tensor:
    """The band of the sum of `u v^T` over the last batch axis."""
    return torch.stack([(u * vector).sum(-2) for vector in shifted(v, pattern)], -2)


def to_dense(data: Tensor, pattern: Pattern) -> Tensor:
    n = data.shape[-1]
    places = columns(pattern, n, data.device) % n + n * torch.arange(n, device=data.device)
    dense = data.new_zeros((*data.shape[:-2], n * n))
    dense = dense.index_add(-1, places.flatten(), cleared(data, pattern).flatten(-2))
    return dense.unflatten(-1, (n, n))
