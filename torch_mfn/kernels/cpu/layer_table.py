"""The table that tells compiled code the sizes of each layer, and where its numbers lie."""

from array import array
from functools import lru_cache
from typing import NamedTuple

from torch_mfn.kernels.patterns import BandPattern, NetworkShape

from .runtime.lanes import integers_at
from .runtime.routines import inlined

# A layer's factors begin with its info, and with whether rows were swapped.
INFO, PIVOTED, HEADER = 0, 1, 2


class Entry(NamedTuple):
    """One layer. Offsets count vectors from the start of a group, or numbers for `weights_at`."""

    n: int
    lower: int
    upper: int
    periodic: int
    pivot: int
    folded_lower: int
    folded_upper: int
    band_at: int
    factors_at: int
    left: int = 0
    channels: int = 0
    taps: int = 0
    hidden: int = 0
    weights_at: int = 0
    weights_step: int = 0
    modulated: int = 0
    modulation_at: int = 0
    modulation_step: int = 0


_FIELDS = len(Entry._fields)


@inlined
def entry_at(table: int, layer: int) -> Entry:
    return Entry(*integers_at(table + 8 * _FIELDS * layer, _FIELDS))


class LayerTable:
    """The entries of consecutive bands, or of networks whose coefficients start at `offsets`.

    Attributes:
        band_size: The vectors that the bands of all layers take, for each group of systems.
        factors_size: Likewise for their factors.
        margin: How far any layer reads past the ends of a field.
        work: The multiply-adds for each group, from which the number of threads is chosen.
    """

    def __init__(
        self,
        layers: tuple[BandPattern, ...] | tuple[NetworkShape, ...],
        n: int,
        offsets: tuple[int, ...],
    ) -> None:
        self.n, self.layers = n, len(layers)
        self.patterns = [
            item.pattern if isinstance(item, NetworkShape) else item for item in layers
        ]
        self.entries: list[Entry] = []
        self.band_size = self.factors_size = self.largest_band = 0
        self.modulation_size = self.work = 0
        for i, (layer, pattern) in enumerate(zip(layers, self.patterns, strict=True)):
            lower, upper = pattern.folded(n)
            pivot = pattern.pivot and lower > 0
            entry = Entry(n, *pattern[:3], pivot, lower, upper, self.band_size, self.factors_size)
            if isinstance(layer, NetworkShape):
                entry = entry._replace(
                    left=layer.left,
                    channels=layer.channels,
                    taps=layer.taps,
                    hidden=layer.hidden,
                    weights_at=offsets[i],
                    weights_step=sum(layer.sections) if layer.weight_sets > 1 else 0,
                    modulated=layer.modulated,
                    modulation_at=self.modulation_size,
                    modulation_step=layer.modulation_width * layer.modulated_by_site,
                )
                self.modulation_size += layer.modulation_size(n)
            self.entries.append(entry)
            # Pivoting widens U by `lower` diagonals, and needs one more number to record the swap.
            factors = HEADER + n * (lower + upper + 1 + pivot * (lower + 1))
            self.band_size += n * pattern.width
            self.factors_size += factors
            self.largest_band = max(self.largest_band, n * pattern.width)
            self.work += n * (10 + (lower + 2) * (upper + 2) + entry.hidden * (entry.taps + 8))
        self.margin = max(max(entry.lower, entry.upper) for entry in self.entries)
        self.largest_hidden = max(entry.hidden for entry in self.entries)
        self._table = array("q", (field for entry in self.entries for field in entry))

    @property
    def address(self) -> int:
        return self._table.buffer_info()[0]


network_table = lru_cache(maxsize=64)(LayerTable)


@lru_cache(maxsize=256)
def band_table(pattern: BandPattern, layers: int, n: int) -> LayerTable:
    return LayerTable((pattern,) * layers, n, ())
