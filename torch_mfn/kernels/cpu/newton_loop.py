"""Newton's method in compiled code, for any model that has a routine for one step.

Each lane iterates on a sample of its own, with its data in cache, and takes the next sample when
that one is done. A step is halved unless it shrinks the correction or the residual. The test is a
sufficient condition for that of `newton/stopping/criteria.py`, and there is no status of failure.
A sample that is no clear success is handed back, at the last point that it accepted. So every
hard case, and every rule for zeros and rounding, has one home.
"""

import math
from array import array
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mfn.kernels.interface import RECORD, Iterates, NewtonLoop

from .band_lu import rows_adjacent
from .elimination import all_finite
from .runtime.lanes import (
    Pointer,
    Value,
    anywhere,
    doubles_at,
    integers_at,
    lane_count,
    larger,
    magnitude,
    numbers_at,
    scalars,
    smaller,
    vectors_at,
    where,
    zero,
)
from .runtime.launch import VECTOR_BYTES, Kernel, aligned
from .runtime.packing import group_span, pack, unpack
from .runtime.routines import inlined, routine

# The numbers of a sample's record.
_CONVERGED, _STEPS, _EVALUATIONS, _RESIDUAL, _STEP_LENGTH, _CORRECTION, _WAS_SMALL = range(7)
_RECORD = RECORD.itemsize // 8
# Below this fraction of a step, the general loop's damping and restarts do better.
_LEAST_FRACTION = 1 / 64
# A step that is below this fraction of x and fails may have met rounding, which needs probes.
_NEAR = 1e-2
# Far up an exponential the correction is small, and only the residual shows the overshoot.
_MOST_GROWTH = 1e6
# The bytes that hold the sample of each lane.
_SLOTS = 2 * VECTOR_BYTES
# The vectors that hold its other numbers.
_NUMBERS = 8


class Model(NamedTuple):
    """What a routine for a step is told. `scratch` is the address of memory for it alone."""

    table: int
    layers: int
    n: int
    numbers: int
    scratch: int


class _Batch(NamedTuple):
    """The addresses of the samples' rows, and their strides. An address may be zero, for none."""

    systems: int
    x: int
    x_stride: int
    y: int
    y_stride: int
    known: int
    known_size: int
    out: int
    low: int
    high: int
    typical: int
    records: int
    history: int


class _Tolerances(NamedTuple):
    """Those of `NewtonLoop`, and `floor`, the least residual that is believed."""

    norm: float
    equation: float
    unknown: float
    rounding: float
    least: float
    limit: float
    floor: float


class _Lanes(NamedTuple):
    """The vectors of the samples in hand. The trial x is `base` plus a fraction of `direction`."""

    x: Pointer
    y: Pointer
    residual: Pointer
    correction: Pointer
    known: Pointer
    base: Pointer
    direction: Pointer
    terms: Pointer
    other_terms: Pointer


_BATCH = len(_Batch._fields)


@inlined
def _lanes_at(start: Pointer, n: int, known_size: int) -> _Lanes:
    base = start + (4 * n + known_size)
    first = start, start + n, start + 2 * n, start + 3 * n, start + 4 * n
    return _Lanes(*first, base, base + n, base + 2 * n, base + 3 * n)


@routine
def _fill_lane(vectors: Pointer, lane: int, address: int, start: int, n: int) -> None:
    target = scalars(vectors)
    source = scalars(numbers_at(vectors, address) + start)
    for j in range(n):
        target[j * lane_count(vectors) + lane] = source[j]


@routine
def _load(lanes: _Lanes, lane: int, batch: _Batch, sample: int, n: int) -> None:
    _fill_lane(lanes.x, lane, batch.x, sample * batch.x_stride, n)
    _fill_lane(lanes.base, lane, batch.x, sample * batch.x_stride, n)
    _fill_lane(lanes.y, lane, batch.y, sample * batch.y_stride, n)
    _fill_lane(lanes.known, lane, batch.known, sample * batch.known_size, batch.known_size)


@routine
def _store(lanes: _Lanes, lane: int, batch: _Batch, sample: int, n: int) -> None:
    source = scalars(lanes.base)
    target = scalars(numbers_at(lanes.x, batch.out) + sample * n)
    for j in range(n):
        target[j] = source[j * lane_count(lanes.x) + lane]


@routine
def _is_inside(x: Pointer, lane: int, batch: _Batch, sample: int, n: int) -> bool:
    low = scalars(numbers_at(x, batch.low) + sample * n)
    high = scalars(numbers_at(x, batch.high) + sample * n)
    for j in range(n if batch.low else 0):
        if not low[j] <= scalars(x)[j * lane_count(x) + lane] <= high[j]:
            return False
    return True


@routine
def _measure(found: Pointer, lanes: _Lanes, n: int, tolerances: _Tolerances) -> Value:
    """Write the squared norms of x, r and d, and return 1 where they pass the test in norm."""
    size = target = residual = correction = largest = zero(found)
    for j in range(n):
        size += lanes.x[j] * lanes.x[j]
        target += lanes.y[j] * lanes.y[j]
        residual += lanes.residual[j] * lanes.residual[j]
        correction += lanes.correction[j] * lanes.correction[j]
        largest = larger(magnitude(lanes.y[j]), largest)
    found[0] = size
    found[1] = residual
    found[2] = correction
    residual_passes = where(largest > 0.0, _is_small(residual, target, tolerances), 1.0)
    return residual_passes * _is_small(correction, size, tolerances)


@inlined
def _is_small(square: Value, beside: Value, tolerances: _Tolerances) -> Value:
    """Return 1 where one squared norm is small beside another that has not under- or overflowed."""
    is_sound = where(beside > tolerances.least**2, 1.0 + 0.0 * beside, 0.0)
    is_sound = where(beside < math.inf, is_sound, 0.0)
    return where(square / beside < tolerances.norm**2, is_sound, 0.0)


@routine
def _excesses(lanes: _Lanes, n: int, tolerances: _Tolerances, has_terms: bool) -> Any:
    """Return how far the worst equation misses its test and its rounding, and the worst unknown."""
    equations = rounding = unknowns = zero(lanes.x)
    for j in range(n):
        size = magnitude(lanes.residual[j]) + tolerances.floor
        y = magnitude(lanes.y[j])
        beyond_rounding = size - tolerances.rounding * (y + lanes.terms[j] if has_terms else y)
        rounding = larger(beyond_rounding, rounding)
        equations = larger(smaller(size - tolerances.equation * y, beyond_rounding), equations)
        moved = magnitude(lanes.correction[j]) - tolerances.unknown * magnitude(lanes.x[j])
        unknowns = larger(moved, unknowns)
    return equations, rounding, unknowns


@routine
def _disturbance(lanes: _Lanes, n: int, tolerances: _Tolerances, typical: int) -> Value:
    """Return by how much the correction is too large for an equation, or for a usual size."""
    excess = zero(lanes.x)
    for j in range(n):
        terms = magnitude(lanes.y[j]) + lanes.terms[j]
        # Both sets of terms are estimates from below, hence the margin.
        excess = larger(4.0 * lanes.other_terms[j] - tolerances.unknown * terms, excess)
        if typical:
            size = magnitude(lanes.x[j]) + numbers_at(lanes.x, typical)[j]
            excess = larger(magnitude(lanes.correction[j]) - tolerances.unknown * size, excess)
    return excess


@routine
def _decide(
    found: Pointer, lane: int, batch: _Batch, sample: int, tolerances: _Tolerances
) -> tuple[bool, float]:
    """Return whether a lane accepts its trial, and the fraction of its next step, or 0 to end."""
    numbers = scalars(found)
    lanes = lane_count(found)
    size = math.sqrt(numbers[lane])
    residual = math.sqrt(numbers[lanes + lane])
    correction = math.sqrt(numbers[2 * lanes + lane])
    is_small = numbers[3 * lanes + lane] > 0
    passed = numbers[4 * lanes + lane] > 0
    fraction = float(numbers[5 * lanes + lane])
    record = doubles_at(batch.records + 8 * _RECORD * sample)
    record[_EVALUATIONS] += 1

    gain = 1 - fraction / 4
    is_far = record[_CORRECTION] > _NEAR * size
    has_descended = is_far and residual < gain * record[_RESIDUAL] and correction < math.inf
    has_exploded = residual > _MOST_GROWTH * record[_RESIDUAL]
    has_contracted = correction < gain * record[_CORRECTION] and not has_exploded
    if not (passed or has_descended or has_contracted):
        may_halve = record[_EVALUATIONS] > 1 and fraction > _LEAST_FRACTION
        return False, fraction / 2 if may_halve and (is_far or not size < math.inf) else 0.0

    record[_STEPS] += record[_EVALUATIONS] > 1
    record[_CONVERGED] = passed
    record[_RESIDUAL] = residual
    record[_CORRECTION] = correction
    record[_STEP_LENGTH] = fraction
    doubles_at(batch.history)[int(record[_STEPS]) * batch.systems + sample] = residual
    is_done = passed or record[_WAS_SMALL] > 0 or record[_STEPS] >= tolerances.limit
    record[_WAS_SMALL] = is_small
    return True, 0.0 if is_done else min(1.0, 2 * fraction)


@routine
def _advance(lanes: _Lanes, n: int, accepted: Value, fraction: Value) -> None:
    for j in range(n):
        lanes.base[j] = base = where(accepted > 0.0, lanes.x[j], lanes.base[j])
        lanes.direction[j] = where(accepted > 0.0, lanes.correction[j], lanes.direction[j])
        lanes.x[j] = where(fraction > 0.0, base + fraction * lanes.direction[j], base)


def newton_kernel(name: str, step: Callable[..., None], terms: Callable[..., bool]) -> Kernel:
    """Return the kernel for one kind of model, which `launch_newton` runs.

    Args:
        name: It names the files of the compiled code.
        step: `step(like, model, x, y, known, residual, correction)` writes y - F(x) and the step.
        terms: After that, `terms(like, model, v, out)` writes a lower bound on |J| |v|, or returns
            False.
    """

    def passes(
        like: Pointer, model: Model, lanes: _Lanes, small: Value, tolerances: Any, typical: int
    ) -> Value:
        """Return 1 in those of the lanes that are small in which each entry passes too."""
        n = model.n
        equations, _, unknowns = _excesses(lanes, n, tolerances, False)
        passed = where(equations + unknowns > 0.0, 0.0, small)
        if anywhere(passed != small) and terms(like, model, lanes.x, lanes.terms):
            equations, rounding, unknowns = _excesses(lanes, n, tolerances, True)
            passed = where(equations + unknowns > 0.0, 0.0, small)
            # If each residual is rounding error, so is each correction, even of an unknown at zero.
            rounded = where(rounding > 0.0, 0.0, small)
            if anywhere(rounded > passed):
                terms(like, model, lanes.correction, lanes.other_terms)
                disturbs = _disturbance(lanes, n, tolerances, typical) > 0.0
                passed = larger(passed, where(disturbs, 0.0, rounded))
        return passed

    def iterate(
        like: Pointer, model: Model, lanes: _Lanes, scratch: int, first: int, end: int,
        batch: _Batch, tolerances: _Tolerances,
    ) -> None:  # fmt: skip
        n = model.n
        count = lane_count(like)
        samples = doubles_at(scratch)
        found = vectors_at(like, scratch + _SLOTS)
        fractions = scalars(found + 5)
        accepted = scalars(found + 6)
        for lane in range(count):
            _load(lanes, lane, batch, min(first + lane, end - 1), n)
            samples[lane] = first + lane if first + lane < end else -1
            fractions[lane] = samples[lane] >= 0
            accepted[lane] = False
        waiting = min(first + count, end)
        running = waiting - first
        while running:
            step(like, model, lanes.x, lanes.y, lanes.known, lanes.residual, lanes.correction)
            small = where(found[5] > 0.0, _measure(found, lanes, n, tolerances), 0.0)
            found[3] = found[4] = small
            if anywhere(small > 0.0):
                found[4] = passes(like, model, lanes, small, tolerances, batch.typical)
            for lane in range(count):
                if samples[lane] >= 0:
                    decision = _decide(found, lane, batch, int(samples[lane]), tolerances)
                    accepted[lane], fractions[lane] = decision
            _advance(lanes, n, found[6], found[5])
            for lane in range(count):
                sample = int(samples[lane])
                if sample < 0:
                    continue
                if fractions[lane] > 0 and _is_inside(lanes.x, lane, batch, sample, n):
                    continue
                _store(lanes, lane, batch, sample, n)
                if waiting < end:
                    _load(lanes, lane, batch, waiting, n)
                    samples[lane] = waiting
                    fractions[lane] = 1.0
                    waiting += 1
                else:
                    samples[lane] = -1
                    fractions[lane] = 0.0
                    running -= 1

    def kernel(
        like: Pointer, task: int, start: int, stop: int,
        table: int, layers: int, n: int, numbers: int, rows: int, loop: int,
        scratch: int, scratch_size: int, model_at: int,
    ) -> bool:  # fmt: skip
        """Iterate, or with no `loop` take one step and return whether it is finite."""
        scratch += task * scratch_size
        model = Model(table, layers, n, numbers, scratch + model_at)
        batch = _Batch(*integers_at(rows, _BATCH))
        lanes = _lanes_at(vectors_at(like, scratch + _SLOTS) + _NUMBERS, n, batch.known_size)
        if loop:
            t = doubles_at(loop)
            tolerances = _Tolerances(t[0], t[1], t[2], t[3], t[4], t[5], t[6])
            end = min(stop * lane_count(like), batch.systems)
            iterate(like, model, lanes, scratch, start * lane_count(like), end, batch, tolerances)
            return True
        finite = True
        for group in range(start, stop):
            first, count = group_span(like, group, batch.systems)
            for target, address, stride, length in (
                (lanes.x, batch.x, batch.x_stride, n),
                (lanes.y, batch.y, batch.y_stride, n),
                (lanes.known, batch.known, batch.known_size, batch.known_size),
            ):
                pack(target, 1, numbers_at(like, address) + first * stride, stride, count, length)
            step(like, model, lanes.x, lanes.y, lanes.known, lanes.residual, lanes.correction)
            finite &= all_finite(lanes.correction, n)
            unpack(lanes.correction, 1, numbers_at(like, batch.out) + first * n, n, count, n)
        return finite

    for function in (passes, iterate, kernel):
        function.__qualname__ = function.__name__ = f"{name}_{function.__name__}"
    routine(passes)
    routine(iterate)
    return Kernel(kernel)


def launch_newton(
    kernel: Kernel, lanes: int, tasks: int, table: int, layers: int, model_bytes: int,
    numbers: Tensor, known: Tensor | None, x: Tensor, y: Tensor, loop: NewtonLoop | None,
) -> Any:  # fmt: skip
    """Return the `Iterates` of a loop, or with none the step and whether it is finite."""
    systems, n = x.shape
    dtype = x.dtype
    x = rows_adjacent(x)
    y = rows_adjacent(y)
    out = x.new_empty(x.shape)
    known = None if known is None else known.resolve_neg().contiguous()
    known_size = 0 if known is None else known.shape[1]
    given = x.data_ptr(), x.stride(0), y.data_ptr(), y.stride(0), _address(known), known_size
    looped: tuple[int, ...] = (0,) * 5
    tolerances = array("d")
    if loop is not None:
        records, history = loop.blank_records(systems)
        low, high = [side.contiguous() for side in loop.bounds] if loop.bounds else (None, None)
        typical = None if loop.typical is None else loop.typical.contiguous()
        looped = (*map(_address, (low, high, typical)), records.ctypes.data, history.ctypes.data)
        tolerances.extend([*loop[:6], 1e-250 if dtype == torch.float64 else 1e-32])
    batch = array("q", (systems, *given, out.data_ptr(), *looped))

    each = max(lanes, 1)
    vectors = _NUMBERS + known_size + (4 if loop is None else 8) * n
    model_at = aligned(_SLOTS + vectors * each * dtype.itemsize)
    size = model_at + aligned(model_bytes)
    scratch = torch.empty(tasks * size, dtype=torch.uint8, device="cpu")
    finite = kernel(
        dtype, lanes, -(-systems // each), tasks,
        table, layers, n, numbers.data_ptr(), batch.buffer_info()[0], tolerances.buffer_info()[0],
        scratch.data_ptr(), size, model_at,
    )  # fmt: skip
    return (out, finite) if loop is None else Iterates(out, records, history)


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()
