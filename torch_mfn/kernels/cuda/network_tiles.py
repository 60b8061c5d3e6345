"""The network of one learned layer on a tile of unknowns, as `NetworkShape` defines it.

Unknowns run down a tile, and hidden units across it. A layer's sizes are a row of a table, so one
compiled kernel serves any run of layers. An index that is the same for all unknowns has one row,
and what it points to is loaded once.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from torch_mfn.kernels import patterns

from .launching import placed

_SATURATION = tl.constexpr(patterns.SATURATION)
_LIMIT = tl.constexpr(patterns.DOMINANCE_LIMIT)
_ROUNDING = tl.constexpr(patterns.MAGNITUDE_ROUNDING**2)


class Row(NamedTuple):
    """A row of the table. A stride is from one site to the next, and 0 where all sites share."""

    left: int
    taps: int
    channels: int
    hidden: int
    periodic: int
    weights_at: int
    weights_stride: int
    free: int
    modulated: int
    modulation_at: int
    modulation_stride: int
    length: int
    each: int
    gap: int


FIELDS = tl.constexpr(len(Row._fields))


@triton.jit
def sizes(row: tl.tensor) -> Any:
    """Return the first five fields."""
    return (
        tl.load(row).to(tl.int32), tl.load(row + 1).to(tl.int32), tl.load(row + 2).to(tl.int32),
        tl.load(row + 3).to(tl.int32), tl.load(row + 4) != 0,
    )  # fmt: skip


@triton.jit
def line_sizes(row: tl.tensor) -> Any:
    """Return the last three fields, which are those of a `Line`."""
    return (
        tl.load(row + 11).to(tl.int32),
        tl.load(row + 12).to(tl.int32),
        tl.load(row + 13).to(tl.int32),
    )


@triton.jit
def along(row: tl.tensor, i: tl.tensor, GRID: tl.constexpr) -> tl.tensor:
    """Return the places of the unknowns i in their lines."""
    if GRID:
        length, each, gap = line_sizes(row)
        i = i // gap % (length // each) * each + i % each
    return i


@triton.jit
def places(
    row: tl.tensor, i: tl.tensor,
    VARYING: tl.constexpr, CHANNELS: tl.constexpr, UNITS: tl.constexpr, GRID: tl.constexpr,
) -> Any:  # fmt: skip
    """Return the channel of the unknowns i, and where their A, o, W, b and V start."""
    i = along(row, i, GRID)
    _left, taps, channels, hidden, _periodic = sizes(row)
    units = tl.arange(0, UNITS)[None, :]
    at = tl.load(row + 5) + tl.zeros((1, 1), tl.int64)
    c = i % channels if CHANNELS else tl.zeros((1, 1), tl.int32)
    if VARYING:
        at += i // channels * tl.load(row + 6)
    inner = at + channels * (taps + 1)
    bias = inner + hidden * taps + units
    return (
        c,
        at + c * taps,
        at + channels * taps + c,
        inner + units * taps,
        bias,
        bias + hidden * (1 + c),
    )


@triton.jit
def modulation_places(row: tl.tensor, i: tl.tensor, UNITS: tl.constexpr, GRID: tl.constexpr) -> Any:
    """Return whether the layer is modulated, and where the shift and the factor of x lie."""
    i = along(row, i, GRID)
    _left, _taps, channels, hidden, _periodic = sizes(row)
    at = tl.load(row + 9) + i // channels * tl.load(row + 10)
    modulated = tl.load(row + 8 + tl.zeros((1, 1), tl.int32)) != 0
    return modulated, at + tl.arange(0, UNITS)[None, :], at + hidden + i % channels


@triton.jit
def neighbour(
    row: tl.tensor, i: tl.tensor, distance: tl.tensor, n: tl.tensor, periodic: tl.tensor,
    GRID: tl.constexpr,
) -> Any:  # fmt: skip
    """Return the unknowns that lie so far along the line from i, and whether there are such."""
    own = along(row, i, GRID)
    if GRID:
        n, each, gap = line_sizes(row)
    column = own + distance
    if periodic:
        column = (column % n + n) % n
    inside = (column >= 0) & (column < n)
    if GRID:
        column = i + placed(column, each, gap) - placed(own, each, gap)
    return tl.where(inside, column, 0), inside


@triton.jit
def read(field: tl.tensor, column: tl.tensor, inside: tl.tensor) -> tl.tensor:
    """Read unknowns from memory, or from a tile that holds them all."""
    if field.dtype.is_ptr():
        values = tl.load(field + column, inside, 0)
    else:
        # With two axes, Triton would give each warp the whole tile.
        line = tl.reshape(field, field.numel).gather(tl.reshape(column, column.numel), 0)
        values = tl.where(inside, line[:, None], 0)
    return values


@triton.jit
def activate(
    field: tl.tensor, row: tl.tensor, i: tl.tensor, own: tl.tensor, n: tl.tensor,
    periodic: tl.tensor, taps: tl.tensor, linear: tl.tensor, offset: tl.tensor, inner: tl.tensor,
    bias: tl.tensor, used: tl.tensor, GRID: tl.constexpr,
) -> Any:  # fmt: skip
    """Return A w + o, z = W w + b and 1 / sqrt(1 + z^2), for the windows whose tap `own` is i."""
    zeros = tl.zeros(i.shape, bias.dtype)
    y = tl.load(offset) + zeros
    z = bias + zeros
    for t in range(taps):
        column, inside = neighbour(row, i, t - own, n, periodic, GRID)
        window = read(field, column, inside)
        y += tl.load(linear + t) * window
        z += tl.load(inner + t, used, 0) * window
    most = tl.full((), _SATURATION, z.dtype)
    z = tl.where(used, tl.where(z > most, most, tl.where(z < -most, -most, z)), 0)
    return y, z, 1 / tl.sqrt(1 + z * z)


@triton.jit
def _magnitude(values: tl.tensor) -> tl.tensor:
    return tl.sqrt(values * values + tl.full((), _ROUNDING, values.dtype))


@triton.jit
def dominance_factor(
    linear: tl.tensor, inner: tl.tensor, outer: tl.tensor, used: tl.tensor,
    own: tl.tensor, taps: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """Return the factor s of `reference_network.dominant_coefficients`. Tap `own` is x itself."""
    loss = tl.zeros(linear.shape, outer.dtype)
    for t in range(taps):
        weights = tl.load(inner + t, used, 0)
        centre = tl.load(linear + t) + tl.sum(outer * weights, 1, True) / 2
        radius = tl.sum(tl.where(used, _magnitude(outer) * _magnitude(weights), 0), 1, True) / 2
        loss += radius + tl.where(own == t, -centre, _magnitude(centre))
    loss = tl.where(loss < 0, 0, loss) / tl.full((), _LIMIT, loss.dtype)
    # The fourth root of 1 + loss^4, with no overflow.
    larger = tl.where(loss < 1, 1, loss)
    ratio = tl.where(loss < 1, loss, 1 / loss)
    return 1 / (larger * tl.sqrt(tl.sqrt(1 + ratio * ratio * ratio * ratio)))
