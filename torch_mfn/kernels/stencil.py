"""A stencil network and its Jacobian in plain torch, which autograd can differentiate at will."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .shapes import SATURATION, Stencil


def evaluate(
    stencil: Stencil, coefficients: Tensor, x: Tensor, drive: Tensor | None, jacobian: bool
) -> tuple[Tensor, Tensor | None]:
    """Return the value at `x`, of shape `(..., n)`, and if asked the Jacobian's band storage."""
    channels, hidden, taps = stencil.channels, stencil.hidden, stencil.taps
    variants = stencil.variants
    linear, offset, inner, bias, outer = coefficients.view(variants, -1).split(stencil.sections, 1)
    linear = linear.reshape(variants, channels, taps)
    inner = inner.reshape(variants, hidden, taps)
    outer = outer.reshape(variants, channels, hidden)

    if drive is not None:
        rows = x.shape[-1] // channels if stencil.local else 1
        drive = drive.unflatten(-1, (rows, stencil.drive_width))
        shift, own, gate, extra = drive.split([hidden, channels, channels, channels], -1)
        bias = bias + shift

    windows = _windows(stencil, x)
    z = (_apply(inner, windows) + bias).clamp(-SATURATION, SATURATION)
    root = torch.rsqrt(1 + z * z)
    y = _apply(linear, windows) + offset + _apply(outer, z * root)
    if drive is not None:
        y = own * x.unflatten(-1, (-1, channels)) + gate * y + extra
    if not jacobian:
        return y.flatten(-2), None

    paths = (outer[:, :, None] * inner.mT[:, None]).flatten(1, 2)
    blocks = linear + _apply(paths, root**3).unflatten(-1, (channels, taps))
    if drive is not None:
        centre = pad(own.diag_embed(), (stencil.left * channels, stencil.right * channels))
        blocks = centre + gate[..., None] * blocks
    # All channels of a site read one window, so each lies a diagonal further left than the last.
    lines = [pad(blocks[..., c, :], (channels - 1 - c, c)) for c in range(channels)]
    return y.flatten(-2), torch.stack(lines, -2).flatten(-3, -2).mT


def evaluate_run(
    stencils: tuple[Stencil, ...],
    offsets: tuple[int, ...],
    weights: Tensor,
    x: Tensor,
    drive: Tensor | None,
    jacobian: bool,
) -> tuple[Tensor, list[Tensor]]:
    """The same for consecutive networks, whose coefficients start at `offsets` in `weights`."""
    bands, sizes = [], [shape.drive_size(x.shape[-1]) for shape in stencils]
    drives = None if drive is None else drive.split(sizes, -1)
    for i, (shape, at) in enumerate(zip(stencils, offsets, strict=True)):
        own = drives[i] if drives is not None and shape.driven else None
        x, band = evaluate(shape, weights[at : at + shape.size], x, own, jacobian)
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
