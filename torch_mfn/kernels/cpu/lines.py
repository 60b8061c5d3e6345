"""Between a field and the lines that a layer acts on, which are what fills the lanes.

On a line, each lane has a sample of its own, and a field is its own only group of lines. On a grid
a field is the flat numbers of one sample. Each layer gathers its lines from that, a vector's worth
at a time, and scatters its results back. So a single sample fills the lanes, and stays in cache.
"""

from typing import Any, NamedTuple

from .layer_table import Entry, Sizes
from .runtime.lanes import Pointer, lane_count, lines_at, scalars
from .runtime.packing import clear
from .runtime.routines import by_types, inlined


class Work(NamedTuple):
    """Room for three groups of lines with their margins, if they are on a grid, and spare room."""

    first: Pointer
    second: Pointer
    third: Pointer
    spare: Pointer


@inlined
def work_at(like: Pointer, place: Pointer, sizes: Sizes) -> Work:
    start = lines_at(like, place)
    first = start + sizes.margin
    return Work(first, first + sizes.room, first + 2 * sizes.room, start + 3 * sizes.room)


def _mover(*, gathers: bool) -> Any:
    def move(field: Pointer, entry: Entry, group: int, lines: Pointer) -> Pointer:
        lanes = lane_count(lines)
        count = min(lanes, entry.lines - group * lanes)
        if gathers and count < lanes:
            # Zeros in the spare lanes add nothing to a gradient.
            clear(lines, entry.n)
        flat = scalars(field)
        laned = scalars(lines)
        channels = entry.channels
        stride = entry.stride
        sites = entry.n // channels
        for lane in range(count):
            block, offset = divmod((group * lanes + lane) * channels, stride)
            for c in range(channels):
                start = block * sites * stride + offset + c
                for site in range(sites):
                    i = start + site * stride
                    j = (site * channels + c) * lanes + lane
                    if gathers:
                        laned[j] = flat[i]
                    else:
                        flat[i] = laned[j]
        return lines

    move.__qualname__ = "gather" if gathers else "scatter"
    return move


def _field(field: Pointer, entry: Entry, group: int, lines: Pointer) -> Pointer:
    return field


def _lines(field: Pointer, entry: Entry, group: int, lines: Pointer) -> Pointer:
    return lines


def _on_grids(function: Any) -> Any:
    return by_types(lambda field, _, __, lines: _field if field == lines else function)


# Each takes a field, a layer, a group of its lines and room for those. `gather` returns the lines,
# `place_for` returns where to write new ones, and `scatter` puts those into the field.
gather = _on_grids(_mover(gathers=True))
scatter = _on_grids(_mover(gathers=False))
place_for = _on_grids(_lines)
