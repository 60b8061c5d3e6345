"""Recognising a flattened grid, from how a map responds to a change at single sites.

Read in the right shape, the responses of all sites fit in one small box of offsets. In any other
shape, neighbours along some axis seem far apart, and the box is larger.
"""

import math
from collections.abc import Iterator

import numpy as np

from torch_mfn.domain import Grid

# A response below this fraction of the largest does not count.
_FAINT = 1e-3
# Each axis must make the box smaller by this factor.
_PER_AXIS = 1.15
# A grid must beat the line by this one.
_MARGIN = 1.5
# A first axis of at most this size holds different fields, laid end to end.
_MOST_STACKED = 4
# Fewer sites than these are too few to tell a grid from a line.
_LEAST_SITES = 32


def guess_grid(spikes: np.ndarray, sizes: np.ndarray, channels: int) -> tuple[Grid | None, int]:
    """Return the grid on which the responses are local, if any, and how many fields are stacked.

    Args:
        spikes: The sites that were changed. The first and the last site are among them.
        sizes: The size of the response at each site, `(spikes, sites)`.
        channels: The interleaved unknowns at each site.
    """
    sites = sizes.shape[1]
    which, reached = np.nonzero(sizes > _FAINT * sizes.max(1, keepdims=True))
    if not len(which):
        return Grid(sites, channels=channels), 1

    def offsets(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Return the offsets along each axis as on a ring, and whether each has wrapped."""
        plain = np.subtract(
            np.unravel_index(reached, shape), np.unravel_index(spikes[which], shape)
        )
        lengths = np.array(shape)[:, None]
        wrapped = (plain + lengths // 2) % lengths - lengths // 2
        return wrapped, wrapped != plain

    def box(shape: tuple[int, ...]) -> int:
        return math.prod(np.ptp(offsets(shape)[0], axis=1) + 1)

    def cost(shape: tuple[int, ...]) -> float:
        return box(shape) * _PER_AXIS ** len(shape) * (_MARGIN if len(shape) > 1 else 1)

    count = len(which) / len(spikes)
    shapes: list[tuple[int, ...]] = [(sites,)]
    if sites >= _LEAST_SITES and count < sites / 2:
        may_stack = channels == 1
        every = _factorisations(sites, 4)
        shapes = [s for s in every if len(s) < 4 or (may_stack and s[0] <= _MOST_STACKED)]
    shape = min(shapes, key=cost)
    if sites >= _LEAST_SITES and box(shape) > max(sites / 3, count / 0.15):
        return None, 1
    wrapped, has_wrapped = offsets(shape)
    periodic = has_wrapped.any(1) & (np.ptp(wrapped, axis=1) + 2 < np.array(shape))
    if len(shape) > 1 and shape[0] <= _MOST_STACKED and channels == 1:
        return Grid(*shape[1:], channels=shape[0], periodic=list(periodic[1:])), shape[0]
    return Grid(*shape, channels=channels, periodic=list(periodic)), 1


def _factorisations(number: int, most: int) -> Iterator[tuple[int, ...]]:
    """Yield each way to write a number as an ordered product of at most so many factors."""
    yield (number,)
    small = [d for d in range(2, math.isqrt(number) + 1) if number % d == 0] if most > 1 else []
    for first in sorted({*small, *(number // d for d in small)}):
        yield from ((first, *rest) for rest in _factorisations(number // first, most - 1))
