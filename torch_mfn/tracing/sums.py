"""The nodes that are sums of products, written out term by term."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .recording import dependence, operations
from .tape import Node, Operand


class Terms(NamedTuple):
    """Each scalar of a node is `scale` times the sum of its terms, in the order of `rows`.

    Attributes:
        rows: The scalar that each term belongs to, in ascending order.
        factors: For each of the node's first operands, the element of it in each term.
    """

    rows: np.ndarray
    factors: tuple[np.ndarray, ...]
    scale: float = 1.0

    def ranks(self) -> np.ndarray:
        """Return the place of each term in its sum."""
        return np.arange(len(self.rows)) - np.searchsorted(self.rows, self.rows)


def reduced_by(node: Node) -> Terms:
    """Return the elements of its operand that each scalar of a reduction is made of."""
    function, arguments, keywords = node.step
    shape = arguments[0].shape
    axes = operations.axes_of(function, arguments, dict(keywords), len(shape))
    rows, columns = dependence.along(shape, axes, "reduce").nonzero()
    return _sorted(rows, columns)


def terms_of(node: Node, most: int) -> Terms | None:
    """Return the terms, or None if the node is no such sum or has more than `most` of them.

    A product with a constant zero is left out. The bias of a convolution is no part of them.
    """
    function, arguments, keywords = node.step
    name = operations.label(function)
    operands = node.operands
    if function is operations.sum_into:
        rows = operands[1].values(0).astype(np.int64)
        return None if operands[1].sources else _sorted(rows, np.arange(len(rows)))
    if name in ("sum", "mean") and dict(keywords).get("dtype") is None:
        scale = node.size / len(operands[0].index) if name == "mean" else 1.0
        return reduced_by(node)._replace(scale=scale)
    if function is operations.matrix_product:
        return _of_product(operands, arguments[0].shape, arguments[1].shape, most)
    if name == "convolution" and not arguments[6]:
        return _of_convolution(node, most)
    return None


def _sorted(rows: np.ndarray, *factors: np.ndarray) -> Terms:
    order = np.argsort(rows, kind="stable")
    return Terms(rows[order].astype(np.int64), tuple(factor[order] for factor in factors))


def _of_product(
    operands: tuple[Operand, ...], left: tuple[int, ...], right: tuple[int, ...], most: int
) -> Terms | None:
    batch, height, inner = left
    width = right[2]
    a, b = (np.flatnonzero(operand.values(1)) for operand in operands)
    # Two elements meet if they have the same place in the batch and along the inner axis.
    keys = a // (height * inner) * inner + a % inner, b // width
    first, second = (
        csr_array((np.ones(len(key), bool), (np.arange(len(key)), key)), (len(key), batch * inner))
        for key in keys
    )
    if np.bincount(keys[1], minlength=batch * inner)[keys[0]].sum() > most:
        return None
    i, j = (first @ second.T).nonzero()
    return _sorted(a[i] // inner * width + b[j] % width, a[i], b[j])


def _of_convolution(node: Node, most: int) -> Terms | None:
    x, weight, _, stride, padding, dilation, _, _, groups = node.step.arguments
    used = node.operands[1].values(1).reshape(weight.shape) != 0
    axes = len(x.shape) - 2
    if node.size // len(used) * used.sum() > most:
        return None
    stride, padding, dilation = (np.resize(part, axes) for part in (stride, padding, dilation))
    places = np.pad(
        np.arange(math.prod(x.shape)).reshape(x.shape),
        [(0, 0), (0, 0), *zip(padding, padding, strict=True)],
        constant_values=-1,
    )
    sizes = (places.shape[2:] - dilation * (np.array(used.shape[2:]) - 1) - 1) // stride + 1
    rows = np.arange(node.size).reshape(x.shape[0], len(used), *sizes)
    found = []
    for k, (out, channel, *tap) in enumerate(itertools.product(*map(range, used.shape))):
        if used.flat[k]:
            window = map(slice, dilation * tap, dilation * tap + stride * sizes, stride)
            channel += out // (len(used) // groups) * used.shape[1]
            index = slice(None), channel, *window
            read = places[index]
            found.append((rows[:, out][read >= 0], read[read >= 0], np.full((read >= 0).sum(), k)))
    return _sorted(*map(np.concatenate, zip(*found, strict=True))) if found else None
