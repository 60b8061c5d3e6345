"""The value and the bands of a run of learned layers, and products with those bands.

A block takes one sample through all the layers. Every band is stored at the width of the widest, as
`(layers, samples, width, n)`, so that one launch can solve with them all.
"""

import triton
import triton.language as tl

from .launching import kernel
from .network_tiles import (
    FIELDS,
    activate,
    dominance_factor,
    modulation_places,
    neighbour,
    places,
    read,
    sizes,
)


@triton.jit
def _layer(
    field: tl.tensor, band: tl.tensor, weights: tl.tensor, modulation: tl.tensor, row: tl.tensor,
    start: tl.tensor, n: tl.tensor, lower: tl.tensor, width: tl.tensor,
    FREE: tl.constexpr, MODULATED: tl.constexpr, VARYING: tl.constexpr, CHANNELS: tl.constexpr,
    TILE: tl.constexpr, UNITS: tl.constexpr, GRID: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Return the values of the unknowns from `start` on, and store `width` diagonals for them."""
    i = start + tl.arange(0, TILE)[:, None]
    live = i < n
    i = tl.minimum(i, n - 1)
    left, taps, channels, hidden, periodic = sizes(row)
    c, linear, offset, inner, bias_at, outer_at = places(row, i, VARYING, CHANNELS, UNITS, GRID)
    linear = weights + linear
    inner = weights + inner
    used = tl.arange(0, UNITS)[None, :] < hidden
    bias = tl.load(weights + bias_at, used, 0)
    outer = tl.load(weights + outer_at, used, 0)
    # The value is skip * x + gate * (that of the network) + extra.
    own = left * channels + c
    skip = 0.0
    gate = 1.0
    extra = 0.0
    if MODULATED:
        modulated, shift, at = modulation_places(row, i, UNITS, GRID)
        bias += tl.load(modulation + shift, used & modulated, 0)
        skip = tl.load(modulation + at, modulated, 0)
        gate = tl.load(modulation + at + channels, modulated, 1)
        extra = tl.load(modulation + at + 2 * channels, modulated, 0)
    if FREE:
        free = tl.load(row + 7) != 0
        factor = dominance_factor(linear, inner, outer, used, own, taps)
        skip = skip + gate * free.to(factor.dtype)
        gate = gate * tl.where(free, factor, 1)
    y, z, root = activate(
        field, row, i, own, n, periodic, taps, linear, weights + offset, inner, bias, used, GRID
    )
    y += tl.sum(outer * z * root, 1, True)
    if FREE or MODULATED:
        y = skip * read(field, i, live) + gate * y + extra
    slopes = outer * root * root * root
    for k in range(width):
        t = k - lower + own
        seen = (t >= 0) & (t < taps)
        entry = tl.sum(slopes * tl.load(inner + t, used & seen, 0), 1, True)
        entry = gate * (entry + tl.load(linear + t, seen, 0)) + tl.where(k == lower, skip, 0.0)
        _column, inside = neighbour(row, i, k - lower, n, periodic, GRID)
        tl.store(band + tl.cast(k, tl.int64) * n + i, tl.where(seen & inside, entry, 0), live)
    return y


@kernel
def sweep_layers(
    result: tl.tensor, states: tl.tensor, bands: tl.tensor, weights: tl.tensor, x: tl.tensor,
    modulation: tl.tensor, y: tl.tensor, table: tl.tensor,
    layers: tl.tensor, samples: tl.tensor, n: tl.tensor, lower: tl.tensor, width: tl.tensor,
    slots: tl.tensor, x_stride: tl.tensor, modulation_stride: tl.tensor, y_stride: tl.tensor,
    RESIDUAL: tl.constexpr, RESIDENT: tl.constexpr,
    FREE: tl.constexpr, MODULATED: tl.constexpr, VARYING: tl.constexpr, CHANNELS: tl.constexpr,
    TILE: tl.constexpr, UNITS: tl.constexpr, GRID: tl.constexpr,
) -> None:  # fmt: skip
    """Write the value, or as a `RESIDUAL` y minus the value.

    The input of layer k goes to slot `k % slots` of `states`. A sample that fits in one tile is
    `RESIDENT`: it stays in registers, and needs no slots.
    """
    sample = tl.program_id(0).to(tl.int64)
    place = tl.arange(0, TILE)[:, None]
    x = x + sample * x_stride
    y = y + sample * y_stride
    result = result + sample * n
    modulation += sample * modulation_stride
    if RESIDENT:
        field = tl.load(x + place, place < n, 0)
        for k in range(layers):
            at = (tl.cast(k, tl.int64) * samples + sample) * n
            if slots > 0:
                tl.store(states + at + place, field, place < n)
            field = _layer(
                field, bands + at * width, weights, modulation, table + k * FIELDS, 0, n,
                lower, width, FREE, MODULATED, VARYING, CHANNELS, TILE, UNITS, GRID,
            )  # fmt: skip
        if RESIDUAL:
            field = tl.load(y + place, place < n, 0) - field
        tl.store(result + place, field, place < n)
    else:
        for start in range(0, n, TILE):
            i = start + place
            tl.store(states + sample * n + i, tl.load(x + i, i < n), i < n)
        for k in range(layers):
            tl.debug_barrier()
            source = states + (tl.cast(k % slots, tl.int64) * samples + sample) * n
            target = states + (tl.cast((k + 1) % slots, tl.int64) * samples + sample) * n
            band = bands + (tl.cast(k, tl.int64) * samples + sample) * n * width
            for start in range(0, n, TILE):
                i = start + place
                value = _layer(
                    source, band, weights, modulation, table + k * FIELDS, start, n,
                    lower, width, FREE, MODULATED, VARYING, CHANNELS, TILE, UNITS, GRID,
                )  # fmt: skip
                if k < layers - 1:
                    tl.store(target + i, value, i < n)
                else:
                    if RESIDUAL:
                        value = tl.load(y + i, i < n, 0) - value
                    tl.store(result + i, value, i < n)


@kernel
def multiply_layers(
    stages: tl.tensor, v: tl.tensor, bands: tl.tensor, table: tl.tensor,
    layers: tl.tensor, samples: tl.tensor, count: tl.tensor, n: tl.tensor,
    lower: tl.tensor, width: tl.tensor,
    PERIODIC: tl.constexpr, TILE: tl.constexpr, GRID: tl.constexpr,
) -> None:  # fmt: skip
    """`stages` is `(2, count, n)`. Layers write to its halves in turn, the last to the first."""
    block = tl.program_id(0).to(tl.int64)
    source = v + block * n
    for k in range(layers):
        target = stages + (tl.cast((layers - 1 - k) % 2, tl.int64) * count + block) * n
        band = bands + (tl.cast(k, tl.int64) * samples + block % samples) * n * width
        for start in range(0, n, TILE):
            i = start + tl.arange(0, TILE)
            total = tl.zeros((TILE,), v.dtype.element_ty)
            for d in range(width):
                row = table + k * FIELDS
                live = tl.minimum(i, n - 1)
                column, inside = neighbour(row, live, d - lower, n, PERIODIC, GRID)
                entries = tl.load(band + tl.cast(d, tl.int64) * n + i, i < n, 0)
                total += entries * read(source, column, inside)
            tl.store(target + i, total, i < n)
        tl.debug_barrier()
        source = target
