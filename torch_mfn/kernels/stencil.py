"""A stencil network and its Jacobian in plain torch, which autograd can differentiate at will."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .shapes import SATURATION, Stencil


def evaluate(
    stencil: Stencil, coefficients: Tensor, x: Tensor, *, jacobian: bool
) -> tuple[Tensor, Tensor | None]:
    """Return the value at `x`, of shape `(..., n)`, and if asked the Jacobian's band storage."""
    channels, hidden, taps = stencil.channels, stencil.hidden, stencil.taps
    variants = stencil.variants
    linear, offset, inner, bias, outer = coefficients.view(variants, -1).split(stencil.sections, 1)
    linear = linear.reshape(variants, channels, taps)
    inner = inner.reshape(variants, hidden, taps)
    outer = outer.reshape(variants, channels, hidden)

    windows = _windows(stencil, x)
    z = (_apply(inner, windows) + bias).clamp(-SATURATION, SATURATION)
    root = torch.rsqrt(1 + z * z)
    y = (_apply(linear, windows) + offset + _apply(outer, z * root)).flatten(-2)
    if not jacobian:
        return y, None

    paths = (outer[:, :, None] * inner.mT[:, None]).flatten(1, 2)
    blocks = linear + _apply(paths, root**3).unflatten(-1, (channels, taps))
    # All channels of a site read one window, so each lies a diagonal further left than the last.
    rows = [pad(blocks[..., c, :], (channels - 1 - c, c)) for c in range(channels)]
    return y, torch.stack(rows, -2).flatten(-3, -2).mT


def evaluate_run(
    stencils: tuple[Stencil, ...],
    offsets: tuple[int, ...],
    weights: Tensor,
    x: Tensor,
    jacobian: bool,
) -> tuple[Tensor, list[Tensor]]:
    """The same for consecutive networks, whose coefficients start at `offsets` in `weights`."""
    bands = []
    for shape, at in zip(stencils, offsets, strict=True):
        x, band = evaluate(shape, weights[at : at + shape.size], x, jacobian=jacobian)
        bands += [] if band is None else [band]
    return x, bands


def _windows(stencil: Stencil, x: Tensor) -> Tensor:
    n, channels = x.shape[-1], stencil.channels
    before, after = stencil.left * channels, stencil.right * channels
    if stencil.periodic:
        padded = x[..., torch.arange(-before, n + after, device=x.device) % n]
    else:
        padded = pad(x, (before, after))
    starts = torch.arange(0, n, channels, device=x.device)
    return padded[..., starts[:, None] + torch.arange(stencil.taps, device=x.device)]


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each site's vector by its matrix, or by the one matrix that all sites share."""
    if len(matrices) == 1:
        return vectors @ matrices[0].mT
    return torch.einsum("sok,...sk->...so", matrices, vectors)
