"""Finding a tape that is g(x, Φ(x)), where only the late use of x hides the cuts of Φ."""

import numpy as np

from torch_mfn.tracing.tape import Tape, ids_of

from .cuts import Live
from .slicing import between


def split_bypass(tape: Tape) -> tuple[Tape, Tape] | None:
    """Return the tape of Φ, and one that maps x and u to g(x, u) and u, if there are such.

    Φ ends after the longest stretch of nodes that read little or nothing of x. What they do read,
    such as an unknown period, is carried through it.
    """
    n, end, x = tape.n, len(tape.nodes), np.arange(tape.n)
    reads = {
        k: np.concatenate(found)
        for k, operands in enumerate([*(node.operands for node in tape.nodes), (tape.output,)])
        if (found := [part for o in operands if 0 in o.sources for s, part in o.reads() if s == 0])
    }
    wide = [k for k, offsets in reads.items() if np.ptp(offsets) > n // 8]
    if len(wide) < 2:
        return None
    gap = int(np.diff(wide).argmax())
    live = Live(tape)
    live.add(tape.output.reads())
    for k in range(end - 1, wide[gap], -1):
        if k < wide[gap + 1]:
            carried = [x[:0], *(offsets for j, offsets in reads.items() if wide[gap] < j <= k)]
            masks = {node: mask for node, mask in live.masks.items() if node}
            ids = [ids_of(node, masks[node].nonzero()[0]) for node in sorted(masks)]
            state = np.concatenate([*ids, np.unique(np.concatenate(carried))])
            if len(state) == n:
                outputs = np.concatenate([tape.ids(tape.output), state])
                return between(tape, x, state), between(tape, np.concatenate([x, state]), outputs)
        if k in live.masks:
            live.add(tape.nodes[k].reads(live.pop(k)))
    return None
