"""Calling a function on many samples: here, in processes that may die, or on an executor."""

import os
import pickle
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Generator
from concurrent import futures
from concurrent.futures import FIRST_COMPLETED, Executor, Future
from functools import partial
from typing import Any

from loky import BrokenProcessPool, ProcessPoolExecutor

from .cache import Arguments
from .program import Program
from .watchdog import WATCHDOG, kill_group

# Each sample's index with its value or its exception, as they arrive.
Outcomes = Generator[tuple[int, Any], None, None]
Runner = Callable[[dict[int, Arguments]], Outcomes]


def choose_runner(
    function: Callable[..., Any], workers: int, executor: Executor | None, timeout: float | None
) -> Runner:
    """Return what calls the function. A program minds its own time, and needs only threads."""
    if isinstance(function, Program):
        if executor is None:
            return partial(_in_threads, function, workers)
    elif executor is None and (workers or timeout):
        return _Processes(function, max(1, workers), timeout).run
    elif timeout:
        function = _Abandoning(function, timeout)
    if executor is None:
        return partial(_here, function)
    return partial(_on_executor, function, executor)


def _here(function: Callable[..., Any], samples: dict[int, Arguments]) -> Outcomes:
    for index, sample in samples.items():
        try:
            outcome = function(*(part.copy() for part in sample))
        except (Exception, SystemExit) as error:
            outcome = error
        yield index, outcome


def _on_executor(
    function: Callable[..., Any], executor: Executor, samples: dict[int, Arguments]
) -> Outcomes:
    running: dict[Future[Any], int] = {}
    # Dask would merge equal calls, and so hide the noise in a function and spoil the counts.
    is_dask = any(kind.__module__.startswith("distributed.") for kind in type(executor).__mro__)
    options = {"pure": False} if is_dask else {}
    try:
        for index, sample in samples.items():
            future = executor.submit(function, *(part.copy() for part in sample), **options)
            running[future] = index
        for future in futures.as_completed([*running]):
            error = futures.CancelledError() if future.cancelled() else future.exception()
            yield running.pop(future), future.result() if error is None else error
    finally:
        for future in running:
            future.cancel()


def _in_threads(program: Program, count: int, samples: dict[int, Arguments]) -> Outcomes:
    if count < 2 or len(samples) < 2:
        yield from _here(program, samples)
        return
    pool = futures.ThreadPoolExecutor(count)
    try:
        yield from _on_executor(program, pool, samples)
    except BaseException:
        program.stop()
        raise
    finally:
        pool.shutdown(wait=False)


def _timed_out(timeout: float) -> TimeoutError:
    return TimeoutError(f"the call took over {timeout:g} s")


class _Abandoning:
    """Gives up on a call that takes too long. Another's worker cannot be killed, so it runs on."""

    def __init__(self, function: Callable[..., Any], timeout: float) -> None:
        self.function = function
        self.timeout = timeout

    def __call__(self, *sample: Any) -> Any:
        outcomes: list[tuple[int, Any]] = []
        thread = threading.Thread(
            target=outcomes.extend, args=[_here(self.function, {0: sample})], daemon=True
        )
        end = time.monotonic() + self.timeout
        thread.start()
        while thread.is_alive() and time.monotonic() < end:
            thread.join(end - time.monotonic())
        outcome = outcomes[0][1] if outcomes else _timed_out(self.timeout)
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome


class _Worker:
    """One process, in a pool and a group of its own. So a crash is that of its one sample."""

    def __init__(self, function: Callable[..., Any]) -> None:

        # A local function is sent by value, so the worker need not import torch to run it.
        def prepare() -> None:
            from loky import process_executor

            # Where it has psutil, loky replaces a process that grows. Nobody would watch the next.
            process_executor._USE_PSUTIL = False
            if hasattr(os, "setsid"):
                os.setsid()

        self.pool = ProcessPoolExecutor(1, initializer=prepare)
        self.leader = self.pool.submit(os.getpid)
        # The function's imports are made now, so that they do not count as the time of a call.
        self.ready = self.pool.submit(callable, function)

    def wait_until_ready(self) -> None:
        leader = self.leader.result()
        WATCHDOG.watch(leader)
        self.release = weakref.finalize(self, WATCHDOG.release, leader)
        # At exit the watchdog must still kill whatever is left.
        self.release.atexit = False
        error = self.ready.exception()
        if isinstance(error, pickle.PicklingError):
            raise TypeError(
                "The function cannot be sent to a worker process. Let it open its own files and "
                "locks, or use workers=0 and no timeout."
            ) from error
        if error is not None:
            raise RuntimeError(f"A worker process could not load the function: {error}") from error

    def kill(self) -> None:
        kill_group(self.leader.result())
        self.pool.shutdown(wait=False)


class _Processes:
    """Calls a function in `count` processes, and replaces any that dies or takes too long."""

    def __init__(self, function: Callable[..., Any], count: int, timeout: float | None) -> None:
        self.function = function
        self.count = count
        self.timeout = timeout
        self.idle: list[_Worker] = []

    def run(self, samples: dict[int, Arguments]) -> Outcomes:
        waiting = deque(samples.items())
        running = dict[Future[Any], tuple[_Worker, int, float]]()
        try:
            while waiting or running:
                self._provide(min(len(waiting), self.count - len(running)))
                while waiting and len(running) < self.count:
                    worker = self.idle.pop()
                    index, sample = waiting.popleft()
                    try:
                        future = worker.pool.submit(self.function, *sample)
                        running[future] = worker, index, time.monotonic()
                    except BrokenProcessPool:
                        # It died while it was idle, which is no fault of this sample.
                        waiting.appendleft((index, sample))
                        self._provide(min(len(waiting), self.count - len(running)))
                yield from self._finished(running)
        finally:
            for worker, _, _ in running.values():
                worker.kill()

    def _provide(self, count: int) -> None:
        for worker in [_Worker(self.function) for _ in range(count - len(self.idle))]:
            worker.wait_until_ready()
            self.idle.append(worker)

    def _finished(self, running: dict[Future[Any], tuple[_Worker, int, float]]) -> Outcomes:
        earliest = min(start for _, _, start in running.values())
        patience = self.timeout and max(0.0, earliest + self.timeout - time.monotonic())
        futures.wait(running, patience, FIRST_COMPLETED)
        for future, (worker, index, start) in [*running.items()]:
            if future.done():
                error = future.exception()
            elif self.timeout and time.monotonic() - start >= self.timeout:
                error = _timed_out(self.timeout)
            else:
                continue
            del running[future]
            if isinstance(error, BrokenProcessPool) or not future.done():
                worker.kill()
            else:
                self.idle.append(worker)
            yield index, future.result() if error is None else error
