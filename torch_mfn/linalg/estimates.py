"""Estimates of the size of a matrix that can only be applied to vectors."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# The rounds of Hager's estimate, which seldom gains after two.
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


def absolute_product(apply: Callable[[Tensor], Tensor], v: Tensor, singly: bool = False) -> Tensor:
    """Estimate :math:`|A| v` from below, where :math:`|A|` holds the magnitudes of A's entries.

    Whatever phases the entries of v are given, no entry of A v exceeds that of :math:`|A| v`. It is
    seldom far below for three different patterns of phases at once, so the largest of the three is
    right to a small factor. Unlike a norm, it scales with each row and each column of A.

    Args:
        apply: Multiplies by A. It gets five vectors for each sample in all, and the estimate is 0
            where it gives no finite number.
        v: `(samples, n)` vectors, of whose entries only the magnitudes count.
        singly: Whether to apply one vector at a time however small they are, to save memory.
    """

    def phased(k: int) -> Tensor:
        return v.abs().mul_(_phases(k, v.shape[-1]).to(v.device, v.real.dtype))

    if singly or v.numel() > _TOGETHER:
        images = (apply(phased(k)[None])[0].abs() for k in range(5))
    else:
        images = iter(apply(torch.stack([phased(k) for k in range(5)])).abs())
    sizes = next(images).hypot(next(images))
    sizes = sizes.maximum(next(images).hypot(next(images)))
    return sizes.maximum(next(images)).nan_to_num_(0, 0)


def _phases(k: int, n: int) -> Tensor:
    """Return the cosines and the sines of two patterns of angles, and last of all ones.

    Golden steps suit shapes. Quadratic angles are as good as random, and suit long rows. Equal
    phases suit entries of one sign.
    """
    if k == 4:
        return torch.ones((), dtype=torch.float64, device="cpu")
    angles = torch.arange(n, dtype=torch.float64, device="cpu")
    angles = angles.mul_(_GOLDEN_ANGLE) if k < 2 else angles.square_().mul_(math.sqrt(2))
    return angles.sin_() if k % 2 else angles.cos_()
