"""The time and the steps that training may take, and the bar that shows them go."""

import math
import time

from tqdm.auto import tqdm

from ..kernels.clock import seconds_compiling

_DEFAULT_SECONDS = 60.0


class Budget:
    """`used` runs from 0 to 1, on whichever of the two limits is nearer."""

    def __init__(self, seconds: float | None, steps: int | None, progress: bool) -> None:
        self.seconds = seconds or (math.inf if steps else _DEFAULT_SECONDS)
        self.limit, self.steps = steps or math.inf, 0
        self.start, self.compiled_before = time.perf_counter(), seconds_compiling()
        layout = "fit {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self.bar = tqdm(total=1.0, bar_format=layout, disable=not progress, mininterval=0.5)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.start

    @property
    def used(self) -> float:
        # Compiling, which happens once on a machine, may take a quarter of the time and no more.
        forgiven = max(0.0, seconds_compiling() - self.compiled_before - self.seconds / 4)
        return max((self.elapsed - forgiven) / self.seconds, self.steps / self.limit)

    def count_step(self, note: str) -> None:
        self.steps += 1
        self.bar.set_postfix_str(note, refresh=False)
        self.show(min(self.used, 1.0))

    def show(self, share: float) -> None:
        self.bar.update(max(0.0, share - self.bar.n))
