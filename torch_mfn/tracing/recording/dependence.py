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
# A pattern with more entries than this is never formed, and is taken to be full.
MOST_ENTRIES = 2**27


class TooManyEntries(Exception):
    """A pattern would have over `MOST_ENTRIES`."""


def check_entries(count: int) -> None:
    """Raise before a pattern of so many entries is formed, if they are too many."""
    if count > MOST_ENTRIES:
        raise TooManyEntries


def _kron(factors: Sequence[csr_array]) -> csr_array:
    product = reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), factors, identity(1))
    return csr_array(product, dtype=bool)


def _leading(lengths: np.ndarray, columns: int) -> csr_array:
    """Return the pattern in which each row has so many entries, from the first column on."""
    starts = np.concatenate([[0], lengths.cumsum()]).astype(np.int32)
    indices = np.arange(starts[-1], dtype=np.int32)
    indices -= starts[:-1].repeat(lengths)
    return csr_array((np.ones(len(indices), bool), indices, starts), (len(lengths), columns))


def along(shape: Shape, axes: Sequence[int], kind: str) -> csr_array:
    """Return the pattern of an operation along some axes.

    Along them its result is one number ("reduce"), a running total ("scan") or a full "mix".
    """
    lengths = {
        "reduce": lambda size: np.full(1, size),
        "scan": lambda size: np.arange(1, size + 1),
        "mix": lambda size: np.full(size, size),
    }[kind]
    check_entries(
        math.prod(int(lengths(size).sum()) if i in axes else size for i, size in enumerate(shape))
    )
    return _kron(
        [
            _leading(lengths(size), size) if i in axes else identity(size)
            for i, size in enumerate(shape)
        ]
    )


def product(other: np.ndarray, count: int, left: bool) -> csr_array:
    """Return the pattern of a batched matrix product with respect to one of its factors.

    Args:
        other: The `(batch, rows, columns)` mask of where the other factor can be nonzero.
        count: This factor's size along the axis that is not summed.
        left: Whether this is the left factor.
    """
    check_entries(count * int(other.sum()))
    blocks = [
        _kron([identity(count), csr_array(mask.T)] if left else [csr_array(mask), identity(count)])
        for mask in other
    ]
    return csr_array(scipy.sparse.block_diag(blocks, "csr"), dtype=bool)


def convolution(
    mask: np.ndarray,
    before: Shape,
    after: Shape,
    stride: Shape,
    padding: Shape,
    dilation: Shape,
    groups: int,
) -> csr_array:
    """From `(batch, channels, ...)` inputs to outputs of another shape, by a weight's mask."""
    check_entries(math.prod(after) // after[1] * int(mask.sum()))
    total = csr_array((math.prod(after), math.prod(before)), dtype=bool)
    for tap in itertools.product(*map(range, mask.shape[2:])):
        blocks = np.split(np.moveaxis(mask, (0, 1), (-2, -1))[tap], groups)
        channels = scipy.sparse.block_diag([*map(csr_array, blocks)])
        factors = [identity(before[0]), channels]
        for axis, offset in enumerate(tap):
            rows = np.arange(after[2 + axis])
            size = before[2 + axis]
            columns = rows * stride[axis] - padding[axis] + offset * dilation[axis]
            inside = (columns >= 0) & (columns < size)
            factors.append(of_entries(rows[inside], columns[inside], (len(rows), size)))
        total = total + _kron(factors)
    return total
