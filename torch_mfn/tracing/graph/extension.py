"""More unknowns and equations for a tape whose Jacobian is full, so that theirs is sparse.

The result of a linear solve becomes unknowns, whose equations are A z - b. A long sum becomes its
partial sums, and a scalar that many read becomes a chain of copies. That is Grcar's matrix
stretching (1990), which turns a band with a few full rows and columns into a longer band. The
Jacobian of the tape is a Schur complement of the extended one.
"""

from typing import NamedTuple

import numpy as np

from torch_mfn.sparsity.matrices import of_entries
from torch_mfn.tracing import sums
from torch_mfn.tracing.recording.operations import aten, label, sum_into
from torch_mfn.tracing.recording.outside_calls import Inversion
from torch_mfn.tracing.recording.solves import SparseSolve
from torch_mfn.tracing.tape import CONSTANT, Node, Operand, Operation, Slot, Tape, ids_of, split_ids

# A sum of more terms is stretched, as is a scalar with more readers.
_MANY = 32
# All that is stretched may add up to so many times n unknowns.
_MOST_STRETCH = 16
_PRODUCT, _DIFFERENCE = (
    Operation(f, (Slot(0), Slot(1))) for f in (aten.mul.Tensor, aten.sub.Tensor)
)


class Extension(NamedTuple):
    """The two tapes of an extended system.

    Attributes:
        values: Maps x to F(x) and then the new unknowns.
        equations: Maps x and the new unknowns to F and then the new equations.
        is_solve: Whether the new unknowns are those of one solve, and F is just those.
    """

    values: Tape
    equations: Tape
    is_solve: bool


class _Vector(NamedTuple):
    """Scalars by their ids on the new tape and on the old, with the values of any constants."""

    ids: np.ndarray
    old: np.ndarray
    values: np.ndarray

    def take(self, index: np.ndarray) -> "_Vector":
        return _Vector(*(part[index] for part in self))


class _TooLarge(Exception):
    pass


def extend(tape: Tape) -> Extension | None:
    """Return the extended system, or None if the tape has no use for one or it would not help."""
    if not any(_is_full(tape, node) for node in tape.nodes if node.active):
        return None
    try:
        return _Extender(tape).extension()
    except _TooLarge:
        return None


def inverted_in(tape: Tape) -> Node | None:
    """Return the last node, if it solves for the side x, and the tape does nothing else with x."""
    *others, node = (node for node in tape.nodes if node.active)
    function = node.step.function if len(others) == 1 else None
    if not isinstance(function, SparseSolve | Inversion) or node.size != tape.n:
        return None
    side = node.operands[isinstance(function, SparseSolve)]
    if isinstance(function, SparseSolve):
        known = node.operands[:1]
    else:
        known = node.operands[-1:] if function.shapes[2] else ()
    is_plain = side.sources == (0,) and side.is_whole and tape.output.is_whole
    return node if is_plain and not any(map(tape.is_active, known)) else None


def _is_wide(node: Node) -> bool:
    patterns = [pattern for pattern in node.patterns or () if pattern is not None and pattern.nnz]
    return any(max(np.diff(p.indptr).max(), np.bincount(p.indices).max()) > _MANY for p in patterns)


def _is_full(tape: Tape, node: Node) -> bool:
    reads = (o.index[o.index < o.starts[-1]] for o in node.operands if tape.is_active(o))
    is_shared = any(np.bincount(index, minlength=1).max() > _MANY for index in reads)
    return is_shared or tape.is_opaque(node) or _is_wide(node)


def _constants(values: np.ndarray) -> _Vector:
    ids = np.full(len(values), CONSTANT)
    return _Vector(ids, ids, values)


class _Extender:
    """Lists the nodes of the new tape, which can be made only when its n is known."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self.size = tape.n
        self.room = _MOST_STRETCH * tape.n
        self.nodes: list[tuple[Node, list[_Vector]]] = []
        self.active = [True]
        self.tables = [np.arange(tape.n)]
        self.sources = list[np.ndarray]()
        self.equations = list[np.ndarray]()
        self.copies: dict[tuple[int, int], np.ndarray] = {}
        for k, node in enumerate(tape.nodes[1:], 1):
            self.line = node.line
            self.tables.append(self._converted(node, ids_of(k, np.arange(node.size))))

    def _vector(self, operand: Operand) -> _Vector:
        ids = operand.translated([self.tables[k] for k in operand.sources], CONSTANT)
        return _Vector(ids, self.tape.ids(operand), operand.values(0))

    def _is_active(self, ids: np.ndarray) -> np.ndarray:
        return np.array([*self.active, False])[split_ids(ids)[0]]

    def _append(self, node: Node, operands: list[_Vector]) -> _Vector:
        self.active.append(any(self._is_active(operand.ids).any() for operand in operands))
        self.nodes.append((node._replace(active=self.active[-1]), operands))
        return _constants(np.zeros(node.size))._replace(
            ids=ids_of(len(self.nodes), np.arange(node.size))
        )

    def _elementwise(self, step: Operation, *operands: _Vector) -> _Vector:
        return self._append(Node(len(operands[0].ids), True, self.line, step), list(operands))

    def _sum(self, terms: _Vector, rows: np.ndarray, size: int) -> _Vector:
        step = Operation(sum_into, (Slot(0), Slot(1, (len(rows),)), size))
        pattern = of_entries(rows, np.arange(len(rows)), (size, len(rows)))
        node = Node(size, True, self.line, step, patterns=(pattern, None))
        return self._append(node, [terms, _constants(rows)])

    def _unknowns(self, old: np.ndarray) -> _Vector:
        """Return new unknowns that have the values of these old scalars."""
        self.sources.append(old)
        self.size = self.size + len(old)
        self.room = self.room - len(old)
        if self.room < 0:
            raise _TooLarge
        return _Vector(np.arange(self.size - len(old), self.size), old, np.zeros(len(old)))

    def _stretched(self, vector: _Vector) -> _Vector:
        """Give each reader of a scalar that has many a copy of its own."""
        ids = vector.ids.copy()
        shared, counts = np.unique(ids[self._is_active(ids)], return_counts=True)
        for scalar in shared[counts > _MANY].tolist():
            readers = np.flatnonzero(vector.ids == scalar)
            key = (scalar, len(readers))
            if key not in self.copies:
                copies = self._unknowns(vector.old[readers])
                before = copies._replace(ids=np.append(scalar, copies.ids[:-1]))
                self.equations.append(self._elementwise(_DIFFERENCE, copies, before).ids)
                self.copies[key] = copies.ids
            ids[readers] = self.copies[key]
        return vector._replace(ids=ids)

    def _converted(self, node: Node, old: np.ndarray) -> np.ndarray:
        """Add what computes a node, and return the new ids of its scalars."""
        operands = [self._vector(operand) for operand in node.operands]
        if node.active and isinstance(solve := node.step.function, SparseSolve):
            self.room += node.size
            z, entries, side = self._unknowns(old), *map(self._stretched, operands)
            terms = self._elementwise(_PRODUCT, entries, z.take(solve.columns))
            image = self._sum(terms, solve.rows, node.size)
            self.equations.append(self._elementwise(_DIFFERENCE, image, side).ids)
            return z.ids
        if node.active and _is_wide(node) and label(node.step.function) != "convolution":
            found = sums.terms_of(node, _MOST_STRETCH * self.tape.n)
            if found is None:
                raise _TooLarge
            return self._long_sum(found, operands, old)
        if self.tape.is_opaque(node):
            raise _TooLarge
        return self._append(node, [*map(self._stretched, operands)]).ids

    def _long_sum(self, found: sums.Terms, operands: list[_Vector], old: np.ndarray) -> np.ndarray:
        pairs = zip(operands, found.factors, strict=False)
        terms, *others = (self._stretched(vector.take(index)) for vector, index in pairs)
        if found.scale != 1:
            others.append(_constants(np.full(len(terms.ids), found.scale)))
        for other in others:
            terms = self._elementwise(_PRODUCT, terms, other)
        rows = found.rows
        is_long = np.bincount(rows, minlength=len(old))[rows] > _MANY
        ids = np.full(len(old), CONSTANT)
        if not is_long.all():
            ids = self._sum(terms.take(~is_long), rows[~is_long], len(old)).ids
        if is_long.any():
            terms = terms.take(is_long)
            rows = rows[is_long]
            is_last = np.diff(rows, append=-1) != 0
            is_first = np.diff(rows, prepend=-1) != 0
            # The equations are linear in the partial sums, so only the last needs its value.
            partial = self._unknowns(np.where(is_last, old[rows], CONSTANT))
            before = partial._replace(ids=np.where(is_first, CONSTANT, partial.ids - 1))
            change = self._elementwise(_DIFFERENCE, partial, before)
            self.equations.append(self._elementwise(_DIFFERENCE, change, terms).ids)
            ids[rows[is_last]] = partial.ids[is_last]
        return ids

    def extension(self) -> Extension | None:
        if not self.equations:
            return None
        tape = self.tape
        result = self._vector(self.tape.output)
        new = Tape(self.size, tape.nodes[0].line, tape.pool)
        for node, operands in self.nodes:
            made = (new.operand(v.ids, lambda v=v: np.array(v.values)) for v in operands)
            new.append(node._replace(operands=tuple(made)))
        new.output = new.operand(np.concatenate([result.ids, *self.equations]))
        ids = np.concatenate([result.old, *self.sources])
        values = tape.returning(tape.operand(ids, lambda: np.zeros(len(ids))))
        is_solve = len(self.sources) == 1 and np.array_equal(result.old, self.sources[0])
        return Extension(values, new, is_solve)
