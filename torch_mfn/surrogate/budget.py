"""The time and the steps that training may take, and the bar that shows them go."""

import math
import time

from tqdm.auto import tqdm

from ..kernels.clock import seconds_compiling
from ..ranks import Ranks

_DEFAULT_SECONDS = 60.0


class Budget:
    """`used` runs from 0 to 1, on whichever of the two limits is nearer.

    It moves only when a step is counted, so every rank, and a run that is resumed, sees the same.
    """

    def __init__(
        self, seconds: float | None, steps: int | None, progress: bool, ranks: Ranks
    ) -> None:
        self.seconds = seconds or (math.inf if steps else _DEFAULT_SECONDS)
        self.limit, self.ranks = steps or math.inf, ranks
        layout, shown = (
            "fit {percentage:3.0f}%|{bar}| {elapsed}{postfix}",
            progress and not ranks.rank,
        )
        self.bar = tqdm(total=1.0, bar_format=layout, disable=not shown, mininterval=0.5)
        self.resume(0, 0.0)

    def resume(self, steps: int, used: float) -> None:
        self.steps, self.used = steps, used
        self.start = time.perf_counter() - (used * self.seconds if self.seconds < math.inf else 0)
        self.compiled_before = seconds_compiling()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.start

    def count_step(self, note: str) -> None:
        self.steps += 1
        # Compiling, which happens once on a machine, may take a quarter of the time and no more.
        forgiven = max(0.0, seconds_compiling() - self.compiled_before - self.seconds / 4)
        used = max((self.elapsed - forgiven) / self.seconds, self.steps / self.limit)
        self.used = self.ranks.agree(used)
        self.bar.set_postfix_str(note, refresh=False)
        self.show(min(self.used, 1.0))

    def show(self, share: float) -> None:
        self.bar.update(max(0.0, share - self.bar.n))
