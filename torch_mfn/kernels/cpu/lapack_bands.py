"""One wide band that needs pivoting, for which LAPACK's blocked elimination beats ours."""

import numpy as np
import torch
from torch import Tensor

from torch_mfn.kernels.patterns import BandPattern

# From this half-width on, LAPACK's blocks repay the change of layout. At 128 they halve the time.
_LEAST_WIDTH = 64


def suits_lapack(data: Tensor, pattern: BandPattern) -> bool:
    """Return whether `(width, n)` storage is wide, and a few of its rows are not dominant."""
    if pattern.periodic or not pattern.pivot or min(pattern.lower, pattern.upper) < _LEAST_WIDTH:
        return False
    sizes = abs(data.numpy(force=True)[:, :: data.shape[1] // 8 + 1])
    return bool((sizes.argmax(0) != pattern.lower).any())


def solve_by_lapack(data: Tensor, pattern: BandPattern, b: Tensor, transposed: bool) -> Tensor:
    """Our storage of a matrix is LAPACK's of its transpose."""
    from scipy.linalg import get_lapack_funcs

    entries = data.numpy(force=True)
    upper, lower = pattern[:2]
    work = np.empty((lower + pattern.width, len(b)), entries.dtype, order="F")
    torch.from_numpy(work)[lower:] = data.detach()
    factorise, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (work,))
    factors, swaps, info = factorise(work, lower, upper, overwrite_ab=True)
    # An infinite pivot would give a finite, wrong answer.
    if info or not np.isfinite(factors[lower + upper]).all():
        return torch.full_like(b, torch.nan)
    x = substitute(factors, lower, upper, b.numpy(force=True), swaps, trans=int(not transposed))[0]
    return torch.from_numpy(x)
