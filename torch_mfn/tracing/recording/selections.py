"""Indices that depend on the values: selection by a mask, and lookups in a table.

A trace cannot hold a vector whose length depends on x. So `x[mask]` keeps all its elements, and
each scalar that is computed from one of them is guarded by that element of the mask. Assignment
under the same mask lifts the guard. Any other use of a guarded scalar is refused.
"""

from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_mfn.sparsity.matrices import identity, of_entries
from torch_mfn.tracing.errors import TraceError, current_line, trace_error
from torch_mfn.tracing.tape import Operand, ValueNumbers, ids_of, split_ids

from .dependence import check_entries
from .operations import OnBatches
from .recording import Recording

_UNGUARDED = -1


def _misused(line: str) -> TraceError:
    return trace_error(
        line,
        "The length of this selection depends on the values of x, through the indices of a mask. "
        "It may only be changed row by row and assigned under the same mask. Use torch.where.",
    )


class Lookup(OnBatches):
    """Maps a flat table and flat places in it to the numbers there."""

    __name__ = "lookup"

    def __call__(self, *operands: Tensor) -> Tensor:
        count = max(map(len, operands))
        return operands[0].expand(count, -1).gather(1, operands[1].expand(count, -1))


_LOOKUP = Lookup()


def _reachable(starts: np.ndarray, stride: int, length: int, size: int) -> csr_array:
    check_entries(len(starts) * length)
    columns = (starts[:, None] + stride * np.arange(length)).reshape(-1)
    return of_entries(np.arange(len(starts)).repeat(length), columns, (len(starts), size))


class Selections:
    """The rules for operations whose indices are traced. Each returns None if it does not apply.

    Attributes:
        guards: For each node with any, the element of a mask that guards each scalar.
    """

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.builder = recording.builder
        self.tape = recording.builder.tape
        self.guards = dict[int, np.ndarray]()
        self.numbers = ValueNumbers(self.tape)
        self.seen = 0
        self.rules = {
            "index": self._index,
            "index_put": self._assign,
            "masked_select": lambda x, mask: self._index(x, [mask.expand(x.shape)]),
            "index_select": lambda x, dim, index: self._pick(x, dim % x.ndim, index.reshape(-1)),
            "embedding": lambda table, index, *_: self._pick(table, 0, index),
            "take": lambda x, index: self._pick(x.flatten(), 0, index),
            "gather": self._gather,
        }

    def _index(self, x: Tensor, indices: list[Tensor | None]) -> Tensor | None:
        (axis, index), *others = ((k, i) for k, i in enumerate(indices) if i is not None)
        if any(i.dtype == torch.bool for _, i in others):
            return None
        if index.dtype != torch.bool:
            for place, (k, other) in enumerate(others, axis + 1):
                if k != place:
                    return None
                length = x.shape[axis + 1]
                index = index * length + torch.where(other < 0, other + length, other)
                x = x.flatten(axis, axis + 1)
            return self._pick(x, axis, index)
        if others:
            return None
        mask = self._spread(index, axis, x)
        # No derivative passes back through the elements that are left out, even if it is NaN.
        selected = torch.where(mask, x, 1)
        self.follow()
        self.guards[len(self.tape.nodes) - 1] = self._elements(mask)
        return selected.flatten(axis, axis + index.ndim - 1)

    def _assign(self, x: Tensor, indices: list[Any], value: Tensor, add: bool = False) -> Any:
        (axis, index), *others = ((k, i) for k, i in enumerate(indices) if i is not None)
        if others or index.dtype != torch.bool:
            return None
        mask = self._spread(index, axis, x)
        shape = x.flatten(axis, axis + index.ndim - 1).shape
        rows = value.shape[axis - len(shape)] if value.ndim >= len(shape) - axis else 1
        if rows not in (1, shape[axis]):
            raise _misused(current_line())
        value = value.to(x.dtype).expand(shape).reshape(x.shape)
        elements = self._elements(mask)
        with self.recording.paused():
            guards = self._of(self.builder.operand(value))
        if ((guards != elements) & ((guards != _UNGUARDED) | (rows > 1))).any():
            raise _misused(current_line())
        value = x + value if add else value
        self.follow()
        result = torch.where(mask, value, x)
        self.seen = len(self.tape.nodes)
        return result

    def _spread(self, mask: Tensor, axis: int, x: Tensor) -> Tensor:
        """Return a mask in the shape of x, whose other axes it selects whole."""
        self.follow()
        with self.recording.paused():
            if any((self._of(self.builder.operand(t)) != _UNGUARDED).any() for t in (mask, x)):
                raise _misused(current_line())
        return mask.reshape(*mask.shape, *[1] * (x.ndim - axis - mask.ndim)).expand(x.shape)

    def _elements(self, mask: Tensor) -> np.ndarray:
        """Return a number for each element, which is the same if the mask is computed again."""
        nodes, offsets = split_ids(self.builder.shadows.read(mask).reshape(-1))
        numbers = np.array([0, *(self.numbers[k] for k in range(nodes.max() + 1))])
        return ids_of(numbers[nodes + 1], offsets)

    def _of(self, operand: Operand) -> np.ndarray:
        self.follow()
        sizes = zip(operand.sources, np.diff(operand.starts), strict=True)
        tables = [self.guards.get(k, np.full(size, _UNGUARDED)) for k, size in sizes]
        return operand.translated(tables, _UNGUARDED)

    def follow(self) -> None:
        """Pass the guards on to the nodes that are new, and refuse one that mixes two."""
        first = self.seen
        self.seen = len(self.tape.nodes)
        for k, node in enumerate(self.tape.nodes[first:] if self.guards else (), first):
            rows = []
            guards = []
            for i, operand in enumerate(node.operands):
                if any(source in self.guards for source in operand.sources):
                    pattern = node.patterns[i] if node.patterns else identity(node.size)
                    if pattern is None:
                        raise _misused(node.line)
                    found = pattern.nonzero()
                    rows.append(found[0])
                    guards.append(self._of(operand)[found[1]])
            if rows:
                places = np.concatenate(rows)
                each = np.concatenate(guards)
                self.guards[k] = own = np.full(node.size, _UNGUARDED)
                np.maximum.at(own, places, each)
                if ((each != own[places]) & (each != _UNGUARDED)).any():
                    raise _misused(node.line)

    def check_output(self, output: Operand, line: str) -> None:
        """Refuse a result that holds a selection."""
        if (self._of(output) != _UNGUARDED).any():
            raise _misused(self.tape.nodes[output.sources[-1]].line or line)

    def _pick(self, x: Tensor, axis: int, index: Tensor) -> Tensor:
        """Return `x` indexed along one axis."""
        starts = torch.arange(x.numel(), device=x.device).view(x.shape).select(axis, 0)
        starts = starts.view(*x.shape[:axis], *[1] * index.ndim, *x.shape[axis + 1 :])
        return self._lookup(x, axis, starts, index.view(*index.shape, *[1] * (x.ndim - axis - 1)))

    def _gather(self, x: Tensor, axis: int, index: Tensor, **_: Any) -> Tensor:
        places = torch.arange(x.numel(), device=x.device).view(x.shape)
        return self._lookup(x, axis % x.ndim, places.gather(axis, torch.zeros_like(index)), index)

    def _lookup(self, x: Tensor, axis: int, starts: Tensor, index: Tensor) -> Tensor:
        """An index out of range, which the program would refuse, gives NaN."""
        length = x.shape[axis]
        stride = x.shape[axis + 1 :].numel()
        index = index.long()
        index = torch.where(index < 0, index + length, index)
        inside = index.clamp(0, length - 1)
        places = starts + stride * inside
        with self.recording.paused():
            firsts = starts.expand(places.shape).reshape(-1).numpy(force=True)
        makers = {0: (_reachable, firsts, stride, length, x.numel()), 1: (identity, len(firsts))}
        found = self.recording.on_batches(_LOOKUP, x, places, makers=makers).view(places.shape)
        return torch.where(inside == index, found, torch.nan) if x.is_floating_point() else found
