"""The network of a learned layer and its Jacobian in plain torch, which autograd can follow."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .patterns import DOMINANCE_LIMIT, MAGNITUDE_ROUNDING, SATURATION, NetworkShape, padded


def evaluate(
    shape: NetworkShape, coefficients: Tensor, x: Tensor, modulation: Tensor | None, jacobian: bool
) -> tuple[Tensor, Tensor | None]:
    """Return the value at `x`, of shape `(..., n)`, and if asked the Jacobian's band storage."""
    channels = shape.channels
    hidden = shape.hidden
    taps = shape.taps
    weight_sets = shape.weight_sets
    linear, offset, inner, bias, outer = coefficients.view(weight_sets, -1).split(shape.sections, 1)
    linear = linear.reshape(weight_sets, channels, taps)
    inner = inner.reshape(weight_sets, hidden, taps)
    outer = outer.reshape(weight_sets, channels, hidden)

    if modulation is not None:
        rows = x.shape[-1] // channels if shape.modulated_by_site else 1
        modulation = modulation.unflatten(-1, (rows, shape.modulation_width))
        shift, skip, gate, extra = modulation.split([hidden, channels, channels, channels], -1)
        bias = bias + shift

    windows = _windows(shape, x)
    z = (_apply(inner, windows) + bias).clamp(-SATURATION, SATURATION)
    root = torch.rsqrt(1 + z * z)
    y = _apply(linear, windows) + offset + _apply(outer, z * root)
    if modulation is not None:
        y = skip * x.unflatten(-1, (-1, channels)) + gate * y + extra
    if not jacobian:
        return y.flatten(-2), None

    paths = (outer[:, :, None] * inner.mT[:, None]).flatten(1, 2)
    blocks = linear + _apply(paths, root**3).unflatten(-1, (channels, taps))
    if modulation is not None:
        centre = pad(skip.diag_embed(), (shape.left * channels, shape.right * channels))
        blocks = centre + gate[..., None] * blocks
    # All channels of a site read one window, so each lies a diagonal further left than the last.
    lines = [pad(blocks[..., c, :], (channels - 1 - c, c)) for c in range(channels)]
    return y.flatten(-2), torch.stack(lines, -2).flatten(-3, -2).mT


def evaluate_run(
    shapes: tuple[NetworkShape, ...],
    offsets: tuple[int, ...],
    weights: Tensor,
    x: Tensor,
    modulation: Tensor | None,
    jacobian: bool,
) -> tuple[Tensor, list[Tensor]]:
    """Apply consecutive networks, whose coefficients start at `offsets` in `weights`.

    It returns the value, and if asked the band storage of each network's Jacobian.
    """
    bands = []
    sizes = [shape.modulation_size(x.shape[-1]) for shape in shapes]
    modulations = None if modulation is None else modulation.split(sizes, -1)
    for i, (shape, at) in enumerate(zip(shapes, offsets, strict=True)):
        part = modulations[i] if modulations is not None and shape.modulated else None
        x, band = evaluate(shape, weights[at : at + shape.size], x, part, jacobian)
        bands += [] if band is None else [band]
    return x, bands


def dominant_coefficients(shape: NetworkShape, weights: Tensor) -> Tensor:
    """Return the coefficients of x + s g(x), where g has these along the last axis.

    The factor s keeps each row of the Jacobian diagonally dominant, wherever it is taken.
    """
    channels = shape.channels
    hidden = shape.hidden
    taps = shape.taps
    linear, offset, inner, bias, outer = weights.split(shape.sections, -1)
    linear = linear.unflatten(-1, (channels, taps))
    outer = outer.unflatten(-1, (channels, hidden))
    rows = inner.unflatten(-1, (hidden, taps))
    identity = torch.eye(taps, dtype=weights.dtype, device=weights.device)
    identity = identity[shape.left * channels : (shape.left + 1) * channels]

    centre = linear + 0.5 * outer @ rows
    radius = 0.5 * _magnitude(outer) @ _magnitude(rows)
    loss = (radius + torch.where(identity > 0, -centre, _magnitude(centre))).sum(-1, True)
    # Close to 1 for a small loss of dominance, and always below DOMINANCE_LIMIT / loss.
    scale = (loss.relu() / DOMINANCE_LIMIT).square().hypot(identity.new_ones(())).rsqrt()
    linear = (identity + scale * linear).flatten(-2)
    outer = (scale * outer).flatten(-2)
    return torch.cat([linear, scale[..., 0] * offset, inner, bias, outer], -1)


def _magnitude(values: Tensor) -> Tensor:
    return (values * values + MAGNITUDE_ROUNDING**2).sqrt()


def _windows(shape: NetworkShape, x: Tensor) -> Tensor:
    n = x.shape[-1]
    channels = shape.channels
    before = shape.left * channels
    after = shape.right * channels
    line = padded(x, before, after, shape.periodic)
    starts = torch.arange(0, n, channels, device=x.device)
    return line[..., starts[:, None] + torch.arange(shape.taps, device=x.device)]


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each site's vector by its matrix, or by the one matrix that all sites share."""
    if len(matrices) == 1:
        return vectors @ matrices[0].mT
    return torch.einsum("sok,...sk->...so", matrices, vectors)
