"""Launching the kernels of a run of learned layers."""

import copy
from functools import lru_cache, partial
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mfn.kernels.interface import NewtonLoop
from torch_mfn.kernels.patterns import BandPattern, NetworkShape, padded

from . import launching, step_measures
from .band_solves import BandFactors
from .launching import adjacent, integers, power_of_two, warps_for
from .network_adjoint import pull_back_layers
from .network_sweep import multiply_layers, sweep_layers
from .network_tiles import Row

# The most unknowns in a tile.
MOST_UNKNOWNS = 1024
# The most hidden units of all its unknowns together, which must fit in registers.
MOST_UNITS = 2048


class Line(NamedTuple):
    """The lines along which a layer acts: the numbers in one, those at a site, and their stride."""

    length: int
    each: int
    gap: int


@lru_cache(maxsize=64)
def _table(
    shapes: tuple[NetworkShape, ...],
    offsets: tuple[int, ...],
    lines: tuple[Line, ...],
    n: int,
    device: torch.device,
) -> Tensor:
    starts = accumulate((shape.modulation_size(n) for shape in shapes), initial=0)
    rows = [
        Row(
            left=shape.left,
            taps=shape.taps,
            channels=shape.channels,
            hidden=shape.hidden,
            periodic=shape.periodic,
            weights_at=at,
            weights_stride=sum(shape.sections) * (shape.weight_sets > 1),
            free=shape.free,
            modulated=shape.modulated,
            modulation_at=start,
            modulation_stride=shape.modulation_width * shape.modulated_by_site,
            **line._asdict(),
        )
        for shape, at, start, line in zip(shapes, offsets, starts, lines, strict=False)
    ]
    return integers(rows, device)


class NetworkKernels:
    """See `interface.NetworkKernels`."""

    def __init__(
        self,
        shapes: tuple[NetworkShape, ...],
        offsets: tuple[int, ...],
        x: Tensor,
        lines: tuple[Line, ...] = (),
    ):
        self.shapes = shapes
        self.samples, self.n = x.shape
        self.lines = lines or (Line(self.n, 1, 1),) * len(shapes)
        self.patterns = [shape.pattern for shape in shapes]
        self.pattern = BandPattern(*map(max, zip(*self.patterns, strict=True)))
        # A diagonal band needs no pivoting, whatever its entries.
        self.pattern = self.pattern._replace(
            pivot=any(p.pivot and p.width > 1 for p in self.patterns)
        )
        self.table = _table(shapes, offsets, self.lines, self.n, x.device)
        self.units = power_of_two(max(shape.hidden for shape in shapes))
        self.options = {
            "MODULATED": any(shape.modulated for shape in shapes),
            "VARYING": any(shape.weight_sets > 1 for shape in shapes),
            "CHANNELS": any(shape.channels > 1 for shape in shapes),
            "UNITS": self.units,
            "GRID": bool(lines),
        }

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        return len(self.shapes), self.samples, self.n, self.pattern.lower

    def _tile(self, arrays: int) -> int:
        """Return how many unknowns fit in registers, with so many arrays of hidden units each."""
        return max(2, min(power_of_two(self.n), MOST_UNKNOWNS, MOST_UNITS // (arrays * self.units)))

    def sweep(
        self,
        weights: Tensor,
        x: Tensor,
        modulation: Tensor | None,
        *,
        states: bool,
        bands: bool,
        y: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """With `y`, the value is taken from that."""
        x = adjacent(x)
        layers = len(self.shapes)
        width = bands * self.pattern.width
        tile = self._tile(2 if self.options["VARYING"] else 1)
        resident = self.n <= tile and launching.IS_RECENT
        slots = layers if states else 0 if resident else 2
        result = x.new_empty(x.shape)
        kept = x.new_empty(slots, *x.shape)
        data = x.new_empty(layers, self.samples, width, self.n)
        shifts, target = (x if given is None else adjacent(given) for given in (modulation, y))
        launching.launch(
            sweep_layers, self.samples, warps_for(tile * self.units // 4),
            result, kept if slots else result, data if width else result, adjacent(weights),
            x, shifts, target, self.table, *self.sizes, width, slots,
            x.stride(0), shifts.stride(0), target.stride(0),
            RESIDUAL=y is not None, RESIDENT=resident, TILE=tile,
            FREE=any(shape.free for shape in self.shapes), **self.options,
        )  # fmt: skip
        return result, kept if states else x.new_empty(0), data

    def pull_back(
        self,
        weights: Tensor,
        states: Tensor,
        modulation: Tensor | None,
        y_grad: Tensor,
        bands_grad: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        shifts = states.new_empty(1, 1) if modulation is None else modulation.detach().contiguous()
        grads = torch.zeros_like(states)
        weights_grad = weights.new_zeros(weights.shape)
        shifts_grad = shifts if modulation is None else torch.zeros_like(shifts)
        has_bands = bands_grad is not None and bands_grad.numel() > 0
        # Before 3.7, Triton holds several copies of each array, and would spill them.
        tile = self._tile(4 if launching.VERSION >= (3, 7) else 16)
        bands = bands_grad if has_bands and bands_grad is not None else states
        launching.launch(
            pull_back_layers, self.samples, warps_for(tile * self.units // 2),
            grads, weights_grad, shifts_grad, adjacent(weights), states, shifts,
            adjacent(y_grad).contiguous(), adjacent(bands).contiguous(), self.table,
            *self.sizes, has_bands * self.pattern.width, shifts.shape[1], TILE=tile, **self.options,
        )  # fmt: skip
        return weights_grad, grads[0], None if modulation is None else shifts_grad

    def factor(self, bands: Tensor) -> BandFactors:
        return BandFactors(bands, self.pattern, copy=False)

    def pull_back_solve(self, factors: Any, b: Tensor, x_grad: Tensor) -> tuple[Tensor, Tensor]:
        stages = factors.stages(b, False)
        grads = factors.stages(x_grad, True)
        return -(grads[..., None, :] * self._windows(stages)).sum(2), grads[-1]

    def _windows(self, stages: Tensor) -> Tensor:
        """Return the number of each layer's stage that each of its stored entries multiplies."""
        return padded(stages, *self.pattern[:3]).unfold(-1, self.n, 1)

    def multiply(self, bands: Tensor, v: Tensor) -> Tensor:
        stages = v.new_empty(2, *v.shape)
        count = len(v) * self.samples
        tile = self._tile(1)
        launching.launch(
            multiply_layers, count, warps_for(tile),
            stages, adjacent(v).contiguous(), bands.detach(), self.table,
            len(self.shapes), self.samples, count, self.n, self.pattern.lower, self.pattern.width,
            PERIODIC=bool(self.pattern.periodic), TILE=tile, GRID=self.options["GRID"],
        )  # fmt: skip
        return stages[0]

    def _residual_and_step(
        self, weights: Tensor, modulation: Tensor | None, x: Tensor, y: Tensor
    ) -> tuple[Tensor, Tensor]:
        # Samples may have left the batch that these kernels were made for.
        fewer = copy.copy(self)
        fewer.samples = len(x)
        residual, _, bands = fewer.sweep(weights, x, modulation, states=False, bands=True, y=y)
        return residual, fewer.factor(bands).solve(residual[:, None], False)[:, 0]

    def newton(
        self,
        weights: Tensor,
        modulation: Tensor | None,
        x: Tensor,
        y: Tensor,
        loop: NewtonLoop | None,
    ) -> Any:
        step = partial(self._residual_and_step, weights)
        if loop is None:
            return step(modulation, x, y)[1], False
        return step_measures.iterate(step, modulation, x, y, loop)

    def unpack(self, bands: Tensor) -> list[Tensor]:
        return [
            data.narrow(1, self.pattern.lower - own.lower, own.width)
            for data, own in zip(bands.unbind(), self.patterns, strict=True)
        ]

    def pack(self, data: list[Tensor]) -> Tensor:
        lower, upper = self.pattern[:2]
        return torch.stack(
            [
                pad(own.cleared(band), (0, 0, lower - own.lower, upper - own.upper))
                for band, own in zip(data, self.patterns, strict=True)
            ]
        )
