"""Estimates of the size of a matrix that can only be applied to vectors."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_ROUNDS = 4
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
# Up to so many numbers, calls cost more than memory, and all the phases are applied at once.
_TOGETHER = 2**16


def estimate_norm(apply: Callable[[Tensor, bool], Tensor], like: Tensor) -> Tensor:
    """Estimate the 1-norm from below, by the method of Hager (1984) and Higham (1988).

    The result for each sample is nearly always within a factor of 3. `apply(v, transposed)`
    multiplies vectors shaped as `like`. Each round climbs to the column that the gradient of the
    norm points to.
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


def absolute_product(apply: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    """Estimate :math:`|A| v` from below, where :math:`|A|` holds the magnitudes of A's entries.

    Whatever phases the entries of v are given, no entry of A v exceeds that of :math:`|A| v`. It is
    seldom far below for three different patterns of phases at once, so the largest of the three is
    right to a small factor. Unlike a norm, it scales with each row and each column of A.

    Args:
        apply: Multiplies by A. It gets five vectors for each sample in all, and the estimate is 0
            where it gives no finite number.
        v: `(samples, n)` vectors with no negative entry.
    """
    index = torch.arange(v.shape[-1], dtype=torch.float64, device="cpu")
    # Equal phases suit entries of one sign, and golden steps suit shapes. Quadratic phases are
    # as good as random, and suit long rows.
    angles = torch.stack([_GOLDEN_ANGLE * index, math.sqrt(2) * index.square()])
    phases = torch.stack([angles.cos(), angles.sin()], 1).flatten(0, 1)
    phases = torch.cat([phases, torch.ones_like(phases[:1])]).to(v)[:, None]
    groups = [phases] if v.numel() <= _TOGETHER else phases.split(2)
    sizes = torch.zeros_like(v)
    for group in groups:
        for images in apply(group * v).split(2):
            images = images.abs() if images.is_complex() else images
            sizes = sizes.maximum(torch.hypot(*images) if len(images) == 2 else images[0].abs())
    return sizes.nan_to_num_(0, 0)
