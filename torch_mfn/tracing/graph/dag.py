"""The directed acyclic graph (DAG) of a tape's scalars, and the pattern of its Jacobian."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from torch_mfn.sparsity.matrices import identity, of_entries
from torch_mfn.tracing.recording.dependence import MOST_ENTRIES
from torch_mfn.tracing.tape import Node, Operand, Tape, ids_of

# A pattern with over this fraction of all entries is taken to be full.
_FULL_FRACTION = 0.6
# One with at most so many entries is kept as it is.
_SMALL = 2**16


class Dag(NamedTuple):
    """A graph with a vertex for each scalar, of which the first are the inputs.

    Attributes:
        edges: Entry `[j, i]` labels the edge from vertex i to vertex j.
        levels: The length of the longest path to each vertex.
        outputs: The vertices that the program returns.
        ids: The scalar on the tape that each vertex stands for.
    """

    edges: csr_array
    levels: np.ndarray
    outputs: np.ndarray
    ids: np.ndarray


def size_of(tape: Tape) -> int:
    """Return a bound on the number of edges, without building the graph."""

    def edges(node: Node, i: int) -> int:
        if node.patterns is None:
            return node.size
        pattern = node.patterns[i]
        return node.size * len(node.operands[i].index) if pattern is None else pattern.nnz

    return sum(
        edges(node, i)
        for node in tape.nodes
        for i, operand in enumerate(node.operands)
        if node.active and (node.patterns is None or tape.is_active(operand))
    )


def dag_of(tape: Tape) -> Dag:
    """Return the graph of the scalars that the outputs need, with every edge labelled True."""
    sizes = [node.size * node.active for node in tape.nodes]
    starts = np.cumsum([0, *sizes])
    levels = np.zeros(starts[-1], np.int64)

    def vertices(operand: Operand) -> np.ndarray:
        tables = [
            np.arange(starts[k], starts[k + 1]) if sizes[k] else np.full(tape.nodes[k].size, -1)
            for k in operand.sources
        ]
        return operand.translated(tables, -1)

    found = [(starts[:0], starts[:0])]
    for k, node in enumerate(tape.nodes):
        for i, operand in enumerate(node.operands):
            if tape.is_active(operand) and node.active:
                pattern = identity(node.size) if node.patterns is None else node.patterns[i]
                shape = node.size, len(operand.index)
                rows, columns = (np.ones(shape) if pattern is None else pattern).nonzero()
                tails = vertices(operand)[columns]
                found.append((starts[k] + rows[tails >= 0], tails[tails >= 0]))
                np.maximum.at(levels, found[-1][0], levels[found[-1][1]] + 1)
    heads, tails = map(np.concatenate, zip(*found, strict=True))
    outputs = vertices(tape.output)
    needed = np.arange(len(levels)) < tape.n
    needed[outputs] = True
    for node_heads, node_tails in reversed(found):
        needed[node_tails[needed[node_heads]]] = True
    kept = needed.nonzero()[0]
    edges = of_entries(heads, tails, (len(levels),) * 2)[kept][:, kept]
    ids = np.concatenate([ids_of(k, np.arange(size)) for k, size in enumerate(sizes)])
    return Dag(edges, levels[kept], np.searchsorted(kept, outputs), ids[kept])


def multiply(later: csr_array | None, earlier: csr_array | None) -> csr_array | None:
    """Return the pattern of a product of two patterns, where None stands for a full one."""
    if later is None or earlier is None or terms_in(later, earlier) > 8 * MOST_ENTRIES:
        return None
    product = later @ earlier
    n = earlier.shape[1]
    crowded = product.nnz > max(_SMALL, _FULL_FRACTION * n * max(n, product.shape[0]))
    return None if crowded or product.nnz > MOST_ENTRIES else product


def terms_in(later: csr_array, earlier: csr_array) -> int:
    """Return the multiply-adds of a sparse product."""
    return int(np.diff(earlier.indptr)[later.indices].sum(dtype=np.int64))


class _Full(Exception):
    pass


def pattern_of(tape: Tape) -> csr_array | None:
    """Return the pattern of the Jacobian, or None if it is full, by forward propagation."""
    rows = {0: identity(tape.n)}
    last_use = {s: k for k, node in enumerate(tape.nodes) for o in node.operands for s in o.sources}
    last_use |= dict.fromkeys(tape.output.sources, len(tape.nodes))

    def gathered(operand: Operand) -> csr_array:
        sizes = [
            *np.diff(operand.starts),
            0 if operand.constants is None else len(operand.constants),
        ]
        parts = [
            rows[source] if source in rows else csr_array((size, tape.n), dtype=bool)
            for source, size in zip([*operand.sources, -1], sizes, strict=True)
            if size
        ]
        stacked = parts[0] if len(parts) == 1 else csr_array(scipy.sparse.vstack(parts, "csr"))
        if np.diff(stacked.indptr)[operand.index].sum(dtype=np.int64) > MOST_ENTRIES:
            raise _Full
        return stacked[operand.index]

    def of_node(node: Node) -> csr_array:
        total = csr_array((node.size, tape.n), dtype=bool)
        for i, operand in enumerate(node.operands):
            if tape.is_active(operand):
                part = gathered(operand)
                part = part if node.patterns is None else multiply(node.patterns[i], part)
                if part is None:
                    raise _Full
                total = total + part if total.nnz else part
        if total.nnz > max(_SMALL, _FULL_FRACTION * tape.n * max(tape.n, node.size)):
            raise _Full
        return total

    try:
        for k, node in enumerate(tape.nodes):
            if tape.is_opaque(node):
                return None
            if k and node.active:
                rows[k] = of_node(node)
                for source in {s for o in node.operands for s in o.sources if last_use[s] == k}:
                    rows.pop(source, None)
        return gathered(tape.output)
    except _Full:
        return None
