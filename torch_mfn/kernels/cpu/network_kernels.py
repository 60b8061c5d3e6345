"""One learned layer's network on one group of samples: its value, its Jacobian and their gradients.

A field is padded with the `margin` numbers that its windows reach past each end. A Jacobian is
stored row after row. The row of channel c starts with `channels - 1 - c` zeros and ends with c,
because all channels of a site read one window.
"""

from torch_mfn.kernels.patterns import SATURATION

from .layer_table import PIECE, Entry
from .runtime.lanes import (
    Pointer,
    Value,
    full_vectors_at,
    lane_count,
    reciprocal_root,
    where,
    zero,
)
from .runtime.packing import clear, pack, unpack
from .runtime.routines import by_types, inlined, routine


@routine
def fill_margins(x: Pointer, n: int, before: int, after: int, periodic: int) -> None:
    clear(x + -before, before)
    clear(x + n, after)
    if periodic:
        for i in range(before):
            x[-1 - i] = x[n - 1 - i]
        for i in range(after):
            x[n + i] = x[i]


@inlined
def _reach(entry: Entry) -> tuple[int, int]:
    before = entry.left * entry.channels
    return before, entry.taps - entry.channels - before


@inlined
def _sections(
    row: Pointer, channels: int, taps: int, hidden: int
) -> tuple[Pointer, Pointer, Pointer, Pointer, Pointer]:
    offset = row + channels * taps
    inner = offset + channels
    bias = inner + hidden * taps
    return row, offset, inner, bias, bias + hidden


@inlined
def _dot(total: Value, weights: Pointer, vectors: Pointer, count: int) -> Value:
    for i in range(count):
        total += weights[i] * vectors[i]
    return total


@inlined
def saturated(z: Value) -> Value:
    z = where(z > SATURATION, SATURATION, z)
    return where(z < -SATURATION, -SATURATION, z)


@inlined
def _shift(inputs: Pointer, modulation: Pointer, entry: Entry, site: int) -> None:
    for h in range(entry.hidden * entry.modulated):
        inputs[h] = saturated(inputs[h] + modulation[site * entry.modulation_step + h])


@inlined
def _evaluate(
    y: Pointer, band: Pointer, x: Pointer, weights: Pointer, modulation: Pointer, entry: Entry,
    sites: int, jacobian: bool, spare: Pointer,
) -> None:  # fmt: skip
    channels = entry.channels
    taps = entry.taps
    hidden = entry.hidden
    width = taps + channels - 1
    value = spare
    slope = spare + hidden
    for site in range(sites):
        layer_weights = weights + site * entry.weights_step
        linear, offset, inner, bias, outer = _sections(layer_weights, channels, taps, hidden)
        window = x + (site - entry.left) * channels
        for h in range(hidden):
            value[h] = saturated(_dot(bias[h] - zero(x), inner + h * taps, window, taps))
        _shift(value, modulation, entry, site)
        for h in range(hidden):
            z = value[h]
            root = reciprocal_root(1.0 + z * z)
            value[h] = z * root
            slope[h] = root * root * root
        for c in range(channels):
            i = site * channels + c
            mix = outer + c * hidden
            affine = _dot(offset[c] - zero(x), linear + c * taps, window, taps)
            y[i] = _dot(affine, mix, value, hidden)
            if not jacobian:
                continue
            for k in range(channels - 1):
                band[i * width + k] = band[i * width + taps + k] = 0.0
            for t in range(taps):
                total = linear[c * taps + t] - zero(x)
                for h in range(hidden):
                    total += mix[h] * inner[h * taps + t] * slope[h]
                band[i * width + channels - 1 - c + t] = total


@inlined
def _evaluate_tridiagonal(
    y: Pointer, band: Pointer, x: Pointer, weights: Pointer, modulation: Pointer, entry: Entry,
    sites: int, jacobian: bool, spare: Pointer,
) -> None:  # fmt: skip
    """Do as `_evaluate`, for three taps of one channel, whose sums all fit in registers."""
    for i in range(sites):
        layer_weights = weights + i * entry.weights_step
        linear, offset, inner, bias, outer = _sections(layer_weights, 1, 3, entry.hidden)
        window = x + (i - entry.left)
        total = _dot(offset[0] - zero(x), linear, window, 3)
        left = linear[0] - zero(x)
        middle = linear[1] - zero(x)
        right = linear[2] - zero(x)
        # Three short loops keep the processor busier than one with a long chain of dependences.
        inputs = spare
        roots = spare + entry.hidden
        for h in range(entry.hidden):
            inputs[h] = saturated(_dot(bias[h] - zero(x), inner + 3 * h, window, 3))
        _shift(inputs, modulation, entry, i)
        for h in range(entry.hidden):
            roots[h] = reciprocal_root(1.0 + inputs[h] * inputs[h])
        for h in range(entry.hidden):
            z = inputs[h]
            root = roots[h]
            weighted = outer[h] * root
            total += z * weighted
            slope = root * root * weighted
            left += slope * inner[3 * h]
            middle += slope * inner[3 * h + 1]
            right += slope * inner[3 * h + 2]
        y[i] = total
        if jacobian:
            band[3 * i] = left
            band[3 * i + 1] = middle
            band[3 * i + 2] = right


@routine
def _evaluate_sites(
    y: Pointer, band: Pointer, x: Pointer, weights: Pointer, modulation: Pointer, entry: Entry,
    sites: int, jacobian: bool, spare: Pointer,
) -> None:  # fmt: skip
    if entry.channels == 1 and entry.taps == 3:
        _evaluate_tridiagonal(y, band, x, weights, modulation, entry, sites, jacobian, spare)
    else:
        _evaluate(y, band, x, weights, modulation, entry, sites, jacobian, spare)


def _evaluate_lines(
    y: Pointer, band: Pointer, x: Pointer, weights: Pointer, modulation: Pointer, entry: Entry,
    jacobian: bool, spare: Pointer,
) -> None:  # fmt: skip
    before, after = _reach(entry)
    fill_margins(x, entry.n, before, after, entry.periodic)
    sites = entry.n // entry.channels
    own_weights = weights + entry.weights_at
    shifts = modulation + entry.modulation_at
    _evaluate_sites(y, band, x, own_weights, shifts, entry, sites, jacobian, spare)


def _evaluate_in_pieces(
    y: Pointer, band: Pointer, x: Pointer, weights: Pointer, modulation: Pointer, entry: Entry,
    jacobian: bool, spare: Pointer,
) -> None:  # fmt: skip
    """Evaluate a single line. Each lane takes a short piece of it, with the sites around that."""
    before, after = _reach(entry)
    fill_margins(x, entry.n, before, after, entry.periodic)
    channels = entry.channels
    width = entry.lower + entry.upper + 1
    window = full_vectors_at(spare, spare)
    values = window + (PIECE * channels + entry.taps)
    rows = values + PIECE * channels
    own_weights = rows + PIECE * channels * width
    shifts = own_weights + (PIECE * entry.weights_step + entry.weights_size)
    rest = shifts + (PIECE * entry.modulation_step + entry.hidden)
    shifted = entry.hidden * entry.modulated
    # Where each input goes, where it lies, its stride from site to site, and what a site reads.
    inputs = (
        (window, x + -before, channels, entry.taps),
        (own_weights, weights + entry.weights_at, entry.weights_step, entry.weights_size),
        (shifts, modulation + entry.modulation_at, entry.modulation_step, shifted),
    )
    site = 0
    sites = entry.n // channels
    lanes = lane_count(window)
    while site < sites:
        length = max(1, min(PIECE, (sites - site) // lanes))
        count = min(lanes, (sites - site) // length)
        for target, source, step, size in inputs:
            # What all sites share is packed once.
            if step or not site:
                numbers = (length - 1) * step + size
                pack(target, 1, source + site * step, length * step, count, numbers)
        _evaluate_sites(
            values, rows, window + before, own_weights, shifts, entry, length, jacobian, rest
        )
        piece = length * channels
        unpack(values, 1, y + site * channels, piece, count, piece)
        if jacobian:
            unpack(rows, 1, band + site * channels * width, piece * width, count, piece * width)
        site += length * count


# It writes the value and, if asked, the Jacobian, unblended. `LayerTable` gives the spare room.
evaluate = by_types(lambda y, *_: _evaluate_in_pieces if y.lanes == 1 else _evaluate_lines)


@inlined
def _pull_back(
    results: tuple[Pointer, ...],
    given: tuple[Pointer, ...],
    entry: Entry,
    jacobian: bool,
    channels: int,
    taps: int,
) -> None:
    x_grad, weights_grad, modulation_grad = results
    x, weights, modulation, y_grad, band_grad = given
    hidden = entry.hidden
    width = taps + channels - 1
    for site in range(entry.n // channels):
        at = site * entry.weights_step
        shifts = entry.modulation_at + site * entry.modulation_step
        linear, _, inner, bias, outer = _sections(weights + at, channels, taps, hidden)
        grads = _sections(weights_grad + at, channels, taps, hidden)
        linear_grad, offset_grad, inner_grad, bias_grad, outer_grad = grads
        start = (site - entry.left) * channels
        window = x + start
        window_grad = x_grad + start
        site_grad = y_grad + site * channels
        # The gradient of this site's block of the Jacobian, whose rows lie `width - 1` apart.
        block = band_grad + (site * channels * width + channels - 1)
        for c in range(channels):
            offset_grad[c] += site_grad[c]
            for t in range(taps):
                window_grad[t] += linear[c * taps + t] * site_grad[c]
                linear_grad[c * taps + t] += site_grad[c] * window[t]
                if jacobian:
                    linear_grad[c * taps + t] += block[c * (width - 1) + t]
        for h in range(hidden):
            row = inner + h * taps
            row_grad = inner_grad + h * taps
            z = saturated(_dot(bias[h] - zero(x), row, window, taps))
            if entry.modulated:
                z = saturated(z + modulation[shifts + h])
            root = reciprocal_root(1.0 + z * z)
            slope = root * root * root
            z_grad = zero(x)
            for c in range(channels):
                path = outer[c * hidden + h] * slope
                mix_grad = site_grad[c] * (z * root)
                z_grad += path * site_grad[c]
                if jacobian:
                    entries = block + c * (width - 1)
                    along = _dot(zero(x), row, entries, taps)
                    mix_grad += slope * along
                    z_grad -= path * along * (3.0 * z * (root * root))
                    for t in range(taps):
                        row_grad[t] += path * entries[t]
                outer_grad[c * hidden + h] += mix_grad
            bias_grad[h] += z_grad
            if entry.modulated:
                modulation_grad[shifts + h] += z_grad
            for t in range(taps):
                row_grad[t] += z_grad * window[t]
                window_grad[t] += row[t] * z_grad


@routine
def pull_back(
    x_grad: Pointer, weights_grad: Pointer, modulation_grad: Pointer,
    x: Pointer, weights: Pointer, modulation: Pointer, y_grad: Pointer, band_grad: Pointer,
    entry: Entry, jacobian: bool,
) -> None:  # fmt: skip
    """Write `x_grad` and add to the other two."""
    n = entry.n
    before, after = _reach(entry)
    fill_margins(x, n, before, after, entry.periodic)
    clear(x_grad + -before, before + n + after)
    layer_weights = weights + entry.weights_at
    layer_grad = weights_grad + entry.weights_at
    channels = entry.channels
    taps = entry.taps
    grads = x_grad, layer_grad, modulation_grad
    given = x, layer_weights, modulation, y_grad, band_grad
    if jacobian and channels == 1 and taps == 3:
        _pull_back(grads, given, entry, True, 1, 3)
    else:
        _pull_back(grads, given, entry, jacobian, channels, taps)
    if entry.periodic:
        for i in range(before - 1, -1, -1):
            x_grad[n - 1 - i] += x_grad[-1 - i]
        for i in range(after - 1, -1, -1):
            x_grad[i] += x_grad[n + i]
