"""The backward pass through the value and the bands of a run of learned layers, in one launch.

Gradients are added up atomically, so their last bits may differ from one run to the next.
"""

import triton
import triton.language as tl

from .launching import kernel
from .network_tiles import FIELDS, activate, modulation_places, neighbour, places, read, sizes


@triton.jit
def _add(target: tl.tensor, terms: tl.tensor, live: tl.tensor, used: tl.tensor) -> None:
    """Add terms to memory. Where all unknowns share a target, their terms are summed first."""
    if target.shape[0] == 1:
        total = tl.sum(tl.where(live, terms, 0), 0, True)
        tl.atomic_add(target, total, tl.broadcast_to(used, target.shape), sem="relaxed")
    else:
        tl.atomic_add(target, terms, tl.broadcast_to(live & used, target.shape), sem="relaxed")


@kernel
def pull_back_layers(
    grads: tl.tensor, weights_grad: tl.tensor, modulation_grad: tl.tensor,
    weights: tl.tensor, states: tl.tensor, modulation: tl.tensor,
    y_grad: tl.tensor, bands_grad: tl.tensor, table: tl.tensor,
    layers: tl.tensor, samples: tl.tensor, n: tl.tensor, lower: tl.tensor, width: tl.tensor,
    modulation_size: tl.tensor,
    MODULATED: tl.constexpr, VARYING: tl.constexpr, CHANNELS: tl.constexpr,
    TILE: tl.constexpr, UNITS: tl.constexpr, GRID: tl.constexpr,
) -> None:  # fmt: skip
    """Add the gradient of each layer's input to `grads`. `width` is 0 if the bands have none."""
    sample = tl.program_id(0).to(tl.int64)
    always = tl.full((1, 1), 1, tl.int1)
    modulation += sample * modulation_size
    modulation_grad += sample * modulation_size
    later = y_grad + sample * n
    has_bands = tl.where(width > 0, always, False)
    for done in range(layers):
        k = layers - 1 - done
        row = table + k * FIELDS
        at = (tl.cast(k, tl.int64) * samples + sample) * n
        field = states + at
        band = bands_grad + at * width
        x_grad = grads + at
        left, taps, channels, hidden, periodic = sizes(row)
        used = tl.arange(0, UNITS)[None, :] < hidden
        for start in range(0, n, TILE):
            i = start + tl.arange(0, TILE)[:, None]
            live = i < n
            i = tl.minimum(i, n - 1)
            c, linear, offset, inner, bias_at, outer_at = places(
                row, i, VARYING, CHANNELS, UNITS, GRID
            )
            bias = tl.load(weights + bias_at, used, 0)
            outer = tl.load(weights + outer_at, used, 0)
            own = left * channels + c
            gate = 1.0
            if MODULATED:
                modulated, shift, skip_at = modulation_places(row, i, UNITS, GRID)
                bias += tl.load(modulation + shift, used & modulated, 0)
                gate = tl.load(modulation + skip_at + channels, modulated, 1)
            y, z, root = activate(
                field, row, i, own, n, periodic, taps,
                weights + linear, weights + offset, weights + inner, bias, used, GRID,
            )  # fmt: skip
            # Atomic additions pass the first level of cache by, so this load must too.
            given = tl.load(later + i, cache_modifier=".cg")

            # What the gradients of the band's entries make of A, and of the rows of W.
            by_linear = tl.zeros_like(y)
            by_inner = tl.zeros_like(z)
            for t in range(tl.where(width > 0, taps, 0)):
                _column, inside = neighbour(row, i, t - own, n, periodic, GRID)
                entry = tl.load(band + (t - own + lower).to(tl.int64) * n + i, inside, 0)
                by_linear += entry * tl.load(weights + linear + t)
                by_inner += entry * tl.load(weights + inner + t, used, 0)
            slope = root * root * root
            outer_grad = given * z * root + by_inner * slope
            z_grad = gate * outer * slope * (given - 3 * by_inner * z * root * root)
            _add(weights_grad + offset, gate * given, live, always)
            _add(weights_grad + bias_at, z_grad, live, used)
            _add(weights_grad + outer_at, gate * outer_grad, live, used)
            if MODULATED:
                centre = tl.load(band + lower.to(tl.int64) * n + i, has_bands, 0)
                gate_grad = given * y + by_linear + tl.sum(outer * outer_grad, 1, True)
                target = modulation_grad + skip_at
                chosen = live & modulated
                _add(modulation_grad + shift, z_grad, chosen, used)
                _add(target, given * tl.load(field + i) + centre, chosen, always)
                _add(target + channels, gate_grad, chosen, always)
                _add(target + 2 * channels, given, chosen, always)
                _add(
                    x_grad + i, given * tl.load(modulation + skip_at, modulated, 0), chosen, always
                )

            for t in range(taps):
                column, inside = neighbour(row, i, t - own, n, periodic, GRID)
                window = read(field, column, inside)
                diagonal = (t - own + lower).to(tl.int64)
                entry = gate * tl.load(band + diagonal * n + i, inside & has_bands, 0)
                _add(weights_grad + linear + t, gate * given * window + entry, live, always)
                _add(weights_grad + inner + t, z_grad * window + entry * outer * slope, live, used)
                through = tl.sum(z_grad * tl.load(weights + inner + t, used, 0), 1, True)
                through += gate * given * tl.load(weights + linear + t)
                _add(x_grad + column, through, live & inside, always)
        tl.debug_barrier()
        later = x_grad
