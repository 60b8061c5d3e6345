"""Estimates of |A| v for a matrix that can only be applied, where |A| holds the entries' sizes.

Whatever phases the entries of v are given, each entry of A v is at most that of |A| v. It is seldom
far below for three different patterns of phases at once, so the largest of the three is a lower
bound that is right to a small factor. Unlike a norm, it scales with each row and each column of A.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
# Up to so many numbers, calls cost more than memory, and all the phases are applied at once.
_TOGETHER = 2**16


def absolute_product(apply: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    """Estimate |A| v from below, for `(samples, n)` vectors of no negative entry.

    `apply` multiplies by A, and gets five vectors for each sample in all. The estimate is 0 where
    that gives no finite number.
    """
    index = torch.arange(v.shape[-1], dtype=torch.float64, device="cpu")
    # Equal phases suit entries of one sign, and golden steps suit stencils. Quadratic phases are
    # as good as random, and suit long rows.
    angles = torch.stack([_GOLDEN_ANGLE * index, math.sqrt(2) * index.square()])
    phases = torch.stack([angles.cos(), angles.sin()], 1).to(v)
    if v.numel() <= _TOGETHER:
        images = apply(torch.cat([(phases[:, :, None] * v).flatten(0, 1), v[None]])).abs()
        sizes = images[0:4:2].hypot(images[1:4:2]).amax(0).maximum(images[4])
    else:
        sizes = apply(v[None])[0].abs()
        for pair in phases:
            sizes = sizes.maximum(torch.hypot(*apply(pair[:, None] * v).abs()))
    return sizes.nan_to_num(0, 0)
