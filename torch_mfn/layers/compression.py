"""A Jacobian of known pattern, from one backward pass for each colour of its rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mfn.linalg import Band, Jacobian, Product
from torch_mfn.linalg.dense import Dense
from torch_mfn.linalg.formats import MatrixFormat
from torch_mfn.linalg.permuted import Order, Permuted
from torch_mfn.linalg.sparse import Sparse, take
from torch_mfn.precision import full_precision
from torch_mfn.sparsity.colouring import colour_band, colour_greedily

from .differentiation import PullBack, differentiate, recover, savable

Function = Callable[[Tensor, Tensor | None], Tensor]
# A batch with fewer numbers is repeated, so that one pass serves several colours.
_PASS_NUMBERS = 2**15
# Colouring greedily is a Python loop, which a pattern with more entries may be spared.
_GREEDY_ENTRIES = 2**16


def _colours(structure: MatrixFormat) -> np.ndarray:
    pattern = structure.pattern
    n = structure.n
    banding = structure.banding
    if pattern is None or structure.least_colours == n:
        return np.arange(n)
    order = np.arange(n) if banding is None or banding.rows is None else banding.rows
    large = banding and not banding.band.periodic and pattern.nnz > _GREEDY_ENTRIES
    if banding and large and banding.band.width <= 1.2 * structure.least_colours:
        return colour_band(banding.band, n, torch.device("cpu"))[0].numpy()[order.argsort()]
    return colour_greedily(pattern, order)


class Assembly:
    """Puts the entries of a Jacobian in the order that its format stores, and makes the matrix.

    Attributes:
        structure: The format in which the Jacobian is stored and solved.
        orders: The permutations of the rows and the columns, if the format is a reordered band.
    """

    def __init__(self, structure: MatrixFormat) -> None:
        self.structure = structure
        banding = structure.banding
        self.orders: tuple[Order, Order] | None = None
        if banding and banding.rows is not None and banding.columns is not None:
            self.orders = Order.of(banding.rows), Order.of(banding.columns)

    def places_of(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return which of the stored numbers each of these entries is."""
        n = self.structure.n
        banding = self.structure.banding
        layout = self.structure.layout
        rows = rows.astype(np.int64)
        columns = columns.astype(np.int64)
        if self.orders:
            rows = self.orders[0].restored.numpy()[rows]
            columns = self.orders[1].restored.numpy()[columns]
        if layout is not None:
            return np.searchsorted(layout.columns * n + layout.rows, columns * n + rows)
        if banding is None:
            return rows * n + columns
        diagonals = columns - rows + banding.band.lower
        return (diagonals % n if banding.band.periodic else diagonals) * n + rows

    def arrange(self, rows: np.ndarray, columns: np.ndarray, sources: Any, zero: int) -> Tensor:
        """Return the source of each stored number, given that of each entry and that of a zero."""
        places = np.full(self.structure.stored, zero)
        places[self.places_of(rows, columns)] = sources
        return torch.tensor(places, device="cpu")

    def jacobian(self, stored: Tensor) -> Jacobian:
        """Return the matrices whose stored numbers these are."""
        n = self.structure.n
        banding = self.structure.banding
        layout = self.structure.layout
        if banding is None:
            return Sparse(stored, layout) if layout else Dense(stored.unflatten(-1, (n, n)))
        band = Band._of(stored.unflatten(-1, (banding.band.width, n)), banding.band)
        return Permuted(band, *self.orders) if self.orders else band

    def product(self, stored: Tensor) -> Jacobian:
        """Return the product of the matrices whose stored numbers lie along the first axis."""
        if self.structure.banding and not self.orders and len(stored) > 1:
            return Product.stacked(self.jacobian(stored))  # type: ignore[arg-type]
        return Product(map(self.jacobian, stored))


class ListedEntries(Assembly):
    """Makes Jacobians from `(..., entries)` values, which lie in these rows and columns.

    Attributes:
        places: The entry that each stored number is, or one past the last for a zero.
    """

    def __init__(self, structure: MatrixFormat, rows: np.ndarray, columns: np.ndarray) -> None:
        super().__init__(structure)
        with torch.inference_mode(False):
            self.places = self.arrange(rows, columns, np.arange(len(rows)), len(rows))

    def __call__(self, entries: Tensor) -> Jacobian:
        return self.jacobian(take(pad(entries, (0, 1)), self.places.to(entries.device)))


class Compression(Assembly):
    """Recovers the entries of a Jacobian from one backward pass for each colour of its rows.

    Attributes:
        colours: The colour of each row, and `count` their number.
        places: Where each stored number lies in the compressed Jacobian, if not in that order.
    """

    def __init__(self, structure: MatrixFormat) -> None:
        super().__init__(structure)
        n = structure.n
        colours = _colours(structure)
        self.colours = torch.tensor(colours, device="cpu")
        self.count = int(colours.max()) + 1
        self.places: Tensor | None = None
        is_dense = not (structure.banding or structure.layout)
        if structure.pattern is not None and not (is_dense and self.count == n):
            rows, columns = (part.astype(np.int64) for part in structure.pattern.nonzero())
            self.places = self.arrange(rows, columns, colours[rows] * n + columns, self.count * n)

    def entries(
        self, function: Function, x: Tensor, context: Tensor | None
    ) -> tuple[Tensor, Tensor, PullBack]:
        """Return the value at `(samples, n)` points, the stored numbers, and a pull-back."""
        n = x.shape[1]
        passes = -(-self.count // max(1, _PASS_NUMBERS // max(1, x.numel())))
        copies = -(-self.count // passes)

        def repeated(tensor: Tensor) -> Tensor:
            return tensor if copies == 1 else tensor.repeat_interleave(copies, 0)

        contexts = None if context is None else savable(repeated(context))
        with full_precision(x):
            y, pull_back = differentiate(lambda point: function(point, contexts), repeated(x))
            found = recover(pull_back, y, self.colours.to(x.device), self.count, copies)
        stored = found[:, : n * n] if self.places is None else take(found, self.places.to(x.device))
        return y[::copies], stored, lambda v: pull_back(repeated(v)).detach()[::copies]
