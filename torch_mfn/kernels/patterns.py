"""The sizes that describe a band, or the network of a learned layer, to every back end."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad


class BandPattern(NamedTuple):
    """Where the entries of a band matrix lie.

    Attributes:
        lower: The number of diagonals below the main one.
        upper: The number above it.
        periodic: Whether the diagonals wrap around the corners.
        pivot: False where elimination is stable without row swaps, as it is for triangular and
            for diagonally dominant bands.
    """

    lower: int
    upper: int
    periodic: bool = False
    pivot: bool = True

    @property
    def width(self) -> int:
        return self.lower + self.upper + 1

    def transposed(self) -> "BandPattern":
        return self._replace(lower=self.upper, upper=self.lower)

    def folded(self, n: int) -> tuple[int, int]:
        """Return the lower and the upper width of the plain band that is really factorised."""
        if not self.periodic:
            return self.lower, self.upper
        reach = min(2 * max(self.lower, self.upper), n - 1)
        return reach, reach

    def columns(self, n: int, device: torch.device) -> Tensor:
        """Return the `(width, n)` columns of the stored entries, before any wrapping."""
        offsets = torch.arange(-self.lower, self.upper + 1, device=device)
        return torch.arange(n, device=device) + offsets[:, None]

    def cleared(self, data: Tensor) -> Tensor:
        """Return `(..., width, n)` band storage with zeros where it lies outside the matrix."""
        if self.periodic:
            return data
        columns = self.columns(data.shape[-1], data.device)
        return data.where((columns >= 0) & (columns < data.shape[-1]), 0)

    def folded_places(self, n: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """Return the `(n,)` rows and `(width, n)` columns of the entries in that plain band."""
        rows = torch.arange(n, device=device)
        columns = self.columns(n, device)
        return (fold(rows, n), fold(columns % n, n)) if self.periodic else (rows, columns)


def fold(i: Any, n: int) -> Any:
    """Return the position of unknown `i` in the order 0, n-1, 1, n-2, and so on.

    That order turns a periodic band into a plain one of twice the width. Unlike a low-rank
    correction for the corners it keeps pivoting, and so is stable for every matrix. The formula
    serves both tensors and compiled integers.
    """
    return (2 * n - 1 - abs(4 * i - 2 * n + 1)) // 2


class FillPattern(NamedTuple):
    """Where the entries of a sparse matrix's LU factors lie, as arrays of 64-bit integers.

    The factors are those of `A[row_order][:, column_order]`, with no further pivoting. They are
    stored together, row after row.

    Attributes:
        starts: The first stored number of each row, and then how many there are.
        diagonals: The stored number that is each row's pivot.
        columns: The column of each stored number.
        slots: For each entry of A, the stored number that starts as it.
    """

    row_order: np.ndarray
    column_order: np.ndarray
    starts: np.ndarray
    diagonals: np.ndarray
    columns: np.ndarray
    slots: np.ndarray


class NetworkShape(NamedTuple):
    r"""The sizes of the small convolutional network that every learned band layer reduces to.

    With :math:`w_i` the window of sites `i - left` to `i + right`, zero or wrapped past the ends,

    .. math:: y_i = A w_i + o + V \sigma(W w_i + b), \qquad \sigma(z) = z / \sqrt{1 + z^2}.

    One set of coefficients holds A, o, W, b and V in that order, each flattened by rows.

    Known parameters enter by feature-wise linear modulation (Perez and others, 2018). The
    modulation of a sample holds a shift that is added to b, and then a, g and e, which make the
    value :math:`a x_i + g y_i + e`.

    Attributes:
        channels: The numbers at each site.
        hidden: The number of hidden units.
        weight_sets: 1 if all sites share their coefficients, and otherwise the number of sites.
        dominant: Whether the Jacobian is sure to be diagonally dominant.
        modulated: Whether each sample brings a modulation.
        modulated_by_site: Whether it brings one for each site, and not one for all.
        free: Whether the coefficients are still to go through `dominant_coefficients`. Only a back
            end that says that it `takes_free_weights` is given such, and never for a backward pass.
    """

    left: int
    right: int
    channels: int
    hidden: int
    weight_sets: int
    periodic: bool
    dominant: bool
    modulated: bool = False
    modulated_by_site: bool = False
    free: bool = False

    @property
    def taps(self) -> int:
        """The length of a window."""
        return (self.left + self.right + 1) * self.channels

    @property
    def sections(self) -> tuple[int, int, int, int, int]:
        """The lengths of A, o, W, b and V."""
        channels = self.channels
        hidden = self.hidden
        taps = self.taps
        return channels * taps, channels, hidden * taps, hidden, channels * hidden

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.weight_sets * sum(self.sections)

    @property
    def modulation_width(self) -> int:
        """The length of one site's modulation."""
        return self.modulated * (self.hidden + 3 * self.channels)

    def modulation_size(self, n: int) -> int:
        """Return the length of one sample's modulation, for `n` unknowns."""
        return self.modulation_width * (n // self.channels if self.modulated_by_site else 1)

    @property
    def pattern(self) -> BandPattern:
        """The band of the Jacobian."""
        lower, upper = ((reach + 1) * self.channels - 1 for reach in (self.left, self.right))
        return BandPattern(lower, upper, self.periodic, pivot=not self.dominant)


# The activation is 1 to rounding long before this, and the square still fits in float32.
SATURATION = 1e15
# The share of the identity that the network of a residual layer may cancel.
DOMINANCE_LIMIT = 0.95
# Magnitudes are rounded off at this size, upwards, so that an optimiser meets no kink.
MAGNITUDE_ROUNDING = 1e-3


def padded(x: Tensor, before: int, after: int, periodic: bool) -> Tensor:
    """Extend the last axis past both ends: by wrapping around, or else with zeros."""
    if not periodic:
        return pad(x, (before, after))
    n = x.shape[-1]
    return x[..., torch.arange(-before, n + after, device=x.device) % n]
