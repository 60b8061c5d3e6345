"""The table that tells compiled code the sizes of each layer, and where its numbers lie."""

from array import array
from functools import lru_cache
from typing import NamedTuple

from ..shapes import Pattern, Stencil
from .lanes import integers_at
from .routines import inlined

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
    driven: int = 0
    drive_at: int = 0
    drive_step: int = 0


_FIELDS = len(Entry._fields)


@inlined
def entry_at(table: int, layer: int) -> Entry:
    return Entry(*integers_at(table + 8 * _FIELDS * layer, _FIELDS))


class Plan:
    """A run of bands, or of stencil networks whose coefficients start at `offsets`."""

    def __init__(
        self, layers: tuple[Pattern, ...] | tuple[Stencil, ...], n: int, offsets: tuple[int, ...]
    ) -> None:
        self.n, self.layers = n, len(layers)
        self.patterns = [item.pattern if isinstance(item, Stencil) else item for item in layers]
        self.entries: list[Entry] = []
        # Vectors for each group: in all layers, and in the largest.
        self.band_size = self.factors_size = self.largest_band = self.largest_factors = 0
        self.drive_size = 0
        # Multiply-adds for each group.
        self.work = 0
        for i, (layer, pattern) in enumerate(zip(layers, self.patterns, strict=True)):
            lower, upper = pattern.folded(n)
            pivot = pattern.pivot and lower > 0
            entry = Entry(n, *pattern[:3], pivot, lower, upper, self.band_size, self.factors_size)
            if isinstance(layer, Stencil):
                entry = entry._replace(
                    left=layer.left,
                    channels=layer.channels,
                    taps=layer.taps,
                    hidden=layer.hidden,
                    weights_at=offsets[i],
                    weights_step=sum(layer.sections) if layer.variants > 1 else 0,
                    driven=layer.driven,
                    drive_at=self.drive_size,
                    drive_step=layer.drive_width * layer.local,
                )
                self.drive_size += layer.drive_size(n)
            self.entries.append(entry)
            # Pivoting widens U by `lower` diagonals, and needs one more number to record the swap.
            factors = HEADER + n * (lower + upper + 1 + pivot * (lower + 1))
            self.band_size += n * pattern.width
            self.factors_size += factors
            self.largest_band = max(self.largest_band, n * pattern.width)
            self.largest_factors = max(self.largest_factors, factors)
            self.work += n * (10 + (lower + 2) * (upper + 2) + entry.hidden * (entry.taps + 8))
        self.margin = max(max(entry.lower, entry.upper) for entry in self.entries)
        self.largest_hidden = max(entry.hidden for entry in self.entries)
        self._table = array("q", (field for entry in self.entries for field in entry))

    @property
    def table(self) -> int:
        return self._table.buffer_info()[0]


stencil_plan = lru_cache(maxsize=64)(Plan)


@lru_cache(maxsize=256)
def band_plan(pattern: Pattern, layers: int, n: int) -> Plan:
    return Plan((pattern,) * layers, n, ())
