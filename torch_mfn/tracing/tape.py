"""A program as a list of nodes, each a flat vector of scalars that one operation computes.

A scalar's id is its node and its offset there, in one integer. Operations that only move data
make no node: they show in the `Operand` that says which scalars a later node reads.
"""

import copy
from collections.abc import Iterator, Sequence
from enum import Enum
from itertools import accumulate
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array

# The id of a number that is the same in every run.
CONSTANT = -1
# Stand for the context among the leaves, and for the dtype of x among the arguments.
# The last name is the one in pickles of the first release.
Marker = Enum("Marker", {"CONTEXT": 1, "INPUT_DTYPE": 2, "OWN_DTYPE": 2})
CONTEXT = Marker.CONTEXT
INPUT_DTYPE = Marker.INPUT_DTYPE
# The id of a number holds its node above this many bits, and its place in that node below.
_SHIFT = 32


def ids_of(node: Any, offsets: np.ndarray) -> np.ndarray:
    """Return the ids of a node's scalars at these offsets."""
    return (node << _SHIFT) + offsets.astype(np.int64, copy=False)


def nodes_in(ids: np.ndarray) -> list[int]:
    """Return the nodes that these ids belong to, in order, with -1 for the constants."""
    nodes = ids >> _SHIFT
    return sorted({*nodes[:1].tolist(), *nodes[1:][nodes[1:] != nodes[:-1]].tolist()})


def split_ids(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the node of each id, and its offset there."""
    return ids >> _SHIFT, ids & (2**_SHIFT - 1)


class ArrayPool:
    """Keeps one array of each content, so that loops take no memory and `is` compares them."""

    def __init__(self) -> None:
        self.known: dict[Any, list[np.ndarray]] = {}

    def intern(self, array: np.ndarray) -> np.ndarray:
        sample = array.reshape(-1)[:: array.size // 61 + 1]
        alike = self.known.setdefault((array.shape, array.dtype, sample.tobytes()), [])
        for other in alike[:-9:-1]:
            if np.array_equal(other, array):
                return other
        alike.append(array.copy())
        return alike[-1]


class Operand(NamedTuple):
    """A vector that a node reads, as a selection from earlier nodes and from constants.

    Its value is `concatenate([*sources, constants])[index]`.

    Attributes:
        sources: The earlier nodes.
        starts: Where each begins in that concatenation, and then where the constants do.
    """

    sources: tuple[int, ...]
    starts: tuple[int, ...]
    index: np.ndarray  # type: ignore[assignment]
    constants: np.ndarray | None

    @property
    def is_whole(self) -> bool:
        """Whether it is just one node, in that node's own order."""
        alone = len(self.sources) == 1 and self.starts[1] == len(self.index)
        return alone and np.array_equal(self.index, np.arange(len(self.index)))

    def reads(self, chosen: Any = slice(None)) -> Iterator[tuple[int, np.ndarray]]:
        """Return each source with the offsets that the chosen elements take from it."""
        index = self.index[chosen]
        if len(self.sources) == 1 and self.constants is None:
            if len(index):
                yield self.sources[0], index
            return
        index = np.sort(index, kind="stable")
        parts = np.split(index, np.searchsorted(index, self.starts[1:]))
        for source, start, part in zip(self.sources, self.starts, parts, strict=False):
            if len(part):
                yield source, part - start

    def translated(self, tables: Sequence[np.ndarray], constant: int) -> np.ndarray:
        """Return each element's entry in a table for each source, or `constant`."""
        spare = np.full(0 if self.constants is None else len(self.constants), constant)
        return np.concatenate([*tables, spare])[self.index]

    def values(self, spare: float) -> np.ndarray:
        """Return each element's constant, or `spare` if it has none."""
        if self.constants is None:
            return np.broadcast_to(spare, self.index.shape)
        places = self.index - self.starts[-1]
        return np.where(
            places >= 0, self.constants[places.clip(0)], self.constants.dtype.type(spare)
        )


class Slot(NamedTuple):
    """Stands for an operand among an operation's arguments. An elementwise one gets it flat."""

    operand: int
    shape: tuple[int, ...] | None = None


class Operation(NamedTuple):
    """The function of a node, and its arguments, in which a `Slot` stands for an operand."""

    function: Any
    arguments: tuple[Any, ...] = ()
    keywords: tuple[tuple[str, Any], ...] = ()

    def __reduce__(self) -> Any:
        """Torch's operators cannot be pickled, but their names can."""
        is_operator = hasattr(self.function, "overloadpacket")
        return _operation, (str(self.function) if is_operator else self.function, *self[1:])


def _operation(function: Any, *rest: Any) -> Operation:
    return Operation(
        attrgetter(function)(torch.ops) if isinstance(function, str) else function, *rest
    )


class Node(NamedTuple):
    """A flat vector of scalars that one operation computes.

    Attributes:
        active: Whether it depends on x.
        line: Where the user's program makes it.
        step: Its `Operation`. A node with no operands is x, or has the context or a weight here.
        patterns: For each operand, a matrix that says which of its elements each scalar depends
            on, or None for all of them. An elementwise node has no patterns at all.
    """

    size: int
    active: bool
    line: str
    step: Any = None
    operands: tuple[Operand, ...] = ()
    patterns: tuple[csr_array | None, ...] | None = None

    def reads(self, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Return the scalars that those in the mask `wanted` depend on."""
        for i, operand in enumerate(self.operands):
            if self.patterns is None:
                yield from operand.reads(slice(None) if wanted.all() else wanted)
            elif (pattern := self.patterns[i]) is None:
                yield from operand.reads()
            else:
                yield from operand.reads(pattern.T @ wanted)


class Tape:
    """The nodes of a program, in the order that it computes them. Node 0 is the input.

    Attributes:
        output: The operand that the program returns, which is set last.
    """

    output: Operand

    def __init__(self, n: int, line: str, pool: ArrayPool) -> None:
        self.n = n
        self.pool = pool
        self.nodes = [Node(n, True, line)]

    def append(self, node: Node) -> int:
        """Add a node, and return its number."""
        self.nodes.append(node)
        return len(self.nodes) - 1

    def returning(self, output: Operand) -> "Tape":
        """Return a tape with the same nodes and another output."""
        other = copy.copy(self)
        other.output = output
        return other

    def is_opaque(self, node: Node) -> bool:
        """Return whether each scalar of the node may depend on all of an active operand."""
        pairs = zip(node.operands, node.patterns or (), strict=False)
        return any(pattern is None and self.is_active(operand) for operand, pattern in pairs)

    def operand(self, ids: np.ndarray, values: Any = None) -> Operand:
        """Return the operand that reads these ids. `values()` gives those of the constants."""
        found = nodes_in(ids)
        sources = tuple(node for node in found if node >= 0)
        starts = (0, *accumulate(self.nodes[node].size for node in sources))
        if len(found) == 1:
            index = ids - (found[0] << _SHIFT)
        else:
            place = np.searchsorted(np.array(sources, np.int64), ids >> _SHIFT)
            index = np.array(starts)[place] + (ids & (2**_SHIFT - 1))
        constants = None
        if len(sources) < len(found):
            fixed = ids < 0
            constants = values()[fixed]
            if (constants == constants[0]).all() and not sources:
                constants = constants[:1]
            index[fixed] = starts[-1] + np.arange(len(constants))
            constants = self.pool.intern(constants)
        return Operand(sources, starts, self.pool.intern(index), constants)

    def ids(self, operand: Operand) -> np.ndarray:
        tables = [ids_of(node, np.arange(self.nodes[node].size)) for node in operand.sources]
        return operand.translated(tables, CONSTANT)

    def nodes_of(self, ids: np.ndarray) -> list[Node]:
        return [self.nodes[k] for k in ids >> _SHIFT]

    def is_active(self, operand: Operand) -> bool:
        return any(self.nodes[node].active for node in operand.sources)

    def topology(self) -> tuple[Any, ...]:
        """Return a key that is equal for tapes with one DAG, whatever they compute."""

        def wiring(operand: Operand) -> Any:
            return operand.sources, id(operand.index)

        nodes = (
            (n.size, n.active, *map(wiring, n.operands), n.patterns and tuple(map(id, n.patterns)))
            for n in self.nodes
        )
        return *nodes, wiring(self.output)

    def identity(self) -> tuple[Any, ...]:
        """Return a key that is equal for tapes that compute the same."""
        steps = (id(node.step) for node in self.nodes)
        operands = [operand for node in self.nodes for operand in node.operands] + [self.output]
        return self.topology(), *steps, *(id(operand.constants) for operand in operands)


class ValueNumbers:
    """Numbers the nodes of a tape, so that two get one number if they compute the same vector."""

    def __init__(self, tape: Tape) -> None:
        self.nodes = tape.nodes
        self.numbers = list[int]()
        self.known = dict[Any, int]()

    def __getitem__(self, k: int) -> int:
        for node in self.nodes[len(self.numbers) : k + 1]:
            reads = (
                (*map(self.numbers.__getitem__, o.sources), id(o.index), id(o.constants))
                for o in node.operands
            )
            self.numbers.append(self.known.setdefault((id(node.step), *reads), len(self.numbers)))
        return self.numbers[k]
