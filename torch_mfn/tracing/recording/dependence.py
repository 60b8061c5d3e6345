"""Which elements of an operand each element of a result depends on, for the operations that mix."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from torch_mfn.sparsity.matrices import identity, of_entries

Shape = tuple[int, ...]


def _kron(factors: Sequence[csr_array]) -> csr_array:
    product = reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), factors, identity(1))
    return csr_array(product, dtype=bool)


def _full(rows: int, columns: int) -> csr_array:
    return csr_array(np.ones((rows, columns), bool))


def along(shape: Shape, axes: Sequence[int], kind: str) -> csr_array:
    """Return the pattern of an operation along some axes.

    Along them its result is one number ("reduce"), a running total ("scan") or a full "mix".
    """
    makers = {
        "reduce": lambda size: _full(1, size),
        "scan": lambda size: csr_array(np.tri(size, dtype=bool)),
        "mix": lambda size: _full(size, size),
    }
    return _kron(
        [makers[kind](size) if i in axes else identity(size) for i, size in enumerate(shape)]
    )


def product(other: np.ndarray, count: int, left: bool) -> csr_array:
    """Return the pattern of a batched matrix product with respect to one of its factors.

    Args:
        other: The `(batch, rows, columns)` mask of where the other factor can be nonzero.
        count: This factor's size along the axis that is not summed.
        left: Whether this is the left factor.
    """
    blocks = [
        _kron([identity(count), csr_array(mask.T)] if left else [csr_array(mask), identity(count)])
        for mask in other
    ]
    return csr_array(scipy.sparse.block_diag(blocks, "csr"), dtype=bool)


def convolution(
    mask: np.ndarray, before: Shape, after: Shape,
    stride: Shape, padding: Shape, dilation: Shape, groups: int,
) -> csr_array:  # fmt: skip
    """From `(batch, channels, ...)` inputs to outputs of another shape, by a weight's mask."""
    total = csr_array((math.prod(after), math.prod(before)), dtype=bool)
    for tap in itertools.product(*map(range, mask.shape[2:])):
        blocks = np.split(np.moveaxis(mask, (0, 1), (-2, -1))[tap], groups)
        channels = scipy.sparse.block_diag([*map(csr_array, blocks)])
        factors = [identity(before[0]), channels]
        for axis, offset in enumerate(tap):
            rows, size = np.arange(after[2 + axis]), before[2 + axis]
            columns = rows * stride[axis] - padding[axis] + offset * dilation[axis]
            inside = (columns >= 0) & (columns < size)
            factors.append(of_entries(rows[inside], columns[inside], (len(rows), size)))
        total = total + _kron(factors)
    return total
