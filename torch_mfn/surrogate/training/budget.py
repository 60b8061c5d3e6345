"""The time and the steps that training may take, and the bar that shows them go."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from torch_mfn.bars import progress_bar
from torch_mfn.distributed import ProcessGroup

_DEFAULT_SECONDS = 60.0


class Budget:
    """The limits on training, and how much of them is spent.

    Attributes:
        steps: The optimiser steps so far.
        used: The fraction that is spent, of whichever limit is nearer. It moves only when a step is
            counted, so every rank, and a run that is resumed, sees the same.
    """

    def __init__(
        self, seconds: float | None, steps: int | None, progress: bool, group: ProcessGroup
    ) -> None:
        self.seconds = seconds or (math.inf if steps else _DEFAULT_SECONDS)
        self.limit = steps or math.inf
        self.group = group
        self.is_default = not (seconds or steps)
        layout = "fit {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self.bar = progress_bar(layout, progress and not group.rank, total=1.0)
        self.resume(0, 0.0)

    def limit_default(self, seconds: float) -> None:
        """Take no longer than this, unless the user has set the limits."""
        if self.is_default:
            self.seconds = self.group.broadcast(min(self.seconds, seconds))

    def resume(self, steps: int, used: float) -> None:
        """Go on from a state that a checkpoint holds."""
        self.steps = steps
        self.used = used
        self.start = time.perf_counter() - (used * self.seconds if self.seconds < math.inf else 0)
        self.forgiven = 0.0

    @property
    def elapsed(self) -> float:
        """The seconds since training began, over all the runs that it was resumed from."""
        return time.perf_counter() - self.start

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Charge the work in this block only up to a quarter of the time, and add the rest."""
        before = self.elapsed
        yield
        self.forgiven += max(0.0, self.elapsed - before - self.seconds / 4)

    def affords(self, seconds: float) -> bool:
        """Return whether there is room for another step, which will take about so long."""
        has_time = self.elapsed - self.forgiven + seconds < self.seconds
        return self.steps < self.limit and self.group.broadcast(float(has_time)) > 0

    def count_step(self, note: str) -> None:
        """Count one step of the optimiser, and show `note` beside the bar."""
        self.steps += 1
        used = max((self.elapsed - self.forgiven) / self.seconds, self.steps / self.limit)
        self.used = self.group.broadcast(used)
        self.bar.set_postfix_str(note, refresh=False)
        self.show(min(self.used, 1.0))

    def show(self, fraction: float) -> None:
        """Move the bar on to this fraction."""
        self.bar.update(max(0.0, fraction - self.bar.n))
