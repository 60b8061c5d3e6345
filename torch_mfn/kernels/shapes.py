"""The sizes that describe a band or a stencil network to every back end."""

from typing import NamedTuple


class Pattern(NamedTuple):
    """Where a band's entries lie.

    `pivot` is False where elimination is stable without row swaps: for triangular and for
    diagonally dominant bands.
    """

    lower: int
    upper: int
    periodic: bool = False
    pivot: bool = True

    @property
    def width(self) -> int:
        return self.lower + self.upper + 1

    def transposed(self) -> "Pattern":
        return self._replace(lower=self.upper, upper=self.lower)

    def folded(self, n: int) -> tuple[int, int]:
        """The lower and upper width of the plain band that is really factorised.

        Taking the unknowns in the order 0, n-1, 1, n-2, ... turns a periodic band into a plain
        one of twice the width. Unlike a low-rank correction for the corners, that keeps partial
        pivoting, and so is stable for every matrix.
        """
        if not self.periodic:
            return self.lower, self.upper
        reach = min(2 * max(self.lower, self.upper), n - 1)
        return reach, reach


class Stencil(NamedTuple):
    r"""The sizes of a stencil network, the map that every built-in layer reduces to.

    With :math:`w_i` the window of sites `i - left` to `i + right`, zero or wrapped past the ends,

    .. math:: y_i = A w_i + o + V \sigma(W w_i + b), \qquad \sigma(z) = z / \sqrt{1 + z^2}.

    Its coefficients are `variants` rows, one for all sites or one for each. A row holds A, o, W, b
    and V in that order, each flattened by rows.

    A `driven` network also gets numbers of each sample's own: a shift to add to b, and then a, g
    and e, which make its value :math:`a x_i + g y_i + e`. That drive is one row for all sites, or
    if it is `local` one for each.
    """

    left: int
    right: int
    channels: int
    hidden: int
    variants: int
    periodic: bool
    dominant: bool
    driven: bool = False
    local: bool = False

    @property
    def taps(self) -> int:
        return (self.left + self.right + 1) * self.channels

    @property
    def sections(self) -> tuple[int, int, int, int, int]:
        """The lengths of A, o, W, b and V."""
        channels, hidden, taps = self.channels, self.hidden, self.taps
        return channels * taps, channels, hidden * taps, hidden, channels * hidden

    @property
    def size(self) -> int:
        return self.variants * sum(self.sections)

    @property
    def drive_width(self) -> int:
        return self.driven * (self.hidden + 3 * self.channels)

    def drive_size(self, n: int) -> int:
        return self.drive_width * (n // self.channels if self.local else 1)

    @property
    def pattern(self) -> Pattern:
        lower, upper = ((reach + 1) * self.channels - 1 for reach in (self.left, self.right))
        return Pattern(lower, upper, self.periodic, pivot=not self.dominant)


# The activation is 1 to rounding long before this, and the square still fits in float32.
SATURATION = 1e15
