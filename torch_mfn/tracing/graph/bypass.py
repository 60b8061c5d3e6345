"""Finding a tape that is g(x, Φ(x)), where only the late use of x hides the cuts of Φ."""

import numpy as np

from torch_mfn.tracing.tape import Tape, ids_of

from .cuts import Live
from .slicing import between


def split_bypass(tape: Tape) -> tuple[Tape, Tape] | None:
    """Return the tape of Φ, and one that maps x and u to g(x, u) and u, if there are such.

    A bypass is a vector from the first quarter of the nodes that is read in the last half. Φ ends
    before the first such read. Single early values that it reads, such as an unknown period, are
    carried through it.
    """
    n = tape.n
    count = len(tape.nodes)
    early = max(1, count // 4)
    middle = count // 2
    readers = [*(node.operands for node in tape.nodes), (tape.output,)]
    reads = [
        (k, ids_of(source, np.unique(offsets)))
        for k in range(middle, count + 1)
        for operand in readers[k]
        for source, offsets in (
            operand.reads() if min(operand.sources, default=early) < early else ()
        )
        if source < early and tape.nodes[source].active
    ]
    end = next((k for k, ids in reads if len(ids) > n // 8), None)
    if end is None:
        return None
    live = Live(tape)
    x = np.arange(n)
    live.add(tape.output.reads())
    for k in range(count - 1, middle - 1, -1):
        if k < end:
            own = [ids_of(j, live.masks[j].nonzero()[0]) for j in sorted(live.masks) if j >= early]
            carried = np.unique(np.concatenate([x[:0], *(ids for j, ids in reads if j <= k)]))
            state = np.concatenate([*own, carried])
            if len(state) == n:
                outputs = np.concatenate([tape.ids(tape.output), state])
                return between(tape, x, state), between(tape, np.concatenate([x, state]), outputs)
        if k in live.masks:
            live.add(tape.nodes[k].reads(live.pop(k)))
    return None
