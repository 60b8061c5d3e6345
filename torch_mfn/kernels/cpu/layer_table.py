"""The table that tells compiled code the sizes of each layer, and where its numbers lie."""

from array import array
from functools import lru_cache
from typing import NamedTuple

from torch_mfn.kernels.patterns import BandPattern, NetworkShape

from .runtime.addresses import integers_at
from .runtime.routines import inlined

# A layer's factors begin with its info, and with whether rows were swapped.
INFO = 0
PIVOTED = 1
HEADER = 2
# A sample that is alone is cut into pieces of so many sites, which fill the lanes of a network.
PIECE = 16


class Entry(NamedTuple):
    """One layer. Offsets count vectors from the start of a group, or numbers for `weights_at`.

    Attributes:
        n: The numbers in a line.
        lines: How many lines a sample has, and `groups` how many vectors they fill.
        stride: The numbers of a field from one site of a line to the next.
        band_step: The vectors in the band of a group of lines, and `factors_step` in its factors.
    """

    n: int
    lower: int
    upper: int
    periodic: int
    pivot: int
    folded_lower: int
    folded_upper: int
    band_at: int
    band_step: int
    factors_at: int
    factors_step: int
    lines: int
    groups: int
    stride: int
    left: int = 0
    channels: int = 0
    taps: int = 0
    hidden: int = 0
    weights_at: int = 0
    weights_size: int = 0
    weights_step: int = 0
    modulated: int = 0
    modulation_at: int = 0
    modulation_step: int = 0


class Sizes(NamedTuple):
    """What all the layers of a table take together, for each group of systems.

    Attributes:
        n: The numbers in a field, and `field` those with a margin at each end.
        margin: How far any layer reads past the ends of a line.
        longest: The numbers in the longest line.
        room: On a grid, those with the margins. Otherwise zero.
    """

    layers: int
    n: int
    field: int
    margin: int
    longest: int
    room: int
    band_size: int
    largest_band: int
    factors_size: int
    modulation_size: int


_FIELDS = len(Entry._fields)
_SIZES = len(Sizes._fields)


@inlined
def sizes_at(table: int) -> Sizes:
    return Sizes(*integers_at(table, _SIZES))


@inlined
def entry_at(table: int, layer: int) -> Entry:
    return Entry(*integers_at(table + 8 * (_SIZES + _FIELDS * layer), _FIELDS))


class LayerTable:
    """The entries of consecutive bands, or of networks whose coefficients start at `offsets`.

    On a grid, `spans` are the `lines` of `interface.Backend`, of which `lanes` make a group.

    Attributes:
        work: The multiply-adds for each group, from which the number of threads is chosen.
        spare: The vectors that a network needs beside its input and its results.
    """

    def __init__(
        self,
        layers: tuple[BandPattern, ...] | tuple[NetworkShape, ...],
        n: int,
        offsets: tuple[int, ...],
        spans: tuple[tuple[int, int, int], ...] = (),
        lanes: int = 1,
    ) -> None:
        self.patterns = [
            item.pattern if isinstance(item, NetworkShape) else item for item in layers
        ]
        self.entries: list[Entry] = []
        self.is_grid = bool(spans)
        self.work = self.spare = 0
        band_size = factors_size = modulation_size = 0
        for i, (layer, pattern) in enumerate(zip(layers, self.patterns, strict=True)):
            length, _, stride = spans[i] if spans else (n, 0, 0)
            lines = n // length if spans else 1
            groups = -(-lines // lanes)
            lower, upper = pattern.folded(length)
            pivot = pattern.pivot and lower > 0
            band = length * pattern.width
            # Pivoting widens U by `lower` diagonals, and needs one more number to record the swap.
            factors = HEADER + length * (lower + upper + 1 + pivot * (lower + 1))
            places = band_size, band, factors_size, factors
            entry = Entry(length, *pattern[:3], pivot, lower, upper, *places, lines, groups, stride)
            if isinstance(layer, NetworkShape):
                entry = _with_network(entry, layer, offsets[i], modulation_size)
                modulation_size += layer.modulation_size(n)
                self.spare = max(self.spare, _spare_of(entry))
            self.entries.append(entry)
            band_size += groups * band
            factors_size += groups * factors
            each = 10 + (lower + 2) * (upper + 2) + entry.hidden * (entry.taps + 8)
            self.work += groups * length * each
        margin = max(max(entry.lower, entry.upper) for entry in self.entries)
        longest = max(entry.n for entry in self.entries)
        self.sizes = Sizes(
            layers=len(layers),
            n=n,
            field=n + 2 * margin,
            margin=margin,
            longest=longest,
            room=self.is_grid * (longest + 2 * margin),
            band_size=band_size,
            largest_band=max(entry.band_step for entry in self.entries),
            factors_size=factors_size,
            modulation_size=modulation_size,
        )
        self._table = array("q", (field for row in (self.sizes, *self.entries) for field in row))

    @property
    def address(self) -> int:
        return self._table.buffer_info()[0]


def _with_network(entry: Entry, shape: NetworkShape, weights_at: int, modulation_at: int) -> Entry:
    return entry._replace(
        left=shape.left,
        channels=shape.channels,
        taps=shape.taps,
        hidden=shape.hidden,
        weights_at=weights_at,
        weights_size=sum(shape.sections),
        weights_step=sum(shape.sections) if shape.weight_sets > 1 else 0,
        modulated=shape.modulated,
        modulation_at=modulation_at,
        modulation_step=shape.modulation_width * shape.modulated_by_site,
    )


def _spare_of(entry: Entry) -> int:
    """Return the vectors that a piece takes, with its window, its band and its coefficients."""
    rows = entry.channels * (entry.lower + entry.upper + 3)
    each_site = rows + entry.weights_step + entry.modulation_step
    return PIECE * each_site + entry.taps + entry.weights_size + 3 * entry.hidden


network_table = lru_cache(maxsize=64)(LayerTable)


@lru_cache(maxsize=256)
def band_table(pattern: BandPattern, layers: int, n: int) -> LayerTable:
    return LayerTable((pattern,) * layers, n, ())
