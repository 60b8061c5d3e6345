"""Band LU by dense blocks, for wide bands and for pivots and determinants.

This is the blocked elimination of LAPACK's `gbtrf`. Each step gives one panel of columns to torch's
own LU, so a card's library does the work.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torch_mfn.kernels.reference import TorchFactors
from torch_mfn.precision import full_precision

# With narrower panels, the launches would cost more than the zeros that these carry.
_LEAST_COLUMNS = 64


class _Panel(NamedTuple):
    """The factors of some columns: the order of their rows, L and U there, and U to the right."""

    order: Tensor
    square: Tensor
    below: Tensor
    beside: Tensor


def _dense(rows: Tensor) -> Tensor:
    """Return `(systems, k, width)` rows of a band, each one column further right than the last."""
    systems, k, width = rows.shape
    return pad(rows, (0, k)).flatten(1)[:, : k * (k + width - 1)].view(systems, k, k + width - 1)


class BlockedFactors(TorchFactors):
    """See `interface.Factors`.

    A lower triangular band must not be pivoted, so its transpose is factorised.
    """

    def _eliminate(self, data: Tensor) -> None:
        self._arrange(data)
        n = self.n
        lower, upper = self.pattern.folded(n)
        rows = self.work[:, :n, : lower + upper + 1]
        self.is_flipped = lower > 0 == upper
        if self.is_flipped:
            padded = pad(rows, (0, 0, 0, lower))
            rows = torch.stack([padded[:, k : k + n, lower - k] for k in range(lower + 1)], -1)
            lower, upper = upper, lower
        size = min(max(lower, _LEAST_COLUMNS), n)
        # Rows of the identity fill the last panel.
        rows = pad(rows, (0, 0, 0, -n % size + lower))
        rows[:, n:, lower] = 1
        active = _dense(rows[:, :lower])[..., lower:] if lower else rows[:, :0, :upper]
        self.panels = []
        swaps = []
        for start in range(0, n, size):
            entering = _dense(rows[:, start + lower : start + lower + size])
            window = torch.cat([pad(active, (0, size)), entering], 1)
            factors, pivots, _ = torch.linalg.lu_factor_ex(window[..., :size])
            order = torch.lu_unpack(factors, pivots, unpack_data=False)[0].argmax(1)[..., None]
            square, below = factors.split([size, lower], 1)
            top, active = window[..., size:].take_along_dim(order, 1).split([size, lower], 1)
            with full_precision(data):
                beside = solve_triangular(square, top, upper=False, unitriangular=True)
                active = active - below @ beside
            self.panels.append(_Panel(order, square, below, beside))
            swaps.append(pivots - torch.arange(1, size + 1, device=data.device))
        self.swaps = torch.cat(swaps, 1)
        self.work = torch.cat([panel.square.diagonal(0, 1, 2) for panel in self.panels], 1)

    @property
    def _pivots(self) -> Tensor:
        return self.work[:, : self.n].unflatten(0, (self.layers, self.batch))

    def solve(self, b: Tensor, transposed: bool) -> Tensor:
        return self.stages(b, transposed, False)[0]

    def stages(self, b: Tensor, transposed: bool, every: bool) -> Tensor:
        """See `BandFactors.stages`."""
        x = b.new_zeros(self.batch, self.work.shape[1] + self.panels[0].beside.shape[2], b.shape[1])
        x[:, self.place] = b.mT
        substitute = _substitute_transposed if transposed != self.is_flipped else _substitute
        found = b.new_empty(self.layers if every else 1, *b.shape)
        for layer in range(self.layers) if transposed else reversed(range(self.layers)):
            own = slice(layer * self.batch, (layer + 1) * self.batch)
            with full_precision(b):
                substitute(x, [_Panel(*(part[own] for part in panel)) for panel in self.panels])
            # An infinite pivot would give a finite, wrong answer. This makes it NaN.
            x[:, : self.n] += 0 * self._pivots[layer, :, :, None]
            found[layer * every] = x[:, self.place].mT
        return found


def _parts(x: Tensor, k: int, panel: _Panel) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return views of x: a panel's rows and those below, both and apart, and its later columns."""
    size, reach = panel.beside.shape[1:]
    rows = x[:, k * size :][:, : panel.order.shape[1]]
    return rows, rows[:, :size], rows[:, size:], x[:, (k + 1) * size :][:, :reach]


def _substitute(x: Tensor, panels: list[_Panel]) -> None:
    for k, panel in enumerate(panels):
        rows, own, below, _ = _parts(x, k, panel)
        rows.copy_(rows.take_along_dim(panel.order, 1))
        own.copy_(solve_triangular(panel.square, own, upper=False, unitriangular=True))
        below -= panel.below @ own
    for k, panel in reversed(list(enumerate(panels))):
        _, own, _, later = _parts(x, k, panel)
        own.copy_(solve_triangular(panel.square, own - panel.beside @ later, upper=True))


def _substitute_transposed(x: Tensor, panels: list[_Panel]) -> None:
    for k, panel in enumerate(panels):
        _, own, _, later = _parts(x, k, panel)
        own.copy_(solve_triangular(panel.square.mT, own, upper=False))
        later -= panel.beside.mT @ own
    for k, panel in reversed(list(enumerate(panels))):
        rows, own, below, _ = _parts(x, k, panel)
        side = own - panel.below.mT @ below
        own.copy_(solve_triangular(panel.square.mT, side, upper=True, unitriangular=True))
        rows.scatter_(1, panel.order.expand_as(rows), rows.clone())
