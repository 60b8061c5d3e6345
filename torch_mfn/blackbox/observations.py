"""The secants of F that a `Solver` keeps, from which it fits a law."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from torch_mfn.surrogate.laws.evaluations import Evaluations
from torch_mfn.surrogate.laws.inference import MOST_ENTRIES, MOST_SCALARS

from .sample import Point, Sample
from .sizes import norm

# The secants that are kept beside those of the medium. Each adds to the time of a fit.
_MOST = 12
# So many are kept however large n is.
_LEAST = 4
# Between those two, they are limited to about so many numbers in each of their vectors.
_NUMBERS = 2**22
# A trial that made the residual this many times larger has left the states that matter.
_WILD = 10
# Two states are as good as one if they are closer than this, beside their size.
_APART = 1e-2


class _Secant(NamedTuple):
    """Two points with their residuals, and the target and the context that those are for.

    The target is None for a fixed point, where it is the point itself.
    """

    start: Point
    end: Point
    y: np.ndarray | None
    context: np.ndarray


class Observations:
    """Keeps the probes of one Jacobian, and other secants from states that differ the most.

    Attributes:
        probes: Secants from one point, which show the medium of every row.
        takes_probes: Whether the next Jacobian is to give those, if there are none.
        added: How many secants there have been.
    """

    def __init__(self, n: int) -> None:
        self.most = min(max(_NUMBERS // n, _LEAST), _MOST)
        self.probes: list[_Secant] = []
        self.others: list[_Secant] = []
        # How far each of the others starts from where the next one does.
        self.distances: list[float] = []
        self.added = 0
        self.takes_probes = True

    def add(self, sample: Sample, start: Point, end: Point, is_probe: bool) -> None:
        """Keep a secant, unless it is lost in rounding or leads far astray."""
        size = norm(start.x)
        length = norm(end.x - start.x)
        is_wild = length > _APART * size and norm(end.residual) > _WILD * norm(start.residual)
        if not length > 1e3 * sample.precision * size or (is_wild and not is_probe):
            return
        if not norm(end.residual - start.residual) < np.inf:
            return
        self.added += 1
        secant = _Secant(start, end, None if sample.is_fixed_point else sample.y, sample.context)
        is_first = self.probes[0].start.x is start.x if self.probes else self.takes_probes
        if is_probe and is_first and len(self.probes) < MOST_ENTRIES:
            self.probes.append(secant)
            return
        if self.others:
            self.distances.append(norm(start.x - self.others[-1].start.x))
        self.others.append(secant)
        if len(self.others) > self.most:
            self._drop(int(np.argmin(self.distances)))

    def _drop(self, i: int) -> None:
        del self.others[i]
        del self.distances[i]
        if i:
            self.distances[i - 1] = norm(self.others[i].start.x - self.others[i - 1].start.x)

    def evaluations(self, order: np.ndarray) -> Evaluations:
        """Return the secants with their unknowns in this order. The latest comes last."""
        secants = self.probes + self.others
        places: dict[tuple[int, int], int] = {}
        rows: list[tuple[np.ndarray, ...]] = []

        def place(point: Point, secant: _Secant) -> int:
            key = id(point.x), id(point.residual)
            if key not in places:
                places[key] = len(rows)
                context = secant.context if len(secant.context) <= MOST_SCALARS else np.empty(0)
                value = point.residual + (point.x if secant.y is None else secant.y)
                rows.append((point.x[order], value[order], context))
            return places[key]

        pairs = [(place(one.start, one), place(one.end, one)) for one in secants]
        # Long secants between the states hold the values of the law, as short ones hold its slopes.
        between = [
            (place(one.start, one), place(other.start, other))
            for one, other in pairwise(secants)
            if np.array_equal(one.context, other.context)
            and norm(one.start.x - other.start.x) > _APART * norm(one.start.x)
        ]
        pairs[-1:-1] = [pair for pair in between if pair not in pairs]
        x, y, context = (torch.from_numpy(np.array(part)) for part in zip(*rows, strict=True))
        return Evaluations(x, y, context, torch.tensor(pairs).mT, len(self.probes))
