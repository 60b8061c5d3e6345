"""Learned layers along the axes of a grid, with one block for a sample's way through them all.

Fields and bands stay in the grid's order, and each layer's row of the table says where its lines
lie. So the sweep and its backward pass are those of a line. A solve eliminates lines side by side.
"""

from functools import lru_cache

import torch
import triton.language as tl
from torch import Tensor

from torch_mfn.kernels.patterns import BandPattern, NetworkShape

from . import band_solves, launching
from .launching import adjacent, kernel, power_of_two, warps_for
from .network_runs import Line, NetworkKernels
from .network_tiles import FIELDS, line_sizes
from .register_lu import eliminate_and_substitute

# Fewer large samples would leave most of a card idle. They get a block for each line.
_ENOUGH_SAMPLES = 128
# A sample is large from so many unknowns on.
MOST_UNKNOWNS = 4096
# The entries of the active rows of all the lines that are eliminated together.
_SHARED_ENTRIES = 1024


@kernel
def solve_along_lines(
    x: tl.tensor, b: tl.tensor, data: tl.tensor, scratch: tl.tensor, table: tl.tensor,
    systems: tl.tensor, sides: tl.tensor, layers: tl.tensor, n: tl.tensor,
    system_b: tl.tensor, side_b: tl.tensor, layer_x: tl.tensor,
    LOWER: tl.constexpr, UPPER: tl.constexpr, TURNS: tl.constexpr, TRANSPOSED: tl.constexpr,
    BELOW: tl.constexpr, ABOVE: tl.constexpr, PIVOTING: tl.constexpr,
    LINES: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """The arguments are those of `solve_bands`, and `data` is contiguous."""
    block = tl.program_id(0).to(tl.int64)
    source = b + block // sides * system_b + block % sides * side_b
    for turn in range(layers):
        k = tl.cast(turn if TRANSPOSED else layers - 1 - turn, tl.int64)
        length, each, gap = line_sizes(table + k * FIELDS)
        band = data + (k * systems + block // sides) * n * (LOWER + UPPER + 1)
        target = x + k * layer_x + block * n
        for first in range(0, n // length, LINES):
            line = first + tl.arange(0, LINES)[:, None, None]
            start = line * each // gap * (length // each * gap) + line * each % gap
            kept = scratch + (block * n + line * length) * (1 + ABOVE + BELOW * PIVOTING)
            eliminate_and_substitute(
                target + start, source + start, band + start, n.to(tl.int64), length,
                kept, line < n // length, each, gap,
                LOWER, UPPER, TURNS, TRANSPOSED, BELOW, ABOVE, PIVOTING, ROWS, COLUMNS,
            )  # fmt: skip
        source = target


class GridFactors:
    """It solves as `BandFactors` does. Pivots and determinants are left to the bands one by one."""

    def __init__(self, data: Tensor, kernels: "GridKernels") -> None:
        self.data = data.detach().contiguous()
        self.kernels = kernels

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        return self.stages(b, transposed, every=False)[0]

    def stages(self, b: Tensor, transposed: bool, every: bool = True) -> Tensor:
        """See `BandFactors.stages`."""
        systems, sides, n = b.shape
        layers = len(self.data)
        b = adjacent(b)
        pattern = self.kernels.pattern
        lengths = [line.length for line in self.kernels.lines]
        sizes = band_solves.tile_of(pattern, min(lengths), max(lengths), transposed)
        entries = sizes["ROWS"] * sizes["COLUMNS"]
        room = band_solves.row_of(sizes) * b.numel()
        together = min(power_of_two(n // min(lengths)), max(1, _SHARED_ENTRIES // entries))
        x = b.new_empty(layers if every else 1, *b.shape)
        launching.launch(
            solve_along_lines, systems * sides, warps_for(together * entries // 8),
            x, b, self.data, b.new_empty(room), self.kernels.table, systems, sides, layers, n,
            *b.stride()[:2], every * b.numel(), LINES=together, **sizes,
        )  # fmt: skip
        return x


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _columns(lines: tuple[Line, ...], pattern: BandPattern, n: int, device: torch.device) -> Tensor:
    """Return the `(layers, width, n)` unknown that each stored entry multiplies."""
    length, each, gap = launching.integers(lines, device).T[..., None, None]
    unknown = torch.arange(n, device=device)
    row = unknown // gap % (length // each) * each + unknown % each
    column = (row + pattern.columns(1, device)) % length
    return unknown + (column // each - row // each) * gap + column % each - row % each


class GridKernels(NetworkKernels):
    """See `interface.Backend.grid_kernels`."""

    def factor(self, bands: Tensor) -> GridFactors:  # type: ignore[override]
        return GridFactors(bands, self)

    def _windows(self, stages: Tensor) -> Tensor:
        columns = _columns(self.lines, self.pattern, self.n, stages.device)[:, None, None]
        return stages[..., None, :].take_along_dim(columns, -1)


def grid_kernels(
    shapes: tuple[NetworkShape, ...],
    offsets: tuple[int, ...],
    x: Tensor,
    lines: tuple[tuple[int, int, int], ...],
) -> GridKernels | None:
    """Return the kernels, or None where a launch for each axis serves better."""
    if len(x) < _ENOUGH_SAMPLES and x.shape[1] > MOST_UNKNOWNS:
        return None
    kernels = GridKernels(shapes, offsets, x, tuple(Line(*line) for line in lines))
    sizes = band_solves.tile_of(kernels.pattern, x.shape[1], x.shape[1], False)
    return kernels if sizes["COLUMNS"] ** 2 <= band_solves.MOST_ENTRIES else None
