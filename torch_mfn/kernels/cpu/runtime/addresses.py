"""Plain addresses in compiled code: reading what lies at one, and counters that threads share.

As in `lanes.py`, these functions mean something only inside compiled code.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .lanes import I64


@intrinsic
def address_of(typing: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda _, builder, __, args: builder.ptrtoint(args[0], I64)


@intrinsic
def doubles_at(typing: Any, address: Any) -> Any:
    kind = ir.DoubleType().as_pointer()
    signature = types.CPointer(types.float64)(types.int64)
    return signature, lambda _, builder, __, args: builder.inttoptr(args[0], kind)


def _loader(kind: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.inttoptr(args[0], context.get_value_type(kind).as_pointer()))

    return emit


@intrinsic(prefer_literal=True)
def integers_at(typing: Any, address: Any, count: Any) -> Any:
    """Return the tuple of `count` 64-bit integers at an address."""
    kind = types.UniTuple(types.int64, count.literal_value)
    return kind(address, count), _loader(kind)


@intrinsic
def tuple_at(typing: Any, address: Any, kind: Any) -> Any:
    """Return the tuple of this type at an address. Each of its members takes 64 bits."""
    return kind.instance_type(address, kind), _loader(kind.instance_type)


@intrinsic
def increment(typing: Any, address: Any) -> Any:
    """Atomically add one to the integer at an address, and return what it was."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.inttoptr(args[0], I64.as_pointer())
        return builder.atomic_rmw("add", pointer, I64(1), "acq_rel")

    return types.int64(address), emit


@intrinsic
def wait_until(typing: Any, address: Any, value: Any) -> Any:
    """Spin until other threads have incremented the integer at an address to `value`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        spin = builder.append_basic_block()
        done = builder.append_basic_block()
        pointer = builder.inttoptr(args[0], I64.as_pointer())
        builder.branch(spin)
        builder.position_at_end(spin)
        seen = builder.load_atomic(pointer, "acquire", 8, typ=I64)
        builder.cbranch(builder.icmp_signed("==", seen, args[1]), done, spin)
        builder.position_at_end(done)

    return types.none(types.int64, types.int64), emit
