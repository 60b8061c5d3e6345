"""A loop as a function in LLVM's intermediate representation.

The function is `void loop(number *workspace, int64 *runs, int64 count)`. With several lanes, each
cell of the workspace is a vector with a number for each sample. With one, a vector takes several
turns at once instead. Instructions are built as objects, so no text of the user's is ever parsed.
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
        self, instructions: tuple[Instruction, ...], strides: tuple[int, ...],
        bits: int, lanes: int, library: Library,
    ) -> None:  # fmt: skip
        self.instructions, self.strides, self.library = instructions, strides, library
        self.bits, self.lanes, self.module = bits, lanes, ir.Module()
        self.number = ir.DoubleType() if bits == 64 else ir.FloatType()
        kind = ir.FunctionType(ir.VoidType(), [self.number.as_pointer(), I64.as_pointer(), I64])
        self.function = ir.Function(self.module, kind, "loop")
        self.function.attributes.add("nounwind")
        self.builder = builder = ir.IRBuilder(self.function.append_basic_block())
        cell = ir.VectorType(self.number, lanes)
        self.carried = {
            step.number: cgutils.alloca_once_value(builder, cell(None))
            for step in instructions
            if step.operation == "carry"
        }
        with cgutils.for_range(builder, self.function.args[2]) as run:
            self._run(builder.mul(run.index, I64(1 + len(strides))))
        builder.ret_void()

    def _run(self, row: Any) -> None:
        builder, (workspace, runs, _) = self.builder, self.function.args
        length, *starts = (
            builder.load(builder.gep(runs, [builder.add(row, I64(k))]))
            for k in range(1 + len(self.strides))
        )
        self.starts = [builder.gep(workspace, [builder.mul(at, I64(self.lanes))]) for at in starts]
        # What is the same in every turn is loaded here, so that LLVM can move its uses out too.
        self.fixed = {
            int(step.number): load(builder, self.starts[int(step.number)], self.lanes)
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
        builder, kind = self.builder, ir.VectorType(self.number, self.lanes * turns)
        values: list[Any] = []
        for operation, operands, number in self.instructions:
            given, value = [values[k] for k in operands], None
            if operation == "literal":
                value = kind([float(number)] * kind.count)
            elif operation == "load":
                value = self._load(int(number), first, turns)
            elif operation == "store":
                self._store(int(number), first, turns, given[0])
            elif operation == "recall":
                value = builder.load(self.carried[number])
            elif operation == "carry":
                builder.store(given[0], self.carried[number])
            else:
                value = self._compute(operation, given, kind)
            values.append(value)

    def _pointers(self, access: int, first: Any, turns: int) -> list[Any]:
        """Return one pointer if the cells of these turns are adjacent, or else one for each."""
        builder, step = self.builder, self.strides[access] * self.lanes
        pointer = builder.gep(self.starts[access], [builder.mul(first, I64(step))])
        return [builder.gep(pointer, [I64(i * step)]) for i in range(1 if step == 1 else turns)]

    def _load(self, access: int, first: Any, turns: int) -> Any:
        if (fixed := self.fixed.get(access)) is not None:
            return fixed if turns == 1 else shuffle(self.builder, fixed, fixed, [0] * turns)
        pointers = self._pointers(access, first, turns)
        count = self.lanes * turns // len(pointers)
        return self._joined([load(self.builder, pointer, count) for pointer in pointers])

    def _store(self, access: int, first: Any, turns: int, value: Any) -> None:
        pointers = self._pointers(access, first, turns)
        pieces = self._split(value, value.type.count // len(pointers))
        for pointer, piece in zip(pointers, pieces, strict=True):
            store(self.builder, pointer, piece)

    def _joined(self, pieces: list[Any]) -> Any:
        while len(pieces) > 1:
            order, pairs = list(range(2 * pieces[0].type.count)), iter(pieces)
            pieces = [shuffle(self.builder, a, b, order) for a, b in zip(pairs, pairs, strict=True)]
        return pieces[0]

    def _split(self, vector: Any, size: int) -> list[Any]:
        """Return pieces of this size. A shorter vector is repeated to fill one."""
        if (count := vector.type.count) == size:
            return [vector]
        orders = ([(start + i) % count for i in range(size)] for start in range(0, count, size))
        return [shuffle(self.builder, vector, vector, order) for order in orders]

    def _compute(self, operation: str, given: list[Any], kind: Any) -> Any:
        builder = self.builder
        if operation in _ARITHMETIC:
            # The only liberty taken is to fuse a multiplication with an addition.
            return getattr(builder, _ARITHMETIC[operation])(*given, flags=("contract",))
        if operation in _COMPARISONS:
            holds = builder.fcmp_ordered(_COMPARISONS[operation], *given)
            return builder.select(holds, kind([1.0] * kind.count), kind(None))
        if operation == "select":
            return builder.select(builder.fcmp_unordered("!=", given[0], kind(None)), *given[1:])
        if operation == "neg":
            return builder.fneg(given[0])
        if operation == "single":
            single = ir.VectorType(ir.FloatType(), kind.count)
            return builder.fpext(builder.fptrunc(given[0], single), kind)
        if operation in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[operation]}.v{kind.count}f{self.bits}", given)
        assert operation in FUNCTIONS
        symbol, size = self.library(operation, self.bits)
        pieces = zip(*(self._split(vector, size) for vector in given), strict=True)
        result = self._joined([self._call(symbol, piece, size == 1) for piece in pieces])
        return self._split(result, kind.count)[0]

    def _call(self, symbol: str, given: Any, on_scalars: bool = False) -> Any:
        builder, vector = self.builder, given[0].type
        given = [builder.extract_element(v, I32(0)) for v in given] if on_scalars else given
        kind = ir.FunctionType(given[0].type, [v.type for v in given])
        result = builder.call(cgutils.get_or_insert_function(self.module, kind, symbol), given)
        return builder.insert_element(vector(None), result, I32(0)) if on_scalars else result
