"""A sparse Jacobian from a few backward passes: rows that share no column share a pass."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from ..layers.colouring import differentiate, savable
from ..linalg import Band, Jacobian, Product
from ..linalg.dense import Dense
from ..linalg.permuted import Order, Permuted
from ..linalg.sparse import Sparse
from ..settings import full_precision
from .structure import Structure

Function = Callable[[Tensor, Tensor | None], Tensor]
# A batch with fewer numbers is repeated, so that one pass serves several colours.
_PASS_NUMBERS = 2**15
# Colouring greedily is a Python loop, which a pattern with more entries may be spared.
_GREEDY_ENTRIES = 2**16


def colour_rows(structure: Structure) -> np.ndarray:
    pattern, n, banding = structure.pattern, structure.n, structure.banding
    if pattern is None or structure.least_colours == n:
        return np.arange(n)
    order = np.arange(n) if banding is None or banding.rows is None else banding.rows
    large = banding and not banding.band.periodic and pattern.nnz > _GREEDY_ENTRIES
    if banding and large and banding.band.width <= 1.2 * structure.least_colours:
        return order.argsort() % banding.band.width
    # Bit c of a column's number says that a row of colour c has an entry there.
    colours, taken, starts = np.empty(n, np.int64), [0] * n, pattern.indptr.tolist()
    for row in order.tolist():
        columns, used = pattern.indices[starts[row] : starts[row + 1]].tolist(), 0
        for column in columns:
            used |= taken[column]
        free = ~used & (used + 1)
        for column in columns:
            taken[column] |= free
        colours[row] = free.bit_length() - 1
    return colours


class Compression:
    """`places` says where each number that the solver stores lies among the passes' results."""

    def __init__(self, structure: Structure) -> None:
        self.structure, n, banding = structure, structure.n, structure.banding
        colours = colour_rows(structure)
        self.colours, self.count = torch.tensor(colours, device="cpu"), int(colours.max()) + 1
        self.orders: tuple[Order, Order] | None = None
        if banding and banding.rows is not None and banding.columns is not None:
            self.orders = Order.of(banding.rows), Order.of(banding.columns)
        self.places: Tensor | None = None
        if structure.pattern is not None and (banding or structure.layout or self.count < n):
            self.places = torch.tensor(self._places(structure.pattern, colours), device="cpu")

    def _places(self, pattern: csr_array, colours: np.ndarray) -> np.ndarray:
        n, banding, layout = self.structure.n, self.structure.banding, self.structure.layout
        if layout is not None:
            return colours[layout.rows] * n + layout.columns
        rows, columns = (part.astype(np.int64) for part in pattern.nonzero())
        sources = colours[rows] * n + columns
        if self.orders:
            rows, columns = (
                self.orders[0].restored.numpy()[rows],
                self.orders[1].restored.numpy()[columns],
            )
        if banding is None:
            targets = rows * n + columns
        else:
            diagonals = columns - rows + banding.band.lower
            targets = (diagonals % n if banding.band.periodic else diagonals) * n + rows
        # Past the last pass lies a zero, for what is stored but is not in the pattern.
        places = np.full(self.structure.stored, self.count * n)
        places[targets] = sources
        return places

    def entries(
        self, function: Function, x: Tensor, context: Tensor | None
    ) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """At `(samples, n)` points: the value, the stored numbers, and a pull-back to check by."""
        with full_precision(x):
            return self._entries(function, x, context)

    def _entries(
        self, function: Function, x: Tensor, context: Tensor | None
    ) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        samples, n = x.shape
        passes = -(-self.count // max(1, _PASS_NUMBERS // max(1, x.numel())))
        copies = -(-self.count // passes)

        def repeated(tensor: Tensor) -> Tensor:
            return tensor if copies == 1 else tensor.repeat_interleave(copies, 0)

        known = None if context is None else savable(repeated(context))
        y, pull_back = differentiate(lambda point: function(point, known), repeated(x))
        colours = self.colours.to(x.device)
        sums = []
        for own in torch.arange(passes * copies, device=x.device).view(passes, copies, 1):
            seeds = (colours == own).to(x.dtype).expand(samples, copies, n).reshape(y.shape)
            sums.append(pull_back(seeds).reshape(samples, copies * n))
        found = torch.cat([*sums, x.new_zeros(samples, 1)], 1).conj().resolve_conj()
        # Spare copies have the colour of no row, so the zero is where `places` expects it.
        stored = found[:, : n * n] if self.places is None else found[:, self.places.to(x.device)]
        return y[::copies], stored, lambda v: pull_back(repeated(v)).detach()[::copies]

    def jacobian(self, stored: Tensor) -> Jacobian:
        n, banding, layout = self.structure.n, self.structure.banding, self.structure.layout
        if banding is None:
            return Sparse(stored, layout) if layout else Dense(stored.unflatten(-1, (n, n)))
        band = Band._of(stored.unflatten(-1, (banding.band.width, n)), banding.band)
        return Permuted(band, *self.orders) if self.orders else band

    def product(self, stored: Tensor) -> Jacobian:
        """Of the Jacobians along the first axis."""
        if self.structure.banding and not self.orders and len(stored) > 1:
            return Product.stacked(self.jacobian(stored))  # type: ignore[arg-type]
        return Product(map(self.jacobian, stored))
