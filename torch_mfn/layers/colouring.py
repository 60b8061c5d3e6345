"""A banded Jacobian from a few backward passes, and the check that it really is banded."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels import Pattern
from ..linalg import storage

PullBack = Callable[[Tensor], Tensor]
# How many rows a diagnosis looks at, when there are too many to look at all.
_ROWS = 256


def recover(pull_back: PullBack, y: Tensor, pattern: Pattern) -> Tensor:
    """Band storage. Rows a band's width apart share no column, so one pass gives them all."""
    n, width = y.shape[-1], pattern.width
    rows = torch.arange(n, device=y.device)
    colours, count = rows % width, min(width, n)
    if pattern.periodic and n > width:
        # The rows left over would wrap into the columns of the first ones.
        whole = n - n % width
        colours, count = colours + width * (rows >= whole), width + n - whole
    sums = [pull_back((colours == colour).to(y.dtype).expand(y.shape)) for colour in range(count)]
    places = colours * n + storage.columns(pattern, n, y.device) % n
    data = storage.cleared(torch.cat(sums, -1)[..., places], pattern)
    if pattern.periodic and width > n:
        # Diagonals n apart are the same entries, which must count once.
        data = data * (torch.arange(width, device=y.device) < n)[:, None]
    return data


def verify(pull_back: PullBack, data: Tensor, pattern: Pattern) -> None:
    """Raise if one more pass, along an irregular direction, disagrees with the band."""
    *batch, _, n = data.shape
    # Multiples of the golden angle never repeat, and leave the user's random state alone.
    angles = 2.399963 * torch.arange(data[..., 0, :].numel(), device=data.device)
    direction = (2 + angles.sin()).to(data.dtype).view(*batch, n)
    tolerance = torch.finfo(data.dtype).eps ** 0.5
    terms = storage.transpose(data, pattern) * torch.stack(
        storage.shifted(direction, pattern.transposed()), -2
    )
    excess = (pull_back(direction) - terms.sum(-2)).abs() - tolerance * terms.abs().sum(-2)
    if (excess > 0).any():
        worst = int(excess.nan_to_num(0).argmax())
        _diagnose(pull_back, direction, pattern, *divmod(worst, n), tolerance)


def _diagnose(
    pull_back: PullBack, like: Tensor, pattern: Pattern, sample: int, column: int, tolerance: float
) -> None:
    """Look at single rows. Finding nothing means that the disagreement was rounding."""
    n = like.shape[-1]
    stride, near = max(1, n // _ROWS), range(column - _ROWS // 4, column + _ROWS // 4)
    lower = upper = wrapped_lower = wrapped_upper = 0
    for row in sorted({*range(0, n, stride), n - 1, *(i % n for i in near)}):
        seed = like.new_zeros(like.numel() // n, n)
        seed[sample, row] = 1
        sizes = pull_back(seed.view(like.shape)).reshape(-1, n).abs().nan_to_num(0)
        samples, columns = (sizes > tolerance * sizes.max()).nonzero().unbind(1)
        if (samples != sample).any():
            raise ValueError(
                f"The function mixes the samples of a batch: output {sample} depends on input "
                f"{int(samples[samples != sample][0])}. Make it act along the last axis alone, "
                "as x.roll(1, -1) and x.sum(-1, keepdim=True) do."
            )
        for offset in (columns - row).tolist():
            lower, upper = max(lower, -offset), max(upper, offset)
            if (offset + pattern.lower) % n >= pattern.width:
                offset = (offset + n // 2) % n - n // 2
                wrapped_lower, wrapped_upper = (
                    max(wrapped_lower, -offset),
                    max(wrapped_upper, offset),
                )
    wrapped = max(wrapped_lower, pattern.lower), max(wrapped_upper, pattern.upper)
    plain = max(lower, pattern.lower), max(upper, pattern.upper)
    if (wrapped if pattern.periodic else plain) == pattern[:2]:
        return
    if pattern.periodic or (2 * sum(wrapped) < sum(plain) and max(plain) == n - 1):
        needed = "lower={}, upper={}, periodic=True".format(*wrapped)
    else:
        needed = "lower={}, upper={}".format(*plain)
    raise ValueError(
        f"The function's Jacobian has entries outside the declared band lower={pattern.lower}, "
        f"upper={pattern.upper}. It needs at least {needed}."
    )
