"""Solves with bands as they lie in the user's tensor, through any number of layers in one launch.

No factors are kept. Making them again costs less memory traffic than reading them would.
"""

from functools import cached_property

import triton.language as tl
from torch import Tensor

from torch_mfn.kernels.patterns import BandPattern

from . import launching
from .blocked_lu import BlockedFactors
from .cyclic_reduction import solve_tile, solve_tiles
from .launching import adjacent, kernel, power_of_two, warps_for
from .register_lu import eliminate_and_substitute, turns

# The most rows in a tile of cyclic reduction.
MOST_ROWS = 1024
# The most entries in a tile of active rows. More would not fit in a block's registers. Before 3.5,
# Triton gives each thread the whole tile, and spills kilobytes for the smallest.
MOST_ENTRIES = 8192 if launching.VERSION >= (3, 5) else 0
# Small systems share a warp, up to so many entries.
SHARED_ENTRIES = 128
# They do so only once there are enough warps to fill a card.
ENOUGH_WARPS = 2048


@kernel
def solve_bands(
    x: tl.tensor, b: tl.tensor, data: tl.tensor, scratch: tl.tensor,
    count: tl.tensor, sides: tl.tensor, layers: tl.tensor, n: tl.tensor,
    system_b: tl.tensor, side_b: tl.tensor, layer_x: tl.tensor,
    layer_data: tl.tensor, system_data: tl.tensor, diagonal_data: tl.tensor, room: tl.tensor,
    LOWER: tl.constexpr, UPPER: tl.constexpr, TURNS: tl.constexpr, TRANSPOSED: tl.constexpr,
    BELOW: tl.constexpr, ABOVE: tl.constexpr, PIVOTING: tl.constexpr,
    SYSTEMS: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
    TILE: tl.constexpr, RESIDENT: tl.constexpr, CHECKED: tl.constexpr,
) -> None:  # fmt: skip
    """Solve for `count` right-hand sides. An argument such as `side_b` is a stride.

    With a `TILE`, cyclic reduction comes first, and if it is `RESIDENT` the solution stays in
    registers from layer to layer. Elimination follows only where that is `CHECKED` and fails.
    """
    block = tl.program_id(0).to(tl.int64)
    stride = diagonal_data.to(tl.int64)
    failed = tl.full((), 1, x.dtype.element_ty)
    if TILE:
        source = b + block // sides * system_b + block % sides * side_b
        bands = data + block // sides * system_data
        place = tl.arange(0, TILE)
        failed = tl.zeros_like(failed)
        zero = tl.zeros_like(failed)
        if RESIDENT:
            found = tl.load(source + place, place < n, 0)
        for done in range(layers):
            layer = tl.cast(done if TRANSPOSED else layers - 1 - done, tl.int64)
            band = bands + layer * layer_data
            target = x + layer * layer_x + block * n
            if RESIDENT:
                found, _d, _c = solve_tile(
                    found, band, stride, 0, n, zero, zero, zero, LOWER, UPPER, TRANSPOSED, CHECKED
                )
                if (layer_x > 0) | (done == layers - 1):
                    tl.store(target + place, found, place < n)
            else:
                failed += solve_tiles(
                    target, source, band, stride, n, scratch + block * room,
                    LOWER, UPPER, TRANSPOSED, CHECKED, TILE,
                )  # fmt: skip
                source = target
        if RESIDENT:
            failed = tl.sum(0 * found)
    if CHECKED or not TILE:  # noqa: SIM102
        if failed != 0:
            tl.debug_barrier()
            own = block * SYSTEMS + tl.arange(0, SYSTEMS)[:, None, None]
            sources = b + own // sides * system_b + own % sides * side_b
            for turn in range(layers):
                k = tl.cast(turn if TRANSPOSED else layers - 1 - turn, tl.int64)
                targets = x + k * layer_x + own * n
                eliminate_and_substitute(
                    targets, sources, data + own // sides * system_data + k * layer_data, stride, n,
                    scratch + own * room, own < count, None, None,
                    LOWER, UPPER, TURNS, TRANSPOSED, BELOW, ABOVE, PIVOTING, ROWS, COLUMNS,
                )  # fmt: skip
                sources = targets


def tile_of(pattern: BandPattern, shortest: int, longest: int, transposed: bool) -> dict[str, int]:
    """Return the constants of `eliminate_and_substitute`, for systems of these lengths."""
    below, above = (pattern.transposed() if transposed else pattern).folded(longest)
    return {
        "LOWER": pattern.lower,
        "UPPER": pattern.upper,
        "TRANSPOSED": transposed,
        "TURNS": turns(pattern, shortest),
        "BELOW": below,
        "ABOVE": above,
        "PIVOTING": int(pattern.pivot and below > 0),
        "ROWS": power_of_two(below + 1),
        "COLUMNS": power_of_two(below + above + 1),
    }


def row_of(sizes: dict[str, int]) -> int:
    """Return the numbers that it keeps for each row."""
    return 1 + sizes["ABOVE"] + sizes["BELOW"] * sizes["PIVOTING"]


class BandFactors:
    """See `interface.Factors`. It keeps the bands, and factorises them only where it must."""

    def __init__(self, data: Tensor, pattern: BandPattern, copy: bool = True) -> None:
        """`copy` is false only if `data` will not change."""
        self.data = adjacent(data.detach().clone() if copy else data)
        self.pattern = pattern

    @cached_property
    def _blocked(self) -> BlockedFactors:
        return BlockedFactors(self.data, self.pattern)

    @property
    def info(self) -> Tensor:
        return self._blocked.info

    def slogdet(self) -> tuple[Tensor, Tensor]:
        return self._blocked.slogdet()

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        return self.stages(b, transposed, every=False)[0]

    def stages(self, b: Tensor, transposed: bool, every: bool = True) -> Tensor:
        """Return `(layers, *b.shape)`: what the solve with each layer gives, or only the last."""
        data = self.data
        pattern = self.pattern
        b = adjacent(b)
        systems, sides, n = b.shape
        layers = len(data)
        sizes = tile_of(pattern, n, n, transposed)
        rows = sizes["ROWS"]
        columns = sizes["COLUMNS"]
        count = systems * sides
        tile = 0
        together = 1
        if max(pattern.lower, pattern.upper) <= 1 and not pattern.periodic and launching.IS_RECENT:
            tile = min(power_of_two(max(n, 2)), MOST_ROWS)
        else:
            most = min(SHARED_ENTRIES // (rows * columns), count // ENOUGH_WARPS)
            together = power_of_two(max(most, 1) + 1) // 2
        # A band that is tridiagonal and needs no pivoting is dominant, and cannot fail the check.
        checked = bool(tile and (sizes["PIVOTING"] or pattern.lower != pattern.upper))
        eliminates = checked or not tile
        if eliminates and rows * columns > MOST_ENTRIES:
            return self._blocked.stages(b, transposed, every)
        room = n * row_of(sizes) if eliminates else 2 * (n // tile)
        x = b.new_empty(layers if every else 1, *b.shape)
        launching.launch(
            solve_bands, -(-count // together), warps_for(max(tile, rows * columns // 8)),
            x, b, data, b.new_empty(max(1, count * room)), count, sides, layers, n,
            *b.stride()[:2], every * count * n, *data.stride()[:3], room,
            SYSTEMS=together, TILE=tile, RESIDENT=n <= tile, CHECKED=checked, **sizes,
        )  # fmt: skip
        return x


def solve(data: Tensor, pattern: BandPattern, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
    """Solve without a copy of the bands, as `interface.Backend` describes."""
    sides = b.detach().reshape(-1, 1, b.shape[-1])
    factors = BandFactors(data.reshape(-1, len(sides), *data.shape[-2:]), pattern, copy=False)
    return factors.solve(sides, transposed).view(b.shape), False
