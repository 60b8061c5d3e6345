"""Gaussian elimination and substitution on bands, for one group of systems.

Row j of the work array holds columns `j - lower` onwards. Elimination leaves the multipliers left
of the diagonal, the reciprocal of the pivot on it, and U right of it. With pivoting a row is
longer, and ends with the distance to the row that was swapped in.

Each pivot stays on the diagonal for as long as it dominates its row. Such a step makes the 1-norm
of no row larger. From the first pivot that does not, partial pivoting factorises what is left,
which is a band of the same widths. So the growth is at most the width of the band times that of
partial pivoting, which does not depend on n (Bohte, 1975). The two kinds of step must not
alternate, or the growth of one compounds with that of the other along the whole band.

A band that is dominant by rows or by columns is never swapped, and most bands met in practice are.
So elimination first runs on the narrow rows, and starts again on wide ones when some lane needs a
swap. Both ways, a lane gets the same factors.
"""

from torch_mfn.kernels.patterns import fold

from .layer_table import HEADER, INFO, PIVOTED, Entry
from .runtime.lanes import (
    Pointer,
    Value,
    anywhere,
    fused,
    lane_count,
    larger,
    magnitude,
    where,
    widened,
    zero,
)
from .runtime.packing import clear
from .runtime.routines import inlined, routine


@inlined
def row_sizes(entry: Entry, pivoting: bool) -> tuple[int, int, int]:
    """Return the widths of L and U, and the length of a row of the work array."""
    lower = entry.folded_lower
    upper = entry.folded_upper + lower * pivoting
    return lower, upper, lower + upper + 1 + pivoting


# This lets compiled code call it.
inlined(fold)


@routine
def arrange(factors: Pointer, band: Pointer, entry: Entry, pivoting: bool) -> None:
    """Copy a band, stored row after row, into the work array."""
    n = entry.n
    width = entry.lower + entry.upper + 1
    lower, _, step = row_sizes(entry, pivoting)
    work = factors + HEADER
    if entry.periodic:
        clear(work, n * step)
        for i in range(n):
            row = fold(i, n)
            column = (i - entry.lower) % n
            for k in range(width):
                work[row * step + lower + fold(column, n) - row] += band[i * width + k]
                column = column + 1 if column + 1 < n else 0
    else:
        for i in range(n):
            for k in range(width):
                work[i * step + k] = band[i * width + k]
        clear_outside(factors, entry, pivoting)


@routine
def clear_outside(factors: Pointer, entry: Entry, pivoting: bool) -> None:
    """Zero what lies past the matrix's last column, and the room for fill."""
    n = entry.n
    lower, _, step = row_sizes(entry, pivoting)
    for i in range(0 if pivoting else max(0, n - entry.upper), n):
        for k in range(lower + 1 + min(entry.upper, n - 1 - i), step):
            factors[HEADER + i * step + k] = 0.0


@inlined
def still_dominant(dominant: Value, row: Pointer, upper: int) -> Value:
    """Return 1 in the lanes in which this pivot dominates its row as all before did, or else 0."""
    if not anywhere(dominant > 0.0):
        return dominant
    beside = zero(row)
    for k in range(1, upper + 1):
        beside += magnitude(row[k])
    pivot = magnitude(row[0])
    return where(beside > pivot, 0.0, where(pivot > 0.0, dominant, 0.0))


@inlined
def _swap_distance(dominant: Value, row: Pointer, below: int, down: int) -> Value:
    """Return how far down the pivot lies."""
    largest = magnitude(row[0])
    distance = zero(row)
    for i in range(1, below + 1):
        size = magnitude(row[i * down])
        distance = where(size > largest, i, distance)
        largest = larger(size, largest)
    return where(dominant > 0.0, 0.0, distance)


@inlined
def _subtract_multiple(target: Pointer, multiplier: Value, source: Pointer, count: int) -> None:
    """A system that is alone has no others to fill the lanes, so its row does."""
    wide_target = widened(target)
    wide_source = widened(source)
    each = lane_count(wide_target) // lane_count(target)
    for k in range(count // each):
        wide_target[k] -= multiplier * wide_source[k]
    for k in range(count - count % each, count):
        target[k] -= multiplier * source[k]


@inlined
def _eliminate(
    factors: Pointer, n: int, lower: int, upper: int, pivoting: bool, guarded: bool
) -> bool:
    step = lower + upper + 1 + pivoting
    down = step - 1  # From an entry to the one below it.
    info = zero(factors)
    swapped = False
    dominant = zero(factors) + 1.0
    for j in range(n):
        row = factors + (HEADER + j * step + lower)
        below = min(lower, n - 1 - j)
        if guarded or pivoting:
            dominant = still_dominant(dominant, row, upper)
        may_swap = guarded and anywhere(dominant == 0.0)
        if may_swap and anywhere(_swap_distance(dominant, row, below, down) > 0.0):
            return True
        if pivoting:
            row[upper + 1] = distance = _swap_distance(dominant, row, below, down)
            swapped |= anywhere(distance > 0.0)
            for i in range(1, below + 1):
                chosen = distance == i
                if lower == 1 or anywhere(chosen):
                    for k in range(upper + 1):
                        top = row[k]
                        other = row[i * down + k]
                        row[k] = where(chosen, other, top)
                        row[i * down + k] = where(chosen, top, other)
        pivot = row[0]
        if anywhere(pivot == 0.0):
            info = where(info > 0.0, info, where(pivot == 0.0, j + 1, info))
        reciprocal = 1.0 / pivot
        # An infinite pivot would give a finite, wrong answer. The second term makes it NaN.
        row[0] = reciprocal + 0.0 * pivot
        for i in range(1, below + 1):
            target = row + i * down
            multiplier = target[0] * reciprocal
            target[0] = multiplier
            _subtract_multiple(target + 1, multiplier, row + 1, upper)
    factors[INFO] = info
    factors[PIVOTED] = 1.0 * pivoting
    return swapped


@inlined
def _eliminate_dominant_tridiagonal(factors: Pointer, n: int) -> bool:
    """Do as `_eliminate` does, but keep the pivot, which all else waits for, in a register."""
    rows = factors + HEADER
    info = zero(factors)
    pivot = rows[1]
    for j in range(n):
        if anywhere(pivot == 0.0):
            info = where(info > 0.0, info, where(pivot == 0.0, j + 1, info))
        reciprocal = 1.0 / pivot
        rows[3 * j + 1] = reciprocal + 0.0 * pivot
        if j < n - 1:
            rows[3 * j + 3] = multiplier = rows[3 * j + 3] * reciprocal
            pivot = rows[3 * j + 4] - multiplier * rows[3 * j + 2]
    factors[INFO] = info
    factors[PIVOTED] = 0.0
    return False


@routine
def eliminate(factors: Pointer, entry: Entry, pivoting: bool) -> bool:
    """Factorise in place, and say whether a row needs a swap. Without `pivoting`, that stops it."""
    lower, upper, _ = row_sizes(entry, pivoting)
    if pivoting:
        if lower == 1 and upper == 2:
            return _eliminate(factors, entry.n, 1, 2, True, False)
        return _eliminate(factors, entry.n, lower, upper, True, False)
    if lower == 1 and upper == 1 and not entry.pivot:
        return _eliminate_dominant_tridiagonal(factors, entry.n)
    if lower == 1 and upper == 1:
        return _eliminate(factors, entry.n, 1, 1, False, True)
    return _eliminate(factors, entry.n, lower, upper, False, entry.pivot != 0)


@routine
def factorise(factors: Pointer, band: Pointer, entry: Entry) -> None:
    for attempt in range(2):
        arrange(factors, band, entry, attempt > 0)
        if not eliminate(factors, entry, attempt > 0):
            break


@inlined
def _sweep(
    x: Pointer, diagonal: Pointer, n: int, width: int, way: int, step: int, gap: int, unit: bool
) -> None:
    """Solve with a triangle, downwards if `way` is 1 and upwards if it is -1.

    The coefficient of the unknown found i rows earlier lies `i * gap` from the row's diagonal.
    """
    j = 0 if way > 0 else n - 1
    last = x[j] if unit else x[j] * diagonal[j * step]
    x[j] = last
    for done in range(1, n):
        j += way
        row = diagonal + j * step
        value = x[j]
        for i in range(min(width, done), 1, -1):
            value -= row[i * gap] * x[j - i * way]
        # The newest unknown stays in a register and comes last, as the next row waits for it.
        coefficient = row[gap] if width > 0 else zero(row)
        if not unit:
            value = value * row[0]
            coefficient = coefficient * row[0]
        x[j] = last = fused(-1.0 * coefficient, last, value) if width > 0 else value


@inlined
def _swap(x: Pointer, distance: Pointer, below: int) -> None:
    top = first = x[0]
    for i in range(1, below + 1):
        first = where(distance[0] == i, x[i], first)
        x[i] = where(distance[0] == i, top, x[i])
    x[0] = first


@inlined
def _substitute(
    x: Pointer, factors: Pointer, n: int, lower: int, upper: int, pivoted: bool, transposed: bool
) -> None:
    step = lower + upper + 1 + pivoted
    down = step - 1
    diagonal = factors + (HEADER + lower)
    if transposed:
        _sweep(x, diagonal, n, upper, 1, step, -down, False)
        if pivoted:
            for j in range(n - 2, -1, -1):
                row = diagonal + j * step
                below = min(lower, n - 1 - j)
                value = x[j]
                for i in range(below, 0, -1):
                    value -= row[i * down] * x[j + i]
                x[j] = value
                _swap(x + j, row + (upper + 1), below)
        else:
            _sweep(x, diagonal, n, lower, -1, step, down, True)
    else:
        if pivoted:
            for j in range(n - 1):
                row = diagonal + j * step
                below = min(lower, n - 1 - j)
                _swap(x + j, row + (upper + 1), below)
                for i in range(1, below + 1):
                    x[j + i] -= row[i * down] * x[j]
        else:
            _sweep(x, diagonal, n, lower, 1, step, -1, True)
        _sweep(x, diagonal, n, upper, -1, step, 1, False)


@routine
def substitute(
    x: Pointer, factors: Pointer, entry: Entry, transposed: bool, spare: Pointer
) -> None:
    """Overwrite `x` with the solution. A periodic band needs `n` spare vectors."""
    n = entry.n
    y = x
    if entry.periodic:
        y = spare
        for i in range(n):
            y[fold(i, n)] = x[i]
    pivoted = anywhere(factors[PIVOTED] > 0.0)
    lower, upper, _ = row_sizes(entry, pivoted)
    if lower == 1 and upper == 1 and not pivoted:
        _substitute(y, factors, n, 1, 1, False, transposed)
    else:
        _substitute(y, factors, n, lower, upper, pivoted, transposed)
    if entry.periodic:
        for i in range(n):
            x[i] = y[fold(i, n)]


@routine
def multiply_by_factors(x: Pointer, factors: Pointer, entry: Entry, spare: Pointer) -> None:
    """Undo `substitute`, which multiplies by the band that is no longer there."""
    n = entry.n
    for i in range(n):
        spare[fold(i, n) if entry.periodic else i] = x[i]
    pivoted = anywhere(factors[PIVOTED] > 0.0)
    lower, upper, step = row_sizes(entry, pivoted)
    for j in range(n):
        row = factors + (HEADER + j * step + lower)
        total = spare[j] / row[0]
        for k in range(1, min(upper, n - 1 - j) + 1):
            total += row[k] * spare[j + k]
        spare[j] = total
    for j in range(n - 2, -1, -1):
        row = factors + (HEADER + j * step + lower)
        below = min(lower, n - 1 - j)
        for i in range(1, below + 1):
            spare[j + i] += row[i * (step - 1)] * spare[j]
        if pivoted:
            _swap(spare + j, row + (upper + 1), below)
    for i in range(n):
        x[i] = spare[fold(i, n) if entry.periodic else i]


@routine
def all_finite(x: Pointer, n: int) -> bool:
    total = zero(x)
    for i in range(n):
        total += 0.0 * x[i]
    return not anywhere(total != 0.0)
