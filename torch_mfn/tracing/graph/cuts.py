"""Finding the cuts of a program: the points where just n scalars carry all that is needed of x.

A cut is a vertex separator of the DAG, and the Jacobian is the product of those of the two sides.
"""

from collections import deque
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from torch_mfn.tracing.errors import TraceError, trace_error
from torch_mfn.tracing.tape import Tape, ids_of

# With more live nodes, none is tried as a value that a later layer could compute again.
_MOST_LIVE = 16
# The nodes that one such try may visit.
_MOST_VISITS = 64
# The most cuts in one turn of a loop that is recognised.
_MOST_CUTS = 8


def singular(line: str, cause: str) -> TraceError:
    """Return the error for a program that is singular whatever its values."""
    return trace_error(
        line,
        f"The program is structurally singular: {cause}, so its Jacobian has no inverse at any x. "
        "Look for an unknown that is dropped, or an equation that is missing or repeated.",
    )


def find_cuts(tape: Tape) -> list[np.ndarray]:
    """Return the ids of each cut, from the input to the output, by liveness analysis."""
    cuts = [tape.ids(tape.output)]
    live = Live(tape)
    live.add(tape.output.reads())
    if live.count < tape.n:
        cause = f"its {tape.n} outputs are only {live.count} different values that depend on x"
        raise singular(tape.nodes[max(live.masks, default=0)].line, cause)
    seen = np.sort(cuts[0])
    # The node at which each of the last few cuts was found, and what was live there.
    k = len(tape.nodes)
    recent = deque[tuple[int, dict[int, np.ndarray]]](maxlen=_MOST_CUTS)
    while (k := k - 1) > 0:
        if k not in live.masks:
            continue
        live.add(tape.nodes[k].reads(live.pop(k)))
        masks = live.essential()
        count = sum(map(live.counts.__getitem__, masks))
        if count < tape.n:
            cause = f"only {count} values carry its {tape.n} unknowns to this line"
            raise singular(tape.nodes[k].line, cause)
        if count == tape.n:
            ids = np.concatenate([ids_of(node, masks[node].nonzero()[0]) for node in sorted(masks)])
            if not np.array_equal(ids, seen):
                seen = ids
                cuts.append(seen)
                for back, (later, before) in enumerate(reversed(recent), 1):
                    if turns := _repeats(tape, k, later - k, live.masks, before):
                        shift = ids_of(later - k, np.zeros(1))
                        cuts += [
                            cut - t * shift for t in range(1, turns + 1) for cut in cuts[-back:]
                        ]
                        live.shift(turns * (later - k))
                        k = k - turns * (later - k)
                        seen = cuts[-1]
                        recent.clear()
                        break
                recent.append((k, {node: mask.copy() for node, mask in live.masks.items()}))
    return aligned(cuts[::-1]) if len(cuts) > 1 else [np.arange(tape.n), *cuts]


def _repeats(
    tape: Tape, k: int, period: int, live: dict[int, np.ndarray], before: dict[int, np.ndarray]
) -> int:
    """Return how many more times the analysis would do just what it did for the last nodes.

    Those are `period` nodes from the k-th on, which led from the masks `before` to those of `live`.
    """
    same = (np.array_equal(mask, before.get(node + period, ())) for node, mask in live.items())
    if len(live) != len(before) or not all(same):
        return 0

    def wiring(j: int) -> Any:
        node = tape.nodes[j]
        found: list[Any] = [node.size, node.active, node.patterns and [*map(id, node.patterns)]]
        for operand in node.operands:
            sources = [tape.nodes[source].active and j - source for source in operand.sources]
            found += id(operand.index), operand.starts, sources
        return found

    last = cache(wiring)
    j = k - 1
    while j > 0 and wiring(j) == last(k + (j - k) % period):
        j -= 1
    # The search for values that follow from others looks back as far as the oldest live node.
    return max(0, (min(live) - 1 - j) // period)


def aligned(cuts: list[np.ndarray]) -> list[np.ndarray]:
    """Between the ends, a scalar keeps its place while it lives, as in an update in place.

    New ones take the places that have come free. So `u[1:-1] += ...` needs no reordering.
    """
    done = cuts[:1]
    for cut in cuts[1:-1]:
        placed = done[-1].copy()
        placed[~np.isin(done[-1], cut)] = cut[~np.isin(cut, done[-1])]
        done.append(placed)
    return [*done, cuts[-1]]


class Live:
    """A mask for each active node, of the scalars that are read later."""

    def __init__(self, tape: Tape) -> None:
        self.nodes = tape.nodes
        self.count = 0
        self.masks = dict[int, np.ndarray]()
        self.counts = dict[int, int]()

    def add(self, reads: Iterable[tuple[int, np.ndarray]]) -> None:
        for node, offsets in reads:
            if self.nodes[node].active:
                size = self.nodes[node].size
                mask = self.pop(node) if node in self.masks else np.zeros(size, bool)
                mask[offsets] = True
                self.masks[node] = mask
                self.counts[node] = int(np.count_nonzero(mask))
                self.count += self.counts[node]

    def shift(self, count: int) -> None:
        """Move every mask back by so many nodes."""
        self.masks = {node - count: mask for node, mask in self.masks.items()}
        self.counts = {node - count: size for node, size in self.counts.items()}

    def pop(self, node: int) -> np.ndarray:
        self.count -= self.counts.pop(node)
        return self.masks.pop(node)

    def essential(self) -> dict[int, np.ndarray]:
        """Without what follows from the rest, such as the force that Verlet carries over."""
        if not 1 < len(self.masks) <= _MOST_LIVE:
            return self.masks
        whole = {node for node, count in self.counts.items() if count == self.nodes[node].size}
        return {node: mask for node, mask in self.masks.items() if not self._follows(node, whole)}

    def _follows(self, node: int, whole: set[int]) -> bool:
        pending = [node]
        seen = {node}
        oldest = min(whole, default=node)
        while pending:
            current = pending.pop()
            if current <= oldest or len(seen) > _MOST_VISITS:
                return False
            sources = {
                source for operand in self.nodes[current].operands for source in operand.sources
            }
            new = [source for source in sources - whole - seen if self.nodes[source].active]
            seen.update(new)
            pending += new
        return True
