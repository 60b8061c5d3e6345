"""SciPy's band solver, for tensors."""

import torch
from torch import Tensor

from torch_mfn.checks import REAL_OR_COMPLEX, check_state, sums_to_finite
from torch_mfn.modes import is_plain

from .band import Band


def solve_banded(
    l_and_u: tuple[int, int], ab: Tensor, b: Tensor, *, check_finite: bool = True
) -> Tensor:
    """Solve `A x = b` as `scipy.linalg.solve_banded` does, batched and differentiably.

    As in SciPy, the result has a dtype that holds both arguments. Integers count as float64, and
    half precision as float32.

    Args:
        l_and_u: The numbers of diagonals below and above the main one.
        ab: `(..., l + u + 1, n)`, with `ab[..., u + i - j, j] = A[i, j]`.
        b: `(n,)`, or `(..., n, k)` for k right-hand sides. As in SciPy, a batch of single vectors
            is `(..., n, 1)`. `Band.solve` takes `(..., n)` instead.
        check_finite: Whether NaN or infinity in the input is an error. It costs nothing.

    Example:
        >>> ab = torch.tensor([[0.0, 1.0], [2.0, 2.0]])
        >>> solve_banded((0, 1), ab, torch.tensor([4.0, 4.0]))
        tensor([1., 2.])
    """
    if isinstance(ab, Tensor) and isinstance(b, Tensor):
        dtype = torch.promote_types(_inexact(ab), _inexact(b))
        ab, b = (given if given.dtype == dtype else given.to(dtype) for given in (ab, b))
    check_state("ab", ab, REAL_OR_COMPLEX)
    if not (isinstance(b, Tensor) and b.ndim > 1):
        check_state("b", b, REAL_OR_COMPLEX)
    lower, upper = l_and_u
    if ab.ndim < 2 or ab.shape[-2] != lower + upper + 1:
        raise ValueError(
            f"ab has shape {tuple(ab.shape)}, but (l, u) = ({lower}, {upper}) needs "
            f"(..., {lower + upper + 1}, n): one row for each diagonal."
        )
    n = ab.shape[-1]
    vector = b.ndim == 1
    if b.shape[0 if vector else -2] != n:
        raise ValueError(
            f"b has shape {tuple(b.shape)}, but must be ({n},) or (..., {n}, k). "
            "For a batch of vectors, pass b[..., None]."
        )
    # SciPy's layout of A is ours of its transpose, so nothing is copied.
    transpose = Band(ab if vector else ab.unsqueeze(-3), upper, lower)
    sides = b if vector else b.mT
    transpose._check_vector("b", sides)
    x, finite = transpose._solve(sides, True)
    if not finite and is_plain(x) and not sums_to_finite(x):
        for name, values in (("ab", transpose._pattern.cleared(transpose.data)), ("b", b)):
            if check_finite and not torch.isfinite(values).all():
                raise ValueError(
                    f"{name} holds NaN or infinity. Pass check_finite=False to solve the other "
                    "systems all the same."
                )
        transpose.mT._explain(sides, x)
    return x if vector else x.mT


def _inexact(tensor: Tensor) -> torch.dtype:
    """Return the dtype in which LAPACK would take this tensor."""
    if tensor.dtype in REAL_OR_COMPLEX:
        return tensor.dtype
    if tensor.is_complex():
        return torch.complex64
    return torch.float32 if tensor.is_floating_point() else torch.float64
