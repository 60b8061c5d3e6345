r"""Tridiagonal solves by a block of threads: cyclic reduction in a tile, and Thomas across tiles.

Each row is kept as :math:`x_i = d - a\, x_{i-s} - c\, x_{i+s}`. Every second row takes in its two
neighbours, which doubles its s, until one row is left (Hockney, 1965). That is Gaussian elimination
in another order. Parallel cyclic reduction would take half the steps, but is not backward stable.

Nothing is pivoted. In a diagonally dominant matrix every :math:`|a| + |c|` is at most 1. Where one
is much larger the result is made NaN, and the caller solves that system again with pivoting.
"""

from typing import Any

import triton
import triton.language as tl

# The largest |a| + |c| that is accepted.
_BOUND = tl.constexpr(2)


@triton.jit
def _reduce(a: tl.tensor, c: tl.tensor, d: tl.tensor, CHECKED: tl.constexpr) -> Any:
    """Return the rows as each stood when it was eliminated. The last depends on no other."""
    size: tl.constexpr = d.shape[0]
    i = tl.arange(0, size)
    s = 1
    if CHECKED:
        d = tl.where(tl.abs(a) + tl.abs(c) <= _BOUND, d, float("nan"))
    while s < size:
        left = tl.maximum(i - s, 0)
        right = tl.minimum(i + s, size - 1)
        is_last = i == size - 1
        # The last row keeps its term for the unknown after the tile.
        inner_c = tl.where(is_last, 0, c)
        scale = 1 / (1 - a * c.gather(left, 0) - inner_c * a.gather(right, 0))
        new_d = (d - a * d.gather(left, 0) - inner_c * d.gather(right, 0)) * scale
        new_a = -a * a.gather(left, 0) * scale
        new_c = tl.where(is_last, c, -c * c.gather(right, 0)) * scale
        if CHECKED:
            new_d = tl.where(tl.abs(new_a) + tl.abs(new_c) <= _BOUND, new_d, float("nan"))
        s *= 2
        stays = (i + 1) & (s - 1) == 0
        a = tl.where(stays, new_a, a)
        c = tl.where(stays, new_c, c)
        d = tl.where(stays, new_d, d)
    return a, c, d


@triton.jit
def _substitute(a: tl.tensor, c: tl.tensor, d: tl.tensor, later: tl.tensor) -> tl.tensor:
    size: tl.constexpr = d.shape[0]
    i = tl.arange(0, size)
    s = size // 2
    x = tl.where(i == size - 1, d - c * later, d)
    while s > 0:
        left = x.gather(tl.maximum(i - s, 0), 0)
        right = x.gather(tl.minimum(i + s, size - 1), 0)
        x = tl.where((i + 1) & (2 * s - 1) == s, x - a * left - c * right, x)
        s //= 2
    return x


@triton.jit
def solve_tile(
    d: tl.tensor, band: tl.tensor, stride: tl.tensor, start: tl.tensor, n: tl.tensor,
    earlier_d: tl.tensor, earlier_c: tl.tensor, later: tl.tensor,
    LOWER: tl.constexpr, UPPER: tl.constexpr, TRANSPOSED: tl.constexpr, CHECKED: tl.constexpr,
) -> Any:  # fmt: skip
    """Solve for the rows from `start` on, whose right-hand sides are `d`.

    The unknown before them is `earlier_d - earlier_c * x[start]`, and the one after is `later`. It
    returns x, and the same two numbers for the next tile.
    """
    place = tl.arange(0, d.shape[0])
    i = start + place
    diagonal = band + LOWER * stride + i
    b = tl.load(diagonal, i < n, 1)
    a = tl.zeros_like(d)
    c = tl.zeros_like(d)
    if UPPER if TRANSPOSED else LOWER:
        a = tl.load(
            diagonal + stride - 1 if TRANSPOSED else diagonal - stride, (i > 0) & (i < n), 0
        )
    if LOWER if TRANSPOSED else UPPER:
        c = tl.load(diagonal - stride + 1 if TRANSPOSED else diagonal + stride, i < n - 1, 0)
    outer = tl.where(place == 0, a, 0)
    b = b - outer * earlier_c
    d = d - outer * earlier_d
    # An infinite pivot would give a finite, wrong answer. The second term makes it NaN.
    b += 0 * b
    a, c, d = _reduce(tl.where(place == 0, 0, a) / b, c / b, d / b, CHECKED)
    is_last = place == d.shape[0] - 1
    end_d = tl.sum(tl.where(is_last, d, 0))
    end_c = tl.sum(tl.where(is_last, c, 0))
    return _substitute(a, c, d, later), end_d, end_c


@triton.jit
def solve_tiles(
    x: tl.tensor, b: tl.tensor, band: tl.tensor, stride: tl.tensor, n: tl.tensor, kept: tl.tensor,
    LOWER: tl.constexpr, UPPER: tl.constexpr, TRANSPOSED: tl.constexpr, CHECKED: tl.constexpr,
    TILE: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Write the solution of a system of any length to `x`, and return NaN if it failed, or else 0.

    The way down keeps two numbers for each tile in `kept`, and the way up reads the tiles again.
    """
    place = tl.arange(0, TILE)
    last = (n - 1) // TILE
    zero = tl.zeros((), x.dtype.element_ty)
    end_d = zero
    end_c = zero
    for tile in range(last):
        d = tl.load(b + tile * TILE + place)
        _x, end_d, end_c = solve_tile(
            d, band, stride, tile * TILE, n, end_d, end_c, zero, LOWER, UPPER, TRANSPOSED, CHECKED
        )
        tl.store(kept + 2 * tile, end_d)
        tl.store(kept + 2 * tile + 1, end_c)
    tl.debug_barrier()
    later = zero
    failed = zero
    for done in range(last + 1):
        tile = last - done
        i = tile * TILE + place
        pair = kept + 2 * (tile - 1)
        found, _d, _c = solve_tile(
            tl.load(b + i, i < n, 0), band, stride, tile * TILE, n,
            tl.load(pair, tile > 0, 0), tl.load(pair + 1, tile > 0, 0), later,
            LOWER, UPPER, TRANSPOSED, CHECKED,
        )  # fmt: skip
        later = tl.sum(tl.where(place == 0, found, 0))
        failed = failed + tl.sum(0 * found)
        # Where `x` is `b`, every thread must have read its rows by now.
        tl.debug_barrier()
        tl.store(x + i, found, i < n)
    tl.debug_barrier()
    return failed
