"""How large each unknown is, as far as one point can tell.

Lengths of steps, of probes and of differences are measured by these sizes. An entry that is small
may be in a small unit, or may be a place where a field crosses zero or fades out.
"""

import math
from itertools import pairwise

import numpy as np

# Neighbours in a field are within this many decades.
_CLOSE = 1.5
# That must hold at this fraction of its sites, since a field may cross zero.
_MOSTLY = 0.8
# An entry above this fraction of the largest is in no tail.
_LARGE = 1e-3
# The most interleaved fields that are looked for.
_MOST_CHANNELS = 8
# An entry below this fraction of the largest may be nothing but rounding error.
NEGLIGIBLE = 1e-13


def norm(vector: np.ndarray) -> float:
    """Return the 2-norm, or infinity if the vector is not finite."""
    square = vector.dot(vector)
    if 1e-280 < square < math.inf:
        return math.sqrt(square)
    largest = float(abs(vector).max())
    if not largest < math.inf:
        return math.inf
    return largest and largest * math.sqrt(np.square(vector / largest).sum())


def sizes_of(x: np.ndarray) -> np.ndarray:
    """Return a positive size for each unknown: its field's, or else its own, or 1 if x is zero."""
    magnitudes = abs(x)
    if not magnitudes.any():
        return np.ones_like(magnitudes)
    fields = field_sizes(x)
    # Rounding errors are told from small units by lying in a field, or in a cluster of their own.
    least = NEGLIGIBLE * magnitudes.max()
    is_cluster = np.count_nonzero(magnitudes[magnitudes <= least]) >= 8
    is_cluster &= not ((magnitudes > least) & (magnitudes < 1e4 * least)).any()
    least *= np.count_nonzero(fields) > 0.7 * len(x) or is_cluster
    sizes = np.where(fields > 0, fields, magnitudes * (magnitudes > least))
    return np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]))


def field_sizes(x: np.ndarray) -> np.ndarray:
    """Return the root mean square of the field that each entry is in, or 0 if it is in none.

    In a field most neighbours are alike. Several may be interleaved, or lie end to end.
    """
    n = len(x)
    for channels in range(1, 1 + min(_MOST_CHANNELS, max(1, n // 8))):
        if n % channels == 0:
            lines = abs(x).reshape(-1, channels).T
            if all(map(_is_smooth, lines)):
                return np.stack([_end_to_end(line) for line in lines], 1).ravel()
    return np.zeros(n)


def _jumps(values: np.ndarray) -> np.ndarray:
    """Return the decades between neighbours that are not zero, or NaN where both are small."""
    is_large = values >= _LARGE * values.max()
    return np.where(is_large[1:] | is_large[:-1], abs(np.diff(np.log10(values))), np.nan)


def _is_smooth(line: np.ndarray) -> bool:
    if not line.any():
        return True
    jumps = _jumps(line[line > 0])
    all_jumps = abs(np.diff(np.log10(line[line > NEGLIGIBLE * line.max()])))
    is_smooth_where_large = (jumps < _CLOSE).sum() >= _MOSTLY * (jumps >= 0).sum()
    return bool(is_smooth_where_large and 3 * (all_jumps < _CLOSE).sum() >= 2 * len(all_jumps))


def _end_to_end(line: np.ndarray) -> np.ndarray:
    """A field may fade out, however steeply. Only a jump from a large entry begins another."""
    sizes = np.zeros(len(line))
    places = np.flatnonzero(line)
    if len(places) < 2:
        return sizes
    # Of many entries, one comes close to zero by chance.
    cuts = places[1:][_jumps(line[places]) > math.log10(max(1e3, 30 * len(line)))]
    if len(line) < 16:
        # Too few to show a tail.
        cuts = places[1:][abs(np.diff(np.log10(line[places]))) > 3]
    for start, end in pairwise([0, *cuts, len(line)]):
        part = line[start:end]
        if part.max() < _LARGE * line.max():
            sizes[start:end] = _end_to_end(part) if _is_smooth(part) else 0
        elif end - start > 1:
            sizes[start:end] = norm(part) / math.sqrt(np.count_nonzero(part >= _LARGE * part.max()))
    return sizes
