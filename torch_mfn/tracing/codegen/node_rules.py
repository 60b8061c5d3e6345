"""One node of a tape as scalar code, for one turn of the loop that computes it."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_mfn.tracing import sums
from torch_mfn.tracing.recording import operations
from torch_mfn.tracing.tape import INPUT_DTYPE, Node, Slot

from .elementwise import LOGICAL, RULES, SIMPLE_POWERS, maximum
from .expressions import NotGenerated, Scalar
from .workspace import ZERO, LoopBody

# The most terms in one sum. Each is code of its own.
_MOST_TERMS = 64
# The most in one node. Each takes an index in a table.
_MOST_IN_ALL = 2**24
# These keep small integers exact, and round no more than once.
_EXACT = ("add", "sub", "rsub", "mul", "neg", "abs", "where")
_REDUCTIONS = ("amax", "amin", "prod")


class Vector(NamedTuple):
    """An operand: the addresses of its elements, or its scalar if the same loop computes it."""

    cells: np.ndarray
    dtype: torch.dtype
    scalar: Scalar | None = None


def scalar_of(
    node: Node, body: LoopBody, operands: list[Vector], dtype: torch.dtype
) -> tuple[Scalar, torch.dtype]:
    """Return the node's scalar and its dtype, in a program whose x has this `dtype`."""
    name = operations.label(node.step.function)
    if node.patterns is None:
        found = _elementwise(node, name, body, operands, dtype)
    else:
        is_real = operands[0].dtype == dtype
        scalar = _mixing(node, name, body, operands) if is_real else None
        found = None if scalar is None else (scalar, dtype)
    if found is None:
        raise NotGenerated(f"there is no rule for this {name}")
    return found


def _elementwise(
    node: Node, name: str, body: LoopBody, operands: list[Vector], dtype: torch.dtype
) -> tuple[Scalar, torch.dtype] | None:
    function, arguments, keywords = node.step
    scalars = [operand.scalar or body.load(operand.cells) for operand in operands]
    if function is operations.cast:
        scalar = scalars[0]
        source = operands[0].dtype
        result = dtype if arguments[1] is INPUT_DTYPE else arguments[1]
        if result == torch.bool:
            return scalar.select(1, 0), result
        is_exact = source == torch.bool or result.is_floating_point
    else:
        named = operations.named(function, arguments, dict(keywords))
        ones = [torch.ones(1, dtype=operand.dtype, device="cpu") for operand in operands]
        result = function(**{k: _filled(v, ones) for k, v in named.items()}).dtype
        if result == torch.bool and name in (*LOGICAL, "add"):
            name = LOGICAL.get(name, "")
        given = [
            _argument(body, key, _filled(named[key], scalars))
            for key in (argument.name for argument in function._schema.arguments)
        ]
        if name not in RULES or (scalar := RULES[name](*given)) is None:
            return None
        is_exact = name in _EXACT
    if result == torch.float32 != dtype and is_exact:
        return scalar.apply("single"), result
    is_plain = result in (dtype, torch.bool) or (result == torch.int64 and is_exact)
    return (scalar, result) if is_plain else None


def _filled(value: Any, operands: list[Any]) -> Any:
    return operands[value.operand] if isinstance(value, Slot) else value


def _argument(body: LoopBody, name: str, value: Any) -> Any:
    """A number is data, unless it is one that makes the code simpler."""
    if not isinstance(value, int | float):
        return value
    is_code = value in SIMPLE_POWERS if name == "exponent" else name == "alpha" and value == 1
    return body.scalar(value) if is_code else body.number(value)


def _mixing(node: Node, name: str, body: LoopBody, operands: list[Vector]) -> Scalar | None:
    if name in _REDUCTIONS:
        terms: sums.Terms | None = sums.reduced_by(node)
    else:
        terms = sums.terms_of(node, min(_MOST_TERMS * node.size, _MOST_IN_ALL))
    if terms is None or not len(ranks := terms.ranks()):
        return None
    if ranks.max() >= _MOST_TERMS:
        raise NotGenerated(f"it has a {name} of over {_MOST_TERMS} terms")
    products = []
    for chosen in (ranks == rank for rank in range(ranks.max() + 1)):
        cells = np.full((len(terms.factors), node.size), ZERO)
        for row, operand, elements in zip(cells, operands, terms.factors, strict=False):
            row[terms.rows[chosen]] = operand.cells[elements[chosen]]
        products.append(reduce(Scalar.__mul__, map(body.load, cells)))
    if name in ("amax", "amin"):
        sign = 1 if name == "amax" else -1
        return sign * reduce(maximum, (sign * product for product in products))
    total = reduce(Scalar.__mul__ if name == "prod" else Scalar.__add__, products)
    if len(operands) > 2:
        channels = len(operands[2].cells)
        shape = node.step.arguments[0].shape
        sites = node.size // (shape[0] * channels)
        total += body.load(np.tile(operands[2].cells.repeat(sites), shape[0]))
    return total if terms.scale == 1 else total * body.number(terms.scale)


def has_rule(node: Node) -> bool:
    """Return whether the node's operation is likely to be generated, from its name alone."""
    if not node.operands:
        return True
    name = operations.label(node.step.function)
    if node.patterns is None:
        return name in RULES or name in LOGICAL or name == "cast"
    return name in ("sum", "mean", "sum_into", "matrix_product", "convolution", *_REDUCTIONS)
