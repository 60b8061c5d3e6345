"""A black box's Jacobian at one point, from as few finite differences as its pattern allows.

Everything here is scaled: each unknown by its spread, and each equation by its response to a change
of all unknowns by theirs. So an entry's size says how much it matters, whatever the units.
"""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_mfn.simulator.noise import Noise
from torch_mfn.simulator.sampling import Evaluate
from torch_mfn.sparsity.group_testing import find_by_groups
from torch_mfn.sparsity.matrices import identity, of_entries

# Directions in one call of the residual.
_CHUNK = 64


class Differences:
    """Forward differences of a residual at one point.

    Args:
        evaluate: The residual.
        point: The point, `(n,)`.
        context: Its known parameters, `(p,)`.
        spread: The unit of each unknown.
        length: The length of a step, in those units.

    Attributes:
        value: The residual at the point.
        response: The unit of each equation.
        errors: What the values have shown of their own.
        noise: The size below which a scaled entry is taken to be zero.
    """

    def __init__(
        self, evaluate: Evaluate, point: Tensor, context: Tensor, spread: Tensor, length: float
    ) -> None:
        self.evaluate = evaluate
        self.point = point
        self.context = context
        self.spread = spread
        self.value = evaluate(point[None], context[None])[0]
        self.errors = Noise()
        self.n = len(point)
        self.response = np.ones(len(point))
        self.use_length(length)

    def use_length(self, length: float) -> None:
        """Take steps of this length from now on."""
        # Rounding the steps as the sum will round them keeps the differences true.
        self.length = length
        self.steps = (self.point + length * self.spread) - self.point
        rounding = max(30 * torch.finfo(self.point.dtype).eps, 2 * self.errors.relative)
        self.noise = max(length / 10, rounding / length)

    def __call__(self, directions: Any) -> np.ndarray:
        """Return the scaled responses to `(count, n)` directions, which may be a sparse matrix."""
        parts = []
        for start in range(0, directions.shape[0], _CHUNK):
            part = directions[start : start + _CHUNK]
            part = part.toarray() if scipy.sparse.issparse(part) else part
            points = self.point + self.steps * torch.tensor(part).to(self.point)
            values = self.evaluate(points, self.context.expand(len(points), -1))
            self.errors.observe(values.numpy(force=True))
            parts.append((values - self.value).cpu().double().numpy(force=True))
        return np.concatenate(parts) / (self.length * self.response)

    def by_colours(self, pattern: csr_array, colours: np.ndarray) -> csr_array:
        """Return the entries of a pattern, from one evaluation for each colour of its columns."""
        sums = self(of_entries(colours, np.arange(self.n), (colours.max() + 1, self.n)))
        rows, columns = pattern.nonzero()
        return csr_array((sums[colours[columns], rows], (rows, columns)), pattern.shape)

    def by_columns(self) -> csr_array:
        """Return every entry that is not zero, from n evaluations."""
        blocks = (self(identity(self.n)[i : i + _CHUNK]) for i in range(0, self.n, _CHUNK))
        return csr_array(scipy.sparse.vstack([csr_array(block) for block in blocks]).T)

    def by_group_testing(
        self, count: float, random: np.random.Generator
    ) -> tuple[csr_array, csr_array] | None:
        """Return a pattern with about `count` entries in a row and a wider one, or None."""
        search = find_by_groups(self.n, count, self.noise, random)
        try:
            groups = next(search)
            while True:
                groups = search.send(self(groups))
        except StopIteration as stop:
            return stop.value

    def unscaled(self, matrix: csr_array) -> csr_array:
        """Return a scaled matrix in the user's units, with the same stored entries."""
        entries = matrix.tocoo()
        units = (self.steps / self.length).cpu().double().numpy(force=True)
        units = np.where(units > 0, units, 1)
        values = entries.data * self.response[entries.row] / units[entries.col]
        return csr_array((values, (entries.row, entries.col)), matrix.shape)
