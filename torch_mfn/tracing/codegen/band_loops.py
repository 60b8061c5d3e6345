r"""Loops that solve with a narrow band, by elimination on rows that stay in registers.

They do not pivot. Where :math:`|L| |U|` outweighs a row of the band by more than a small factor,
which bounds the backward error, they give NaN, and the caller solves that sample with pivoting.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_mfn.kernels.loops import Loop
from torch_mfn.kernels.patterns import fold
from torch_mfn.layers.compression import Assembly

from .expressions import Scalar
from .workspace import TEMPORARY, ZERO, LoopBody, Workspace

# The growth that is accepted, which bounds the backward error to so many roundings.
_GROWTH = 64
# The code grows as the square of the diagonals, so a wider band gets the general kernels.
_MOST_DIAGONALS = 25


class Diagonals(NamedTuple):
    """A matrix whose rows and columns, in some order, make a plain band.

    Attributes:
        cells: `(diagonals, n)`: the address of each entry, or `ZERO`.
        rows: The equation that each row of the band is, and `columns` the unknown of each column.
    """

    cells: np.ndarray
    lower: int
    rows: np.ndarray
    columns: np.ndarray


def diagonals_of(assembly: Assembly, stored: np.ndarray) -> Diagonals | None:
    """Return the diagonals of the matrix whose numbers have these addresses, if they are few."""
    n = assembly.structure.n
    pattern = assembly.structure.pattern
    banding = assembly.structure.banding
    if pattern is None:
        return None
    rows, columns = pattern.nonzero()
    ranks = [np.arange(n)] * 2
    if assembly.orders:
        ranks = [order.restored.numpy() for order in assembly.orders]
    elif banding and banding.band.periodic:
        ranks = [fold(ranks[0], n)] * 2
    offsets = ranks[1][columns] - ranks[0][rows]
    lower = -int(offsets.min(initial=0))
    upper = int(offsets.max(initial=0))
    if lower + upper >= _MOST_DIAGONALS:
        return None
    cells = np.full((lower + upper + 1, n), ZERO)
    cells[offsets + lower, ranks[0][rows]] = stored[assembly.places_of(rows, columns)]
    return Diagonals(cells, lower, ranks[0].argsort(), ranks[1].argsort())


def solve_loops(
    workspace: Workspace, band: Diagonals, side: np.ndarray, solution: np.ndarray
) -> list[Loop]:
    """Return the loops that read a right-hand side and write the solution, which may replace it."""
    width, n = band.cells.shape
    lower = band.lower
    body = LoopBody(workspace, n)
    upper = width - lower - 1
    row = [body.load(cells) for cells in band.cells]
    value = body.load(side[band.rows])
    size = body.scalar(_total(row))
    growth = body.scalar(0)
    # Each earlier row is divided by its pivot. It is its right-hand side, the sum of the sizes of
    # its entries, and those entries.
    earlier = _recalled(body, lower, upper + 2)
    for k, (other, other_size, *entries) in enumerate(earlier):
        value = value - row[k] * other
        growth = growth + abs(row[k]) * other_size
        for j, entry in enumerate(entries, k + 1):
            row[j] = row[j] - row[k] * entry
    is_stable = (size < math.inf).select(growth <= _GROWTH * size, 0)
    reciprocal = 1 / row[lower]
    entries = [entry * reciprocal for entry in row[lower + 1 :]]
    value = value * is_stable.select(reciprocal, math.nan)
    kept = [workspace.allocate(TEMPORARY, n) for _ in range(1 + upper)]
    for cells, scalar in zip(kept, [value, *entries], strict=True):
        body.store(cells, scalar)
    _carry(body, earlier, [value, body.scalar(_total(entries)), *entries])

    back = LoopBody(workspace, n)
    value, *entries = (back.load(cells[::-1]) for cells in kept)
    later = _recalled(back, upper, 1)
    for entry, (unknown,) in zip(entries[::-1], later, strict=True):
        value = value - entry * unknown
    back.store(solution[band.columns[::-1]], value)
    _carry(back, later, [value])
    return [body.finish(), back.finish()]


def product_loop(
    workspace: Workspace, band: Diagonals, v: np.ndarray, result: np.ndarray, absolute: bool
) -> Loop:
    """Return the loop that multiplies by the band, or the sizes of its entries by those of v."""
    n = band.cells.shape[1]
    body = LoopBody(workspace, n)
    terms = []
    for offset, cells in enumerate(band.cells, -band.lower):
        columns = band.columns[(np.arange(n) + offset).clip(0, n - 1)]
        terms.append(body.load(cells) * body.load(np.where(cells == ZERO, ZERO, v[columns])))
    body.store(result[band.rows], _total(terms) if absolute else sum(terms[1:], terms[0]))
    return body.finish()


def _total(scalars: list[Scalar]) -> Scalar | float:
    return sum(map(abs, scalars[1:]), abs(scalars[0])) if scalars else 0.0


def _recalled(body: LoopBody, count: int, each: int) -> list[list[Scalar]]:
    """Return what so many earlier turns have left, from the oldest on."""
    return [[body.emit("recall", number=i * each + k) for k in range(each)] for i in range(count)]


def _carry(body: LoopBody, earlier: list[list[Scalar]], latest: list[Scalar]) -> None:
    scalars = [scalar for turn in [*earlier, latest][1:] for scalar in turn]
    for number, scalar in enumerate(scalars):
        body.emit("carry", scalar, number=number)
