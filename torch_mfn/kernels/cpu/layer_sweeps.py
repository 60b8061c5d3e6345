"""Taking a field through one learned layer or its factors, a group of lines at a time."""

import math

from .band_lu import solve_layer
from .blending import blend, pull_back_blend
from .elimination import clear_outside, eliminate, factorise, multiply_by_factors
from .layer_table import HEADER, Entry, entry_at, sizes_at
from .lines import Work, gather, place_for, scatter, work_at
from .network_kernels import evaluate, fill_margins, pull_back
from .newton_loop import Model
from .runtime.lanes import (
    Pointer,
    larger,
    lines_at,
    magnitude,
    vectors_at,
    where,
)
from .runtime.packing import clear, copy
from .runtime.routines import inlined, routine

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_COSINE = math.cos(_GOLDEN_ANGLE)
_SINE = math.sin(_GOLDEN_ANGLE)


@routine
def apply_lines(
    y: Pointer, band: Pointer, x: Pointer, weights: Pointer, modulation: Pointer,
    entry: Entry, group: int, jacobian: bool, work: Work,
) -> None:  # fmt: skip
    """Write the layer's value on one group of lines, and if asked their band."""
    source = gather(x, entry, group, work.first)
    target = place_for(y, entry, group, work.second)
    evaluate(target, band, source, weights, modulation, entry, jacobian, work.spare)
    if entry.modulated:
        blend(target, band, source, modulation, entry, jacobian)
    scatter(y, entry, group, target)


@routine
def pull_back_lines(
    x_grad: Pointer, weights_grad: Pointer, modulation_grad: Pointer,
    x: Pointer, weights: Pointer, modulation: Pointer, y_grad: Pointer, band_grad: Pointer,
    entry: Entry, group: int, jacobian: bool, work: Work,
) -> None:  # fmt: skip
    """Write `x_grad` on one group of lines, and add to the other two gradients."""
    source = gather(x, entry, group, work.first)
    grad = value_grad = gather(y_grad, entry, group, work.second)
    earlier = place_for(x_grad, entry, group, work.third)
    if entry.modulated:
        value_grad = work.spare
        band = work.spare + entry.n
        spare = band + entry.band_step
        evaluate(value_grad, band, source, weights, modulation, entry, jacobian, spare)
        pull_back_blend(
            value_grad, band, modulation_grad, source, modulation, grad, band_grad, entry, jacobian
        )
        band_grad = band
    pull_back(
        earlier, weights_grad, modulation_grad, source, weights, modulation, value_grad, band_grad,
        entry, jacobian,
    )  # fmt: skip
    for j in range(entry.n * entry.modulated):
        earlier[j] += grad[j]
    scatter(x_grad, entry, group, earlier)


@routine
def multiply_lines(
    y: Pointer, band: Pointer, x: Pointer, entry: Entry, group: int, work: Work
) -> None:
    source = gather(x, entry, group, work.first)
    target = place_for(y, entry, group, work.second)
    fill_margins(source, entry.n, entry.lower, entry.upper, entry.periodic)
    width = entry.lower + entry.upper + 1
    for j in range(entry.n):
        row = band + j * width
        window = source + (j - entry.lower)
        total = row[0] * window[0]
        for k in range(1, width):
            total += row[k] * window[k]
        target[j] = total
    scatter(y, entry, group, target)


@routine
def subtract_outer_product(
    band: Pointer, left: Pointer, right: Pointer, entry: Entry, group: int, work: Work
) -> None:
    """Subtract from a band those entries of `left` times `right` transposed that lie in it."""
    scales = gather(left, entry, group, work.first)
    others = gather(right, entry, group, work.second)
    fill_margins(others, entry.n, entry.lower, entry.upper, entry.periodic)
    width = entry.lower + entry.upper + 1
    for j in range(entry.n):
        row = band + j * width
        scale = scales[j]
        for k in range(width):
            row[k] -= scale * others[j - entry.lower + k]


@inlined
def _layout(like: Pointer, model: Model) -> tuple[Pointer, Pointer, Pointer, Work]:
    """Return the factors, a band, the first of two fields, and the rest of a step's memory."""
    sizes = sizes_at(model.table)
    factors = lines_at(like, model.scratch)
    band = factors + sizes.factors_size
    fields = vectors_at(like, band + sizes.largest_band)
    work = work_at(like, fields + 2 * sizes.field, sizes)
    return factors, band, fields + sizes.margin, work


@routine
def newton_step(
    like: Pointer, model: Model, x: Pointer, y: Pointer, modulation: Pointer,
    residual: Pointer, correction: Pointer,
) -> None:  # fmt: skip
    """Factorise each layer's band on the way forwards, and solve with each on the way back."""
    factors, band, source, work = _layout(like, model)
    target = source + sizes_at(model.table).field
    copy(source, x, model.n)
    for i in range(model.layers):
        entry = entry_at(model.table, i)
        in_place = not (entry.periodic or entry.pivot)
        for group in range(entry.groups):
            own = factors + (entry.factors_at + group * entry.factors_step)
            rows = own + HEADER if in_place else band
            apply_lines(target, rows, source, model.numbers, modulation, entry, group, True, work)
            if in_place:
                clear_outside(own, entry, False)
                eliminate(own, entry, False)
            else:
                factorise(own, band, entry)
        source, target = target, source
    for j in range(model.n):
        correction[j] = residual[j] = y[j] - source[j]
    for i in range(model.layers - 1, -1, -1):
        solve_layer(correction, factors, entry_at(model.table, i), False, work)


@routine
def terms(like: Pointer, model: Model, v: Pointer, out: Pointer) -> bool:
    """Bound |J| |v| from below, by two of the products of `estimates.absolute_product`."""
    factors, _, image, work = _layout(like, model)
    clear(out, model.n)
    for cosine, sine in ((1.0, 0.0), (0.0, -1.0)):
        for j in range(model.n):
            image[j] = cosine * magnitude(v[j])
            cosine, sine = cosine * _COSINE - sine * _SINE, sine * _COSINE + cosine * _SINE
        for i in range(model.layers):
            entry = entry_at(model.table, i)
            for group in range(entry.groups):
                lines = gather(image, entry, group, work.first)
                own = factors + (entry.factors_at + group * entry.factors_step)
                multiply_by_factors(lines, own, entry, work.spare)
                scatter(image, entry, group, lines)
        for j in range(model.n):
            out[j] = larger(where(0.0 * image[j] == 0.0, magnitude(image[j]), 0.0), out[j])
    return True
