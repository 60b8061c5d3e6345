"""Colouring the rows of a Jacobian, by the method of Curtis, Powell and Reid (1974).

Rows that share no column get one colour. A backward pass that is seeded with all rows of a colour
then gives each of their entries unmixed, so the Jacobian costs one pass for each colour. To colour
the columns, as forward differences need, pass the transpose.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_mfn.kernels import BandPattern

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def colour_band(band: BandPattern, n: int, device: torch.device) -> tuple[Tensor, int]:
    """Return the colour of each row of a band, and the number of colours."""
    rows = torch.arange(n, device=device)
    # The rows left over at the end of a periodic band would wrap into the columns of the first.
    spare = n % band.width if band.periodic and n > band.width else 0
    return rows % band.width + band.width * (rows >= n - spare), min(band.width, n) + spare


def colour_greedily(pattern: "csr_array", order: np.ndarray) -> np.ndarray:
    """Return the colour of each row, where each in turn takes the first colour that is free."""
    # Bit c of a column's number says that a row of colour c has an entry there.
    taken = [0] * pattern.shape[1]
    starts = pattern.indptr.tolist()
    colours = np.empty(pattern.shape[0], np.int64)
    for row in order.tolist():
        columns = pattern.indices[starts[row] : starts[row + 1]].tolist()
        used = 0
        for column in columns:
            used |= taken[column]
        free = ~used & (used + 1)
        for column in columns:
            taken[column] |= free
        colours[row] = free.bit_length() - 1
    return colours
