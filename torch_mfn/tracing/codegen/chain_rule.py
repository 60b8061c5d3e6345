"""The rows of the Jacobian of each loop's result with respect to x, in forward mode.

Rows are stored as in ELLPACK: a few vectors, each with at most one entry from every row. Two paths
through the program share a vector if they end in the same column wherever both exist. So a stencil
has one for each of its points, whatever the order of the unknowns.
"""

from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .expressions import NotGenerated, Scalar
from .workspace import ONE, TEMPORARY, ZERO, LoopBody

# The terms in a row of a Jacobian, at most. Each is code of its own.
_MOST_VECTORS = 100
# No derivative of these is infinite where the values are finite.
_TAME = {"load", "literal", "add", "sub", "mul", "neg", "abs", "select", "less", "less_equal"}


class _Entries(NamedTuple):
    """For each row, the column and the address of an entry, or -1 and `ZERO` if it has none."""

    columns: np.ndarray
    cells: np.ndarray


class ChainRule:
    """Knows the rows of every vector that depends on x, by the address at which it starts."""

    def __init__(self, x: np.ndarray) -> None:
        self.starts = [int(x[0])]
        self.sizes = [len(x)]
        self.rows = [[_Entries(np.arange(len(x)), np.full(len(x), ONE))]]

    def _read(self, addresses: np.ndarray) -> Iterator[_Entries]:
        """Yield the entries of the rows that belong to the numbers at these addresses."""
        first = max(0, bisect_right(self.starts, addresses.min()) - 1)
        for k in range(first, bisect_right(self.starts, addresses.max())):
            offsets = addresses - self.starts[k]
            inside = (offsets >= 0) & (offsets < self.sizes[k])
            if inside.any():
                for entries in self.rows[k]:
                    columns, cells = (part[offsets * inside] for part in entries)
                    found = inside & (columns >= 0)
                    if found.any():
                        yield _Entries(np.where(found, columns, -1), np.where(found, cells, ZERO))

    def entries(self, body: LoopBody, result: Scalar) -> list[tuple[np.ndarray, Scalar]]:
        """Return the columns and the value of each vector of the entries of a loop's result."""
        read = {k: rows for k, cells in body.loads.items() if (rows := list(self._read(cells)))}
        is_tame = all(step.operation in _TAME | {"store"} for step in body.instructions)
        merged: list[tuple[np.ndarray, list[tuple[Scalar, _Entries]]]] = []
        for k, partial in body.partials(result, set(read)).items():
            for entries in read[k]:
                present = entries.columns >= 0
                for columns, paths in merged:
                    same = columns == entries.columns
                    free = columns < 0
                    if (same | free | ~present).all():
                        np.maximum(columns, entries.columns, out=columns)
                        paths.append((partial, entries))
                        break
                else:
                    merged.append((entries.columns.copy(), [(partial, entries)]))
                if len(merged) > _MOST_VECTORS:
                    raise NotGenerated(f"a row of its Jacobian has over {_MOST_VECTORS} terms")
        found = []
        for columns, paths in merged:
            total = body.scalar(0)
            for partial, entries in paths:
                cells = entries.cells[columns >= 0]
                term = partial if (cells == ONE).all() else partial * body.load(entries.cells)
                if not is_tame and (cells == ZERO).any():
                    term = body.load(entries.cells).select(term, 0)
                total += term
            found.append((columns, total))
        return found

    def keep(self, body: LoopBody, result: Scalar, cells: np.ndarray) -> None:
        """Have a loop store the rows of its result, which lies in these cells."""
        rows = []
        for columns, scalar in self.entries(body, result):
            places = np.full(body.turns, ONE)
            if scalar.literal != 1:
                places = body.workspace.allocate(TEMPORARY, body.turns)
                body.store(places, scalar)
            rows.append(_Entries(columns, np.where(columns >= 0, places, ZERO)))
        self.starts.append(int(cells[0]))
        self.sizes.append(len(cells))
        self.rows.append(rows)
