"""Checks that a Jacobian from colouring is the whole Jacobian, by one more backward pass."""

import torch
from torch import Tensor

from torch_mfn.kernels import BandPattern
from torch_mfn.linalg import Band, Jacobian

from .constant_weights import remembered
from .differentiation import PullBack, irregular

# How many rows a diagnosis looks at, when there are too many to look at all.
_ROWS = 256


def _balanced_direction(row_sizes: Tensor, like: Tensor) -> Tensor:
    """Return an irregular direction, in which no equation hides behind another's unit."""
    rough = remembered((irregular, like.shape, like.dtype, like.device), lambda: irregular(like))
    return rough * row_sizes.reciprocal().nan_to_num_(1, 1)


def _add_column_sums(total: Tensor, data: Tensor, v: Tensor, band: BandPattern, sign: int) -> None:
    """Add the product of a band's transpose with v in place, in one pass for each diagonal."""
    n = v.shape[-1]
    for offset, diagonal in enumerate(data.unbind(-2), -band.lower):
        k = offset % n
        total[..., k:].addcmul_(diagonal[..., : n - k], v[..., : n - k], value=sign)
        total[..., :k].addcmul_(diagonal[..., n - k :], v[..., n - k :], value=sign)


def changes_solves(jacobian: Jacobian, v: Tensor, difference: Tensor, size: Tensor) -> Tensor:
    """Return which entries of a solve with the Jacobian are spoiled by what it leaves out.

    `difference` is the true pull-back of `v` less the Jacobian's, whose terms have this `size`. An
    ill-conditioned matrix can make much of a difference that looks like nothing beside them.
    """
    eps = torch.finfo(v.dtype).eps
    beyond_rounding = difference.abs() > 32 * eps * size
    if not beyond_rounding.any():
        return beyond_rounding
    effect = jacobian._solve(difference.where(beyond_rounding, 0).conj(), True)[0]
    return effect.abs() > (1e-7 if eps < 1e-10 else 3e-3) * v.abs()


def _check_holomorphic(pull_back: PullBack, v: Tensor) -> None:
    """Only a holomorphic function has a complex Jacobian, and a pull-back that commutes with i."""
    if not v.is_complex():
        return
    image = pull_back(v)
    turned = pull_back(1j * v)
    limit = torch.finfo(v.dtype).eps ** 0.5 * (image.abs() + turned.abs())
    rounding = 64 * torch.finfo(v.dtype).eps * image.abs().max()
    if ((turned - 1j * image).abs() > limit + rounding).any():
        raise ValueError(
            "The unknowns are complex, but the function is not holomorphic: it uses something like "
            "conj, abs, real or imag. Solve for the real and imaginary parts as real unknowns, as "
            "torch.view_as_real(z).flatten(-2) lays them out."
        )


@torch.no_grad()
def verify_band(pull_back: PullBack, data: Tensor, pattern: BandPattern) -> None:
    """Raise if one more pass, along an irregular direction, disagrees with the band."""
    n = data.shape[-1]
    tolerance = torch.finfo(data.dtype).eps ** 0.5
    sizes = data.abs()
    direction = _balanced_direction(sizes.amax(-2), data[..., 0, :])
    difference = pull_back(direction).clone()
    size = torch.zeros_like(sizes[..., 0, :])
    _add_column_sums(difference, data.conj(), direction, pattern, -1)
    _add_column_sums(size, sizes, direction.abs() if data.is_complex() else direction, pattern, 1)
    excess = difference.abs().div_(size).nan_to_num_(0)
    largest = float(excess.max()) if excess.numel() else 0
    if largest <= 32 * tolerance**2:
        return
    _check_holomorphic(pull_back, direction)
    if largest > tolerance:
        _diagnose(pull_back, direction, pattern, *divmod(int(excess.argmax()), n), tolerance)
    spoiled = changes_solves(Band._of(data, pattern), direction, difference, size)
    if spoiled.any():
        worst = int((excess * spoiled.any(-1, True)).argmax())
        _diagnose(pull_back, direction, pattern, *divmod(worst, n), 0)


@torch.no_grad()
def verify_sparse(pull_back: PullBack, jacobian: Jacobian, magnitudes: Jacobian, x: Tensor) -> None:
    """Do the same for any pattern. `magnitudes` holds those of the entries of `jacobian`."""
    v = _balanced_direction(magnitudes._multiply(torch.ones_like(x.real), False), x)
    _check_holomorphic(pull_back, v)
    difference = pull_back(v) - jacobian._multiply(v.conj(), True).conj()
    size = magnitudes._multiply(v.abs(), True)
    wrong = difference.abs() > torch.finfo(v.dtype).eps ** 0.5 * size.amax(1, True)
    if wrong.any() or changes_solves(jacobian, v, difference, size).any():
        column = int((difference.abs() / size).nan_to_num(0).amax(0).argmax())
        raise ValueError(
            f"Some output depends on input {column} where the pattern has no entry, or the "
            "function mixes the samples of a batch. Add the entries, or let trace() find them."
        )


def _diagnose(
    pull_back: PullBack,
    like: Tensor,
    pattern: BandPattern,
    sample: int,
    column: int,
    tolerance: float,
) -> None:
    """Look at single rows. Finding nothing means that the disagreement was rounding."""
    n = like.shape[-1]
    stride = max(1, n // _ROWS)
    near = range(column - _ROWS // 4, column + _ROWS // 4)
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
            lower = max(lower, -offset)
            upper = max(upper, offset)
            if (offset + pattern.lower) % n >= pattern.width:
                offset = (offset + n // 2) % n - n // 2
                wrapped_lower = max(wrapped_lower, -offset)
                wrapped_upper = max(wrapped_upper, offset)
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
