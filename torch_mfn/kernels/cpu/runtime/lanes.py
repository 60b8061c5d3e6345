"""Vector types for Numba, so that a kernel for many systems reads like a kernel for one.

A `Vector` holds one number from each of several systems, and has the usual arithmetic. Numbers and
one-lane vectors are spread over all lanes. A `Pointer` points to an array of them: index it, or add
an integer to move it. LLVM maps a vector onto whatever registers the machine has.

The functions declared here mean something only inside compiled code.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# For annotations: the values of these types exist only in compiled code.
Value = Any
Pointer = Any
# A kernel's arguments that are pointers. Each holds the count of its lanes, given the `like`.
Numbers = Annotated[Pointer, lambda like: 1]
Vectors = Annotated[Pointer, lambda like: like.lanes]
Lines = Annotated[
    Pointer, lambda like: _most_lanes(like) if isinstance(like, OnGrid) else like.lanes
]

# A vector is one cache line: one AVX-512 register, two of AVX2 or four of NEON.
VECTOR_BYTES = 64
# In place of a count of lanes, this asks for `OnGrid`.
ON_GRID = 0

I32 = ir.IntType(32)
I64 = ir.IntType(64)


class _Laned(types.Type):
    def __init__(self, bits: int, lanes: int) -> None:
        self.bits = bits
        self.lanes = lanes
        super().__init__(f"{type(self).__name__}{bits}x{lanes}")

    @property
    def element(self) -> Any:
        return {1: ir.IntType(1), 32: ir.FloatType(), 64: ir.DoubleType()}[self.bits]

    @property
    def llvm(self) -> Any:
        return ir.VectorType(self.element, self.lanes)


class Vector(_Laned):
    """One number for each lane."""


class Mask(_Laned):
    """One truth value for each lane."""


class PointerType(_Laned):
    """A pointer to vectors that lie side by side."""

    @property
    def llvm(self) -> Any:
        return self.element.as_pointer()


class OnGrid(PointerType):
    """The `like` of a kernel that takes one sample at a time, with its lines in the lanes."""


@register_model(OnGrid)
@register_model(Vector)
@register_model(Mask)
@register_model(PointerType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Laned) -> None:
        super().__init__(manager, kind, kind.llvm)


def shuffle(builder: Any, first: Any, second: Any, indices: list[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(I32, len(indices)), indices)
    )


def load(builder: Any, pointer: Any, count: int) -> Any:
    kind = ir.VectorType(pointer.type.pointee, count)
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=4, typ=kind)


def store(builder: Any, pointer: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(pointer, vector.type.as_pointer()), align=4)


def _spread(context: Any, builder: Any, value: Any, kind: Any, target: _Laned) -> Any:
    """Convert a number or a vector to `target`'s lanes."""
    if not isinstance(kind, _Laned):
        number = context.cast(builder, value, kind, getattr(types, f"float{target.bits}"))
        value = builder.insert_element(ir.VectorType(target.element, 1)(None), number, I32(0))
    if value.type.count == target.lanes:
        return value
    return shuffle(builder, value, value, [0] * target.lanes)


def _widest(*kinds: Any) -> Vector | None:
    vectors = [kind for kind in kinds if isinstance(kind, Vector)]
    if vectors and all(isinstance(kind, Vector | types.Number) for kind in kinds):
        return max(vectors, key=lambda kind: kind.lanes)
    return None


def _binary(functions: list[Any], emit: Callable[..., Any], *, compares: bool = False) -> None:
    def typer(left: Any, right: Any) -> Any:
        kind = _widest(left, right)
        return Mask(1, kind.lanes) if kind and compares else kind

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind: Any = _widest(*signature.args)
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *pair, kind) for pair in pairs))

    for function in functions:
        type_callable(function)(lambda context: typer)
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *kinds)(lower)


# The only liberty taken with IEEE arithmetic is to fuse a multiplication with an addition.
_FUSE = ("contract",)
_binary([operator.add, operator.iadd], lambda b, x, y: b.fadd(x, y, flags=_FUSE))
_binary([operator.sub, operator.isub], lambda b, x, y: b.fsub(x, y, flags=_FUSE))
_binary([operator.mul, operator.imul], lambda b, x, y: b.fmul(x, y, flags=_FUSE))
_binary([operator.truediv], lambda b, x, y: b.fdiv(x, y))
_binary([operator.gt], lambda b, x, y: b.fcmp_ordered(">", x, y), compares=True)
_binary([operator.lt], lambda b, x, y: b.fcmp_ordered("<", x, y), compares=True)
_binary([operator.eq], lambda b, x, y: b.fcmp_ordered("==", x, y), compares=True)
_binary([operator.ne], lambda b, x, y: b.fcmp_unordered("!=", x, y), compares=True)


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    index = context.cast(builder, args[1], signature.args[1], types.int64)
    return builder.gep(args[0], [builder.mul(index, I64(signature.args[0].lanes))])


@type_callable(operator.add)
def _type_move(context: Any) -> Any:
    return lambda pointer, index: pointer if isinstance(pointer, PointerType) else None


lower_builtin(operator.add, PointerType, types.Integer)(_element)


@type_callable(operator.getitem)
def _type_read(context: Any) -> Any:
    return lambda pointer, index: (
        Vector(pointer.bits, pointer.lanes) if isinstance(pointer, PointerType) else None
    )


@lower_builtin(operator.getitem, PointerType, types.Integer)
def _read(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return load(builder, _element(context, builder, signature, args), signature.args[0].lanes)


@type_callable(operator.setitem)
def _type_write(context: Any) -> Any:
    return lambda pointer, index, value: types.none if isinstance(pointer, PointerType) else None


@lower_builtin(operator.setitem, PointerType, types.Integer, types.Any)
def _write(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = _spread(context, builder, args[2], signature.args[2], signature.args[0])
    store(builder, _element(context, builder, signature, args), value)
    return context.get_dummy_value()


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    vector = vectors[0]
    bits = 32 if vector.type.element == ir.FloatType() else 64
    symbol = f"llvm.{name}.v{vector.type.count}f{bits}"
    kind = vector.type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, symbol), vectors)


@intrinsic
def fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return `a * b + c`, where it matters which of two products is fused with the sum."""
    kind: Any = _widest(a, b, c)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return _call(
            builder, "fmuladd", *(_spread(context, builder, *pair, kind) for pair in pairs)
        )

    return kind(a, b, c), emit


def _chooser(comparison: str) -> Any:
    @intrinsic
    def choose(typing: Any, a: Any, b: Any) -> Any:
        """The second wins a tie, and any comparison with NaN."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *args), *args)

        return a(a, b), emit

    return choose


larger = _chooser(">")
smaller = _chooser("<")


@intrinsic
def magnitude(typing: Any, vector: Any) -> Any:
    return vector(vector), lambda _, builder, __, args: _call(builder, "fabs", args[0])


@intrinsic
def reciprocal_root(typing: Any, vector: Any) -> Any:
    """Return `1 / sqrt(vector)` to rounding, for numbers within the range of float32.

    Roots and divisions in float64 are slow. One step of third order repairs those of float32.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        single = Vector(32, vector.lanes).llvm
        double = vector.llvm
        rounded = args[0] if vector.bits == 32 else builder.fptrunc(args[0], single)
        root = builder.fdiv(single([1.0] * vector.lanes), _call(builder, "sqrt", rounded))
        if vector.bits == 32:
            return root
        root = builder.fpext(root, double)
        one, half, three_eighths = (double([c] * vector.lanes) for c in (1.0, 0.5, 0.375))
        times = partial(builder.fmul, flags=_FUSE)
        plus = partial(builder.fadd, flags=_FUSE)
        error = builder.fsub(one, times(args[0], times(root, root)), flags=_FUSE)
        return plus(root, times(times(root, error), plus(half, times(three_eighths, error))))

    return vector(vector), emit


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """Return `chosen` in the lanes of `mask`, and `other` in the rest."""
    widest: Any = _widest(chosen, other)
    kind = Vector(widest.bits, max(widest.lanes, mask.lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return builder.select(*(_spread(context, builder, *pair, kind) for pair in pairs))

    return kind(mask, chosen, other), emit


@intrinsic
def anywhere(typing: Any, mask: Any) -> Any:
    """Return whether `mask` holds in any lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.IntType(mask.lanes)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(mask), emit


@intrinsic
def zero(typing: Any, like: Any) -> Any:
    """Return the zero of the vectors that `like` points to."""
    kind = Vector(like.bits, like.lanes)
    return kind(like), lambda *_: kind.llvm(None)


@intrinsic
def lane_numbers(typing: Any, like: Any) -> Any:
    """Return the vector 0, 1, 2, ..."""
    kind = Vector(like.bits, like.lanes)
    return kind(like), lambda *_: kind.llvm([float(lane) for lane in range(like.lanes)])


@intrinsic
def lane_count(typing: Any, like: Any) -> Any:
    return types.int64(like), lambda *_: I64(like.lanes)


def _most_lanes(like: Any) -> int:
    return 8 * VECTOR_BYTES // like.bits


def pointer_type(annotation: Any, like: Any) -> PointerType:
    """Return the type that `Numbers`, `Vectors` or `Lines` stands for, in a kernel for `like`."""
    return PointerType(like.bits, annotation.__metadata__[0](like))


def _cast_to(annotation: Any) -> Any:
    @intrinsic
    def cast(typing: Any, like: Any, place: Any) -> Any:
        """Return a pointer to an address, or to the place of another pointer."""
        kind = pointer_type(annotation, like)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[1], kind.llvm) if place == types.int64 else args[1]

        return kind(like, place), emit

    return cast


vectors_at = _cast_to(Vectors)
numbers_at = _cast_to(Numbers)
lines_at = _cast_to(Lines)
full_vectors_at = _cast_to(Annotated[Pointer, _most_lanes])


@intrinsic
def scalars(typing: Any, vectors: Any) -> Any:
    """Return the same memory as plain numbers, for code that treats each lane on its own."""
    kind = types.CPointer(getattr(types, f"float{vectors.bits}"))
    return kind(vectors), lambda _, __, ___, args: args[0]


@intrinsic
def widened(typing: Any, vectors: Any) -> Any:
    """Return the pointer, or for one lane one that takes several adjacent numbers at once."""
    kind = PointerType(vectors.bits, 256 // vectors.bits) if vectors.lanes == 1 else vectors
    return kind(vectors), lambda _, __, ___, args: args[0]


@intrinsic
def prefetch(typing: Any, pointer: Any) -> Any:
    """Ask for a cache line. The address need not be valid."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, I32, I32, I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(args[0], cgutils.voidptr_t), *map(I32, (0, 2, 1))])

    return types.none(pointer), emit
