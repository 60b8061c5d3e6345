"""Between torch's layout, where a system's numbers are adjacent, and one system for each lane.

A group with fewer systems than lanes repeats its last system in the spare ones.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from .lanes import I64, Pointer, lane_count, lane_numbers, load, shuffle, store, where
from .routines import inlined, routine


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Transpose each square that `len(vectors)` adjacent lanes of the vectors form."""
    side = len(vectors)
    lanes = vectors[0].type.count
    half = side // 2
    zips = [
        [i - i % side + start + i % side // 2 + i % 2 * lanes for i in range(lanes)]
        for start in (0, half)
    ]
    for _ in range(side.bit_length() - 1):
        pairs = zip(vectors[:half], vectors[half:], strict=True)
        vectors = [shuffle(builder, a, b, order) for a, b in pairs for order in zips]
    return vectors


def _joined(builder: Any, pieces: list[Any]) -> Any:
    while len(pieces) > 1:
        order = list(range(2 * pieces[0].type.count))
        pairs = zip(pieces[::2], pieces[1::2], strict=True)
        pieces = [shuffle(builder, a, b, order) for a, b in pairs]
    return pieces[0]


def _side(like: Any) -> int:
    # Every vector unit shuffles cheaply within 128 bits.
    return min(128 // like.bits, like.lanes)


@intrinsic
def _tile_length(typing: Any, like: Any) -> Any:
    return types.int64(like), lambda *_: I64(_side(like))


def _mover(*, packs: bool, tiled: bool) -> Any:
    """Return an intrinsic that moves a tile of numbers, or a single one, for every lane."""

    @intrinsic
    def move(typing: Any, vectors: Any, step: Any, numbers: Any, stride: Any, count: Any) -> Any:
        lanes = vectors.lanes
        side = _side(vectors) if tiled else 1

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            last = builder.sub(args[4], I64(1))
            systems = []
            for lane in map(I64, range(lanes)):
                system = builder.select(builder.icmp_signed("<", lane, last), lane, last)
                systems.append(builder.gep(args[2], [builder.mul(system, args[3])]))
            slots = [
                builder.gep(args[0], [builder.mul(args[1], I64(i * lanes))]) for i in range(side)
            ]
            if packs:
                pieces = [load(builder, system, side) for system in systems]
                rows = [_joined(builder, pieces[i::side]) for i in range(side)]
                for slot, vector in zip(slots, _transposed(builder, rows), strict=True):
                    store(builder, slot, vector)
                return
            rows = _transposed(builder, [load(builder, slot, lanes) for slot in slots])
            # Downwards, so that the last system overwrites what the spare lanes left there.
            for lane in reversed(range(lanes)):
                row = rows[lane % side]
                start = lane - lane % side
                piece = shuffle(builder, row, row, list(range(start, start + side)))
                store(builder, systems[lane], piece)

        return types.none(vectors, types.int64, numbers, types.int64, types.int64), emit

    return move


def _converter(*, packs: bool) -> Any:
    move_tile = _mover(packs=packs, tiled=True)
    move_one = _mover(packs=packs, tiled=False)

    def convert(
        vectors: Pointer, step: int, numbers: Pointer, stride: int, count: int, n: int
    ) -> None:
        """Move `n` numbers of `count` systems, `stride` apart, to or from vectors `step` apart."""
        tile = _tile_length(vectors)
        for i in range(n // tile):
            move_tile(vectors + i * tile * step, step, numbers + i * tile, stride, count)
        for i in range(n - n % tile, n):
            move_one(vectors + i * step, step, numbers + i, stride, count)

    convert.__qualname__ = "pack" if packs else "unpack"
    return routine(convert)


pack = _converter(packs=True)
unpack = _converter(packs=False)


@inlined
def group_span(like: Pointer, group: int, systems: int) -> tuple[int, int]:
    """Return the first system of a group, and how many it has."""
    first = group * lane_count(like)
    return first, min(lane_count(like), systems - first)


@routine
def clear(vectors: Pointer, n: int) -> None:
    for i in range(n):
        vectors[i] = 0.0


@routine
def copy(target: Pointer, source: Pointer, n: int) -> None:
    for i in range(n):
        target[i] = source[i]


@routine
def clear_spare_lanes(vectors: Pointer, count: int, n: int) -> None:
    """Keep the repeated system out of a sum over the batch."""
    if count < lane_count(vectors):
        for i in range(n):
            vectors[i] = where(count > lane_numbers(vectors), vectors[i], 0.0)
