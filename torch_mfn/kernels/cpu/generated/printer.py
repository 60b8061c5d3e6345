"""A loop as a function in LLVM's intermediate representation.

The function is `void loop(number *workspace, int64 *runs, int64 count)`. With several lanes, each
cell of the workspace is a vector with a number for each sample. With one, a vector takes several
turns at once instead. Instructions are built as objects, so no text of the user's is ever parsed.

One number is always a scalar, and never a vector of one: LLVM's optimiser aborts on some of those.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from torch_mfn.kernels.cpu.runtime.lanes import I32, I64, load, shuffle, store
from torch_mfn.kernels.loops import FUNCTIONS, Instruction

# Given a function and the bits of a number, the symbol that computes it and its count of lanes.
Library = Callable[[str, int], tuple[str, int]]
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}


class Printer:
    """Makes the module of one loop.

    Attributes:
        module: The result, whose one function is `function`.
    """

    def __init__(
        self,
        instructions: tuple[Instruction, ...],
        strides: tuple[int, ...],
        bits: int,
        lanes: int,
        library: Library,
    ) -> None:
        self.instructions = instructions
        self.strides = strides
        self.library = library
        self.bits = bits
        self.lanes = lanes
        self.module = ir.Module()
        self.number = ir.DoubleType() if bits == 64 else ir.FloatType()
        kind = ir.FunctionType(ir.VoidType(), [self.number.as_pointer(), I64.as_pointer(), I64])
        self.function = ir.Function(self.module, kind, "loop")
        self.function.attributes.add("nounwind")
        self.builder = builder = ir.IRBuilder(self.function.append_basic_block())
        self.carried = {
            step.number: cgutils.alloca_once_value(builder, self._constant(0, lanes))
            for step in instructions
            if step.operation == "carry"
        }
        with cgutils.for_range(builder, self.function.args[2]) as run:
            self._run(builder.mul(run.index, I64(1 + len(strides))))
        builder.ret_void()

    def _run(self, row: Any) -> None:
        builder = self.builder
        workspace, runs, _ = self.function.args
        length, *starts = (
            builder.load(builder.gep(runs, [builder.add(row, I64(k))]))
            for k in range(1 + len(self.strides))
        )
        self.starts = [builder.gep(workspace, [builder.mul(at, I64(self.lanes))]) for at in starts]
        # What is the same in every turn is loaded here, so that LLVM can move its uses out too.
        self.fixed = {
            int(step.number): self._read(self.starts[int(step.number)], self.lanes)
            for step in self.instructions
            if step.operation == "load" and not self.strides[int(step.number)]
        }
        done = I64(0)
        if self.lanes == 1 and not self.carried:
            turns = 256 // self.bits
            done = builder.and_(length, I64(-turns))
            with cgutils.for_range_slice(builder, I64(0), done, I64(turns)) as (turn, _):
                self._turns(turn, turns)
        with cgutils.for_range_slice(builder, done, length, I64(1)) as (turn, _):
            self._turns(turn, 1)

    def _turns(self, first: Any, turns: int) -> None:
        """Print the instructions once, for this many turns side by side."""
        builder = self.builder
        count = self.lanes * turns
        values: list[Any] = []
        for operation, operands, number in self.instructions:
            given = [values[k] for k in operands]
            value = None
            if operation == "literal":
                value = self._constant(number, count)
            elif operation == "load":
                value = self._load(int(number), first, turns)
            elif operation == "store":
                self._store(int(number), first, turns, given[0])
            elif operation == "recall":
                value = builder.load(self.carried[number])
            elif operation == "carry":
                builder.store(given[0], self.carried[number])
            else:
                value = self._compute(operation, given, count)
            values.append(value)

    def _pointers(self, access: int, first: Any, turns: int) -> list[Any]:
        """Return one pointer if the cells of these turns are adjacent, or else one for each."""
        builder = self.builder
        step = self.strides[access] * self.lanes
        pointer = builder.gep(self.starts[access], [builder.mul(first, I64(step))])
        return [builder.gep(pointer, [I64(i * step)]) for i in range(1 if step == 1 else turns)]

    def _constant(self, number: float, count: int) -> Any:
        if count == 1:
            return self.number(float(number))
        return ir.VectorType(self.number, count)([float(number)] * count)

    def _read(self, pointer: Any, count: int) -> Any:
        return self.builder.load(pointer) if count == 1 else load(self.builder, pointer, count)

    def _load(self, access: int, first: Any, turns: int) -> Any:
        if access in self.fixed:
            return self._joined([self.fixed[access]] * turns)
        pointers = self._pointers(access, first, turns)
        count = self.lanes * turns // len(pointers)
        return self._joined([self._read(pointer, count) for pointer in pointers])

    def _store(self, access: int, first: Any, turns: int, value: Any) -> None:
        pointers = self._pointers(access, first, turns)
        count = _count(value) // len(pointers)
        for pointer, piece in zip(pointers, self._split(value, count), strict=True):
            if count == 1:
                self.builder.store(piece, pointer)
            else:
                store(self.builder, pointer, piece)

    def _joined(self, pieces: list[Any]) -> Any:
        if len(pieces) > 1 and _count(pieces[0]) == 1:
            vector = self._constant(0, len(pieces))
            for i, piece in enumerate(pieces):
                vector = self.builder.insert_element(vector, piece, I32(i))
            return vector
        while len(pieces) > 1:
            order = list(range(2 * pieces[0].type.count))
            pairs = iter(pieces)
            pieces = [shuffle(self.builder, a, b, order) for a, b in zip(pairs, pairs, strict=True)]
        return pieces[0]

    def _split(self, value: Any, size: int) -> list[Any]:
        """Return pieces of this size. A shorter value is repeated to fill one."""
        count = _count(value)
        if count <= size:
            return [self._joined([value] * (size // count))]
        if size == 1:
            return [self.builder.extract_element(value, I32(i)) for i in range(count)]
        orders = (list(range(start, start + size)) for start in range(0, count, size))
        return [shuffle(self.builder, value, value, order) for order in orders]

    def _compute(self, operation: str, given: list[Any], count: int) -> Any:
        builder = self.builder
        zero = self._constant(0, count)
        if operation in _ARITHMETIC:
            # The only liberty taken is to fuse a multiplication with an addition.
            return getattr(builder, _ARITHMETIC[operation])(*given, flags=("contract",))
        if operation in _COMPARISONS:
            holds = builder.fcmp_ordered(_COMPARISONS[operation], *given)
            return builder.select(holds, self._constant(1, count), zero)
        if operation == "select":
            return builder.select(builder.fcmp_unordered("!=", given[0], zero), *given[1:])
        if operation == "neg":
            return builder.fneg(given[0])
        if operation == "single":
            single = ir.FloatType() if count == 1 else ir.VectorType(ir.FloatType(), count)
            return builder.fpext(builder.fptrunc(given[0], single), zero.type)
        if operation in _INTRINSICS:
            shape = "" if count == 1 else f"v{count}"
            return self._call(f"llvm.{_INTRINSICS[operation]}.{shape}f{self.bits}", given)
        assert operation in FUNCTIONS
        symbol, size = self.library(operation, self.bits)
        pieces = zip(*(self._split(value, size) for value in given), strict=True)
        result = self._joined([self._call(symbol, piece) for piece in pieces])
        return self._split(result, count)[0]

    def _call(self, symbol: str, given: Any) -> Any:
        kind = ir.FunctionType(given[0].type, [value.type for value in given])
        return self.builder.call(cgutils.get_or_insert_function(self.module, kind, symbol), given)


def _count(value: Any) -> int:
    return value.type.count if isinstance(value.type, ir.VectorType) else 1
