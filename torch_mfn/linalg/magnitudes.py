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
    phases = torch.stack([angles.cos(), angles.sin()], 1).flatten(0, 1)
    phases = torch.cat([phases, torch.ones_like(phases[:1])]).to(v)[:, None]
    groups = [phases] if v.numel() <= _TOGETHER else phases.split(2)
    sizes = torch.zeros_like(v)
    for group in groups:
        for images in apply(group * v).split(2):
            images = images.abs() if images.is_complex() else images
            sizes = sizes.maximum(torch.hypot(*images) if len(images) == 2 else images[0].abs())
    return sizes.nan_to_num_(0, 0)
