"""Visiting the states of a computation last to first, while keeping only a few of them.

The schedule is the binomial one of Griewank (1992): with c checkpoints, and no stage run more than
t times, it reverses C(c + t, t) stages, and no schedule runs fewer.
"""

from collections.abc import Callable, Iterator
from math import comb
from typing import TypeVar

State = TypeVar("State")


def _reach(checkpoints: int, repeats: int) -> int:
    return comb(checkpoints + repeats, checkpoints) if repeats >= 0 else 0


def _repeats(stages: int, checkpoints: int) -> int:
    if checkpoints == 1:
        return stages - 1
    return next(t for t in range(stages) if _reach(checkpoints, t) >= stages)


def mean_runs(stages: int, checkpoints: int) -> float:
    """Return how often the schedule runs a stage, on average."""
    checkpoints = min(checkpoints, stages)
    t = _repeats(stages, checkpoints)
    return t - _reach(checkpoints + 1, t - 1) / stages


def reversed_states(
    advance: Callable[[int, State], State], first: State, stages: int, checkpoints: int
) -> Iterator[State]:
    """Yield the input of each stage, from the last stage's back to `first`.

    `advance(i, state)` runs stage i. At most `checkpoints` states are kept, and `first` is one of
    them.
    """
    kept = [(0, first)]
    for end in range(stages, 0, -1):
        while kept[-1][0] < end - 1:
            at, state = kept[-1]
            left = end - at
            free = min(checkpoints - len(kept) + 1, end - at)
            t = _repeats(left, free)
            length = max(1, left - _reach(free - 1, t), _reach(free, t - 2))
            for stage in range(at, at + length):
                state = advance(stage, state)
            kept.append((at + length, state))
            del state
        yield kept.pop()[1]
