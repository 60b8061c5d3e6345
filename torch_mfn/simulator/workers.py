"""Calling a function on many samples in worker processes, any of which may die."""

import pickle
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from loky import BrokenProcessPool, ProcessPoolExecutor

from .cache import Arguments

Outcomes = Generator[tuple[int, Any], None, None]
# Seconds after which an idle worker leaves, so that none outlives a killed parent for long.
_IDLE = 30


class Workers:
    """Calls a function in `count` processes, or for 0 in this one.

    Each worker is a pool of its own, so a crash is known to be that of its one sample.
    """

    def __init__(self, function: Callable[..., Any], count: int) -> None:
        self.function, self.pools = function, [None] * count

    def run(self, samples: dict[int, Arguments]) -> Outcomes:
        """Yield each sample's index with its value or its exception, as they arrive."""
        if self.pools:
            yield from self._in_processes(deque(samples.items()))
            return
        for index, sample in samples.items():
            try:
                outcome = self.function(*(part.copy() for part in sample))
            except (Exception, SystemExit) as error:
                outcome = error
            yield index, outcome

    def _in_processes(self, waiting: deque[tuple[int, Arguments]]) -> Outcomes:
        pools: list[Any] = self.pools
        running: dict[Future[Any], tuple[int, int]] = {}

        def start(worker: int) -> None:
            if waiting:
                index, sample = waiting.popleft()
                pools[worker] = pools[worker] or ProcessPoolExecutor(1, timeout=_IDLE)
                running[pools[worker].submit(self.function, *sample)] = worker, index

        try:
            for worker in range(len(pools)):
                start(worker)
            while running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    (worker, index), error = running.pop(future), future.exception()
                    if isinstance(error, pickle.PicklingError):
                        raise TypeError(
                            "The function cannot be sent to a worker process. Let it open its own "
                            "files and locks, or use workers=0."
                        ) from error
                    if isinstance(error, BrokenProcessPool):
                        pools[worker] = None
                    start(worker)
                    yield index, future.result() if error is None else error
        finally:
            for worker, _ in running.values():
                pools[worker].shutdown(kill_workers=True)
                pools[worker] = None
