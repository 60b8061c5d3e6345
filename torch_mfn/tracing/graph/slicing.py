"""The part of a tape between two cuts, as a tape of its own."""

import heapq
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from torch_mfn.tracing.tape import CONSTANT, Operand, Tape, ValueNumbers, ids_of

# What a mixing operation reads in place of a scalar that none of its wanted results depend on.
_UNUSED = 1.0


def pieces(tape: Tape, cuts: list[np.ndarray]) -> Iterator[Tape]:
    """Yield the tape from each cut to the next. Turns of a loop that are alike share one."""
    known = dict[Any, Tape]()
    numbers = ValueNumbers(tape)
    for (start, first), (end, last) in pairwise((cut, tape.operand(cut)) for cut in cuts):
        key = _description(tape, first, last, numbers)
        if key is None:
            yield between(tape, start, end)
        else:
            yield known[key] if key in known else known.setdefault(key, between(tape, start, end))


def _description(tape: Tape, first: Operand, last: Operand, numbers: ValueNumbers) -> Any:
    """Return a key that is equal for stretches of nodes that are a shift of one another.

    It is None if the piece might reach back past its first cut.
    """
    begin = first.sources[-1]
    places = {node: -1 - i for i, node in enumerate(first.sources)}
    nodes = [node for node in tape.nodes[begin + 1 : last.sources[-1] + 1] if node.active]
    found: list[Any] = [
        first.starts,
        id(first.index),
        *((id(n.step), n.size, n.line) for n in nodes),
    ]
    found += [id(pattern) for node in nodes for pattern in node.patterns or ()]
    for operand in [*(operand for node in nodes for operand in node.operands), last]:
        found += id(operand.index), id(operand.constants)
        for k in operand.sources:
            if not tape.nodes[k].active:
                found.append((numbers[k],))
            elif k > begin:
                found.append(k - begin)
            elif k in places and _is_given(first, k, operand):
                found.append(places[k])
            else:
                return None
    return tuple(found)


def _is_given(first: Operand, node: int, operand: Operand) -> bool:
    """Return whether the cut holds all that an operand reads of a node."""
    if first.starts[-1] == len(first.index):
        return True
    given, read = (dict(each.reads()).get(node, first.index[:0]) for each in (first, operand))
    return bool(np.isin(read, given).all())


def between(tape: Tape, start: np.ndarray, end: np.ndarray) -> Tape:
    """Return the tape from the scalars with the ids `start` to those with the ids `end`."""
    first = tape.operand(start)
    last = tape.operand(end)
    # For each node of the old tape, the id on the new one of each of its scalars that is there.
    places = np.full(first.starts[-1], CONSTANT)
    places[first.index] = np.arange(len(start))
    tables = dict(zip(first.sources, np.split(places, first.starts[1:]), strict=False))
    wanted = _wanted(tape, last, tables)
    part = Tape(len(start), tape.nodes[max(wanted, default=0)].line, tape.pool)

    def table(node: int) -> np.ndarray:
        if node not in tables:
            tables[node] = np.full(tape.nodes[node].size, CONSTANT)
        return tables[node]

    def moved(operand: Operand, chosen: np.ndarray | slice = slice(None)) -> Operand:
        ids = operand.translated([table(node) for node in operand.sources], CONSTANT)
        return part.operand(ids[chosen], lambda: operand.values(_UNUSED)[chosen])

    for k, mask in sorted(wanted.items()):
        node = tape.nodes[k]
        if node.operands and node.patterns is None and not mask.all():
            operands = tuple(moved(operand, mask) for operand in node.operands)
            new = part.append(node._replace(size=int(mask.sum()), operands=operands))
            table(k)[mask] = ids_of(new, np.arange(mask.sum()))
        else:
            new = part.append(node._replace(operands=tuple(map(moved, node.operands))))
            np.copyto(table(k), ids_of(new, np.arange(node.size)), where=mask)
    part.output = moved(last)
    return part


def _wanted(tape: Tape, last: Operand, given: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Return for each node a mask of the scalars that are needed to get from `given` to `last`."""
    masks: dict[int, np.ndarray] = {}
    pending: list[int] = []
    reads = last.reads()
    while True:
        for node, offsets in reads:
            offsets = offsets[given[node][offsets] == CONSTANT] if node in given else offsets
            if len(offsets) and node not in masks:
                masks[node] = np.zeros(tape.nodes[node].size, bool)
                heapq.heappush(pending, -node)
            if len(offsets):
                masks[node][offsets] = True
        if not pending:
            assert 0 not in masks, "The first cut does not separate the second from x."
            return masks
        node = -heapq.heappop(pending)
        reads = tape.nodes[node].reads(masks[node])
