"""The places of a layer's numbers in its workspace, and loops that read and write those places."""

import numpy as np

from torch_mfn.kernels.loops import Loop

from .expressions import Body, NotGenerated, Scalar

# Until the size of each region is known, an address holds its region above this many bits.
_SHIFT = 40
X, VALUE, SIDE, STORED, CONTEXT, CONSTANTS, WEIGHTS, TEMPORARY = range(8)
# Stands for a cell that holds 0.
ZERO = -1
# Stands for one that holds 1.
ONE = -2
# Stands for one that nothing reads.
DISCARDED = -3
# Beyond so many instructions in a loop, compiling would take longer than most solves.
_MOST_INSTRUCTIONS = 4000
# The same for all the loops of a layer.
_MOST_IN_ALL = 20_000


class Workspace:
    """Gives out addresses, region by region.

    Attributes:
        sizes: How many cells each region has.
        constants: The arrays that fill the region of the constants, in order.
    """

    def __init__(self) -> None:
        self.sizes = [0] * (TEMPORARY + 1)
        self.constants = list[np.ndarray]()
        self.filled: dict[int, np.ndarray] = {}
        self.instructions = 0

    def allocate(self, region: int, count: int) -> np.ndarray:
        """Return the addresses of new cells."""
        start = self.sizes[region]
        self.sizes[region] = self.sizes[region] + count
        return (region << _SHIFT) + np.arange(start, start + count)

    def constant(self, values: np.ndarray) -> np.ndarray:
        """Return the addresses of new cells that hold these values."""
        self.constants.append(values.astype(np.float64))
        return self.allocate(CONSTANTS, len(values))

    def resolved(self, addresses: np.ndarray) -> np.ndarray:
        """Give real cells to the stand-ins. Adjacent ones get adjacent cells, to keep runs long."""
        for kind in (ZERO, ONE, DISCARDED) if addresses.min() < 0 else ():
            chosen = addresses == kind
            if chosen.any():
                turns = np.arange(len(addresses))
                places = turns - 1 - np.maximum.accumulate(np.where(chosen, -1, turns))
                count = int(places.max()) + 1
                if kind == DISCARDED:
                    # Each store has its own, or the threads of a GPU would race for them.
                    self.filled[kind] = self.allocate(TEMPORARY, count)
                elif count > len(self.filled.get(kind, ())):
                    self.filled[kind] = self.constant(np.full(count, kind == ONE))
                addresses = np.where(chosen, self.filled[kind][places], addresses)
        return addresses

    def located(self, loops: list[Loop]) -> tuple[Loop, ...]:
        """Return the loops with their final addresses, once all cells are given out."""
        starts = np.cumsum([0, *self.sizes])
        done = []
        for loop in loops:
            runs = loop.runs.copy()
            tagged = loop.runs[:, 1:]
            runs[:, 1:] = starts[tagged >> _SHIFT] + (tagged & (2**_SHIFT - 1))
            done.append(loop._replace(runs=runs))
        return tuple(done)


class LoopBody(Body):
    """A loop under construction, each of whose accesses has an address for each turn.

    Attributes:
        loads: The addresses that each instruction which is a load reads.
    """

    def __init__(self, workspace: Workspace, turns: int) -> None:
        super().__init__()
        self.workspace = workspace
        self.turns = turns
        self.accesses: list[np.ndarray] = []
        self.loads: dict[int, np.ndarray] = {}
        self.loaded: dict[bytes, Scalar] = {}

    def _access(self, addresses: np.ndarray) -> int:
        if len(self.instructions) > 2 * _MOST_INSTRUCTIONS:
            raise NotGenerated("its code would be too long")
        self.accesses.append(self.workspace.resolved(addresses))
        return len(self.accesses) - 1

    def load(self, addresses: np.ndarray, afresh: bool = False) -> Scalar:
        """Return what the cells hold. Only with `afresh` does it see this loop's own stores."""
        if afresh or (key := addresses.tobytes()) not in self.loaded:
            scalar = self.emit("load", number=self._access(addresses))
            self.loads[scalar.index] = addresses
            if afresh:
                return scalar
            if (self.accesses[-1] == self.accesses[-1][0]).all():
                self.uniform.add(scalar.index)
            self.loaded[key] = scalar
        return self.loaded[key]

    def number(self, value: float) -> Scalar:
        """Return a number of the user's, which is data and no part of the code."""
        return self.load(self.workspace.constant(np.array([value])).repeat(self.turns))

    def store(self, addresses: np.ndarray, value: Scalar | float) -> None:
        self.emit("store", value, number=self._access(addresses))

    def finish(self) -> Loop:
        """Return the loop, cut into runs in which every access moves by its usual stride."""
        instructions = self.pruned()
        tables = list[np.ndarray]()
        strides = []
        self.workspace.instructions += len(instructions)
        if len(instructions) > _MOST_INSTRUCTIONS or self.workspace.instructions > _MOST_IN_ALL:
            raise NotGenerated("its code would be too long")
        begins = np.arange(self.turns) == 0
        for i, step in enumerate(instructions):
            if step.operation in ("load", "store"):
                instructions[i] = step._replace(number=len(tables))
                table = self.accesses[int(step.number)]
                tables.append(table)
                moves = np.diff(table)
                strides.append(_usual_stride(moves))
                begins[1:] |= moves != strides[-1]
        firsts = np.flatnonzero(begins)
        runs = np.stack([np.diff(firsts, append=self.turns), *(t[firsts] for t in tables)], 1)
        return Loop(tuple(instructions), tuple(strides), runs)


def _usual_stride(moves: np.ndarray) -> int:
    """Return the stride that most turns have, or else 1, so that short loops share code."""
    if len(moves) < 8:
        return int(moves.any())
    middle = int(np.partition(moves, len(moves) // 2)[len(moves) // 2])
    return middle if abs(middle) < 2**31 and 2 * (moves == middle).sum() > len(moves) else 1
