"""Recovering a sparse matrix from as few products with it as its pattern allows.

Columns that share no row get one colour, and one product for each colour gives every entry
(Curtis, Powell and Reid, 1974). Fewer will do. If each product mixes the colours, a row with k
entries follows from any k of them, by a small linear system (Newsam and Ramsdell, 1983; Geitner,
Utke and Griewank, 1996). The mixes are harmonics, and are used as far as they are well conditioned.

A few rows that are far longer than the rest are left out of the colouring. Each gets the entries of
least norm that fit the products, so the error that they leave has a low rank.
"""

import numpy as np
from scipy.sparse import csr_array

from .colouring import colour_greedily

# The products that leaving out one long row must save.
_LONG_ROW = 16
# The operations that the small systems may take.
_MOST_WORK = 2**33
# The numbers of the systems that are solved at a time, which bounds the memory.
_BLOCK = 2**18


class Substitution:
    """A square pattern, with the directions along which to multiply.

    Attributes:
        is_long: For each row, whether its entries are only estimated.
        colours: That of each column.
    """

    def __init__(self, pattern: csr_array) -> None:
        self.pattern = pattern
        self.lengths = np.diff(pattern.indptr)
        n = len(self.lengths)
        ordered = np.sort(self.lengths)[::-1]
        self.longest = int(ordered[(ordered + _LONG_ROW * np.arange(n)).argmin()])
        self.is_long = self.lengths > self.longest
        self.colours = np.arange(n)
        if self.longest < 0.9 * n:
            self.colours = colour_greedily(pattern[~self.is_long].T.tocsr(), np.arange(n))

    def mixes(self, condition: float) -> np.ndarray:
        """Return the positive weight of each colour in each product, within a condition number."""
        colours = int(self.colours.max()) + 1
        # A random matrix with a few rows to spare is well conditioned, whichever columns are taken.
        enough = self.longest + 4 + self.longest // 8
        for count in range(self.longest | 1, min(enough, colours), 2):
            waves = _harmonics(count, colours)
            # Neighbouring colours are the hardest to tell apart.
            if np.linalg.cond(waves[:, : self.longest]) <= condition:
                return waves
        is_cheap = len(self.lengths) * self.longest**3 <= _MOST_WORK
        if enough < colours and is_cheap and condition > 100:
            return np.random.default_rng(0).uniform(0, 1, (enough, colours))
        return np.eye(colours)

    def matrix(self, mixes: np.ndarray, products: np.ndarray) -> csr_array:
        """Return the matrix that has these `(count, n)` products along `mixes[:, colours]`."""
        pattern = self.pattern
        colours = self.colours[pattern.indices]
        if len(mixes) == mixes.shape[1]:
            entries = products[colours, np.arange(len(self.lengths)).repeat(self.lengths)]
        else:
            entries = np.empty(len(colours))
            for length in np.unique(self.lengths[~self.is_long & (self.lengths > 0)]):
                rows = np.flatnonzero(self.lengths == length)
                for block in np.array_split(rows, 1 + len(rows) * length**2 // _BLOCK):
                    places = pattern.indptr[block, None] + np.arange(length)
                    systems = mixes.T[colours[places]]
                    sides = systems @ products.T[block, :, None]
                    grams = systems @ systems.swapaxes(1, 2)
                    entries[places] = np.linalg.solve(grams, sides)[..., 0]
        for row in np.flatnonzero(self.is_long):
            places = slice(*pattern.indptr[row : row + 2])
            system = mixes[:, colours[places]]
            entries[places] = np.linalg.pinv(system) @ products[:, row]
        return csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)


def _harmonics(count: int, colours: int) -> np.ndarray:
    """Return so many waves over the colours, of which any `count` columns are independent.

    The count is odd, and the constant is among them. So they can be raised to be positive, and no
    step crosses a bound or a kink at zero.
    """
    angles = 2 * np.pi * (np.arange(colours) + 0.5) / colours
    orders = np.arange(1, count // 2 + 1)[:, None] * angles
    waves = np.vstack([np.zeros(colours), np.cos(orders), np.sin(orders)])
    return (1 + waves) / 2
