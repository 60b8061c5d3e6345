"""The part of a tape between two cuts, as a tape of its own."""

import heapq

import numpy as np

from torch_mfn.tracing.tape import CONSTANT, Operand, Tape

# What a mixing operation reads in place of a scalar that none of its wanted results depend on.
_UNUSED = 1.0


def between(tape: Tape, start: np.ndarray, end: np.ndarray) -> Tape:
    """Return the tape from the scalars with the ids `start` to those with the ids `end`."""
    first, last = tape.operand(start), tape.operand(end)
    # For each node of the old tape, the id on the new one of each of its scalars that is there.
    places = np.full(first.starts[-1], CONSTANT)
    places[first.index] = np.arange(tape.n)
    tables = dict(zip(first.sources, np.split(places, first.starts[1:]), strict=False))
    wanted = _wanted(tape, last, tables)
    part = Tape(tape.n, tape.nodes[max(wanted, default=0)].line, tape.pool)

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
            table(k)[mask] = part.append(node._replace(size=int(mask.sum()), operands=operands))
        else:
            ids = part.append(node._replace(operands=tuple(map(moved, node.operands))))
            np.copyto(table(k), ids, where=mask)
    part.output = moved(last)
    return part


def _wanted(tape: Tape, last: Operand, given: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """A mask for each node, of the scalars that must be computed to get from `given` to `last`."""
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
