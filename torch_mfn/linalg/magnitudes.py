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


def absolute_product(apply: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    """Estimate |A| v from below, for `(samples, n)` vectors of no negative entry.

    `apply` multiplies by A, and is called once, on five vectors for each sample. The estimate is 0
    where that gives no finite number.
    """
    index = torch.arange(v.shape[-1], dtype=torch.float64, device="cpu")
    # Equal phases suit entries of one sign, and golden steps suit stencils. Quadratic phases are
    # as good as random, and suit long rows.
    angles = torch.stack([_GOLDEN_ANGLE * index, math.sqrt(2) * index.square()])
    phases = torch.cat([angles.cos(), angles.sin(), torch.ones_like(angles[:1])]).to(v)
    images = apply(phases[:, None] * v).abs()
    return images[:2].hypot(images[2:4]).amax(0).maximum(images[4]).nan_to_num(0, 0)
