"""The 1-norm of a matrix that can only be applied, by the method of Hager (1984) and Higham."""

from collections.abc import Callable

import torch
from torch import Tensor

_ROUNDS = 4


def estimate_norm(apply: Callable[[Tensor, bool], Tensor], like: Tensor) -> Tensor:
    """A lower bound for each sample, nearly always within a factor of 3.

    `apply(v, transposed)` multiplies vectors shaped as `like`. Each round climbs to the column that
    the gradient of the norm points to.
    """
    n = like.shape[-1]
    steps = torch.arange(n, device=like.device)
    # Growing entries of alternating sign catch the matrices that are known to fool the climb.
    awkward = ((1 - 2 * (steps % 2)) * (1 + steps / max(n - 1, 1))).to(like.dtype)
    best = apply(awkward.expand_as(like), False).abs().sum(-1) / awkward.abs().sum()
    v = torch.full_like(like, 1 / n)
    for _ in range(_ROUNDS):
        image = apply(v, False)
        best = best.maximum(image.abs().sum(-1))
        slopes = apply(image.sgn().where(image != 0, 1).conj(), True)
        v = (steps == slopes.abs().argmax(-1, keepdim=True)).to(like.dtype)
    return best.maximum(apply(v, False).abs().sum(-1))
