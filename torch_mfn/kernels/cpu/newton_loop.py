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

from .band_lu import contiguous, rows_adjacent
from .elimination import all_finite
from .runtime.addresses import address_of, doubles_at
from .runtime.lanes import (
    Numbers,
    Pointer,
    Value,
    anywhere,
    lane_count,
    larger,
    magnitude,
    scalars,
    smaller,
    where,
    zero,
)
from .runtime.launch import VECTOR_BYTES, Kernel, Task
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
# The vectors that hold the measures of a trial, and what is decided from them.
_NUMBERS = 8
# Those, and two more that hold the sample of each lane as a double.
_HEADER = _NUMBERS + 2


class Model(NamedTuple):
    """What a routine for a step is told. `scratch` is memory for it alone."""

    table: int
    layers: int
    n: int
    numbers: Pointer
    scratch: Pointer


class _Batch(NamedTuple):
    """The samples' rows, and their strides. The bounds and `typical` may lie at the address 0."""

    systems: int
    x: Pointer
    x_stride: int
    y: Pointer
    y_stride: int
    context: Pointer
    p: int
    out: Pointer
    low: Pointer
    high: Pointer
    typical: Pointer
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
    context: Pointer
    base: Pointer
    direction: Pointer
    terms: Pointer
    other_terms: Pointer


@inlined
def _lanes_at(start: Pointer, n: int, p: int) -> _Lanes:
    base = start + (4 * n + p)
    first = start, start + n, start + 2 * n, start + 3 * n, start + 4 * n
    return _Lanes(*first, base, base + n, base + 2 * n, base + 3 * n)


@routine
def _fill_lane(vectors: Pointer, lane: int, numbers: Pointer, n: int) -> None:
    target = scalars(vectors)
    source = scalars(numbers)
    for j in range(n):
        target[j * lane_count(vectors) + lane] = source[j]


@routine
def _load(lanes: _Lanes, lane: int, batch: _Batch, sample: int, n: int) -> None:
    _fill_lane(lanes.x, lane, batch.x + sample * batch.x_stride, n)
    _fill_lane(lanes.base, lane, batch.x + sample * batch.x_stride, n)
    _fill_lane(lanes.y, lane, batch.y + sample * batch.y_stride, n)
    _fill_lane(lanes.context, lane, batch.context + sample * batch.p, batch.p)


@routine
def _store(lanes: _Lanes, lane: int, batch: _Batch, sample: int, n: int) -> None:
    source = scalars(lanes.base)
    target = scalars(batch.out + sample * n)
    for j in range(n):
        target[j] = source[j * lane_count(lanes.x) + lane]


@routine
def _is_inside(x: Pointer, lane: int, batch: _Batch, sample: int, n: int) -> bool:
    low = scalars(batch.low + sample * n)
    high = scalars(batch.high + sample * n)
    for j in range(n if address_of(batch.low) else 0):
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
def _disturbance(lanes: _Lanes, n: int, tolerances: _Tolerances, typical: Pointer) -> Value:
    """Return by how much the correction is too large for an equation, or for a usual size."""
    excess = zero(lanes.x)
    for j in range(n):
        terms = magnitude(lanes.y[j]) + lanes.terms[j]
        # Both sets of terms are estimates from below, hence the margin.
        excess = larger(4.0 * lanes.other_terms[j] - tolerances.unknown * terms, excess)
        if address_of(typical):
            size = magnitude(lanes.x[j]) + typical[j]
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
        step: `step(like, model, x, y, context, residual, correction)` writes y - F(x) and
            the step.
        terms: After that, `terms(like, model, v, out)` writes a lower bound on |J| |v|, or returns
            False.
    """

    def passes(
        like: Pointer, model: Model, lanes: _Lanes, small: Value, tolerances: Any, typical: Pointer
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
        like: Pointer, task: Task, model: Model, lanes: _Lanes, batch: _Batch, tolerances: Any
    ) -> None:
        n = model.n
        count = lane_count(like)
        first = task.start * count
        end = min(task.stop * count, batch.systems)
        found = task.scratch
        samples = doubles_at(address_of(found + _NUMBERS))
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
            step(like, model, lanes.x, lanes.y, lanes.context, lanes.residual, lanes.correction)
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
        like: Pointer, task: Task, table: int, layers: int, n: int, numbers: Numbers, model_at: int,
        systems: int, x: Numbers, x_stride: int, y: Numbers, y_stride: int,
        context: Numbers, p: int, out: Numbers,
        low: Numbers, high: Numbers, typical: Numbers, records: int, history: int, loop: int,
    ) -> bool:  # fmt: skip
        """Iterate, or with no `loop` take one step and return whether it is finite."""
        model = Model(table, layers, n, numbers, task.scratch + model_at)
        lanes = _lanes_at(task.scratch + _HEADER, n, p)
        if loop:
            rows = systems, x, x_stride, y, y_stride, context, p, out
            batch = _Batch(*rows, low, high, typical, records, history)
            t = doubles_at(loop)
            iterate(
                like,
                task,
                model,
                lanes,
                batch,
                _Tolerances(t[0], t[1], t[2], t[3], t[4], t[5], t[6]),
            )
            return True
        finite = True
        for group in range(task.start, task.stop):
            first, count = group_span(like, group, systems)
            pack(lanes.x, 1, x + first * x_stride, x_stride, count, n)
            pack(lanes.y, 1, y + first * y_stride, y_stride, count, n)
            pack(lanes.context, 1, context + first * p, p, count, p)
            step(like, model, lanes.x, lanes.y, lanes.context, lanes.residual, lanes.correction)
            finite &= all_finite(lanes.correction, n)
            unpack(lanes.correction, 1, out + first * n, n, count, n)
        return finite

    for function in (passes, iterate):
        function.__qualname__ = function.__name__ + name
        routine(function)
    return Kernel(kernel, name)


def launch_newton(
    kernel: Kernel,
    lanes: int,
    tasks: int,
    table: int,
    layers: int,
    model_room: int,
    numbers: Tensor,
    context: Tensor | None,
    x: Tensor,
    y: Tensor,
    loop: NewtonLoop | None,
) -> Any:
    """Return the `Iterates` of a loop, or with none the step and whether it is finite."""
    systems, n = x.shape
    x = rows_adjacent(x)
    y = rows_adjacent(y)
    out = x.new_empty(x.shape)
    p = 0 if context is None else context.shape[1]
    each = max(lanes, 1)
    # The model's own memory starts on a line of the cache.
    model_at = _HEADER + p + (4 if loop is None else 8) * n
    model_at += -model_at % (VECTOR_BYTES // (each * x.element_size()))
    launch = x.dtype, lanes, -(-systems // each), tasks, model_at * each + model_room
    model = table, layers, n, numbers, model_at
    rows = systems, x, x.stride(0), y, y.stride(0), contiguous(context), p, out
    if loop is None:
        return out, kernel(*launch, *model, *rows, *[None] * 6)
    records, history = loop.blank_records(systems)
    limits = map(contiguous, (*(loop.bounds or (None, None)), loop.typical))
    tolerances = array("d", [*loop[:6], 1e-250 if x.dtype == torch.float64 else 1e-32])
    addresses = records.ctypes.data, history.ctypes.data, tolerances.buffer_info()[0]
    kernel(*launch, *model, *rows, *limits, *addresses)
    return Iterates(out, records, history)
