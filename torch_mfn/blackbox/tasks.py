"""Solves as generators, so that one call of F or of a surrogate can serve many of them.

A task yields a request and is sent the answer. It never learns how many others ran beside it.

A trial in torch would cost milliseconds of small calls, and samples take unlike courses through
searches, probes and restarts. So each is plain sequential code in NumPy. The price is Python's time
for each sample.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

Result = TypeVar("Result")


class Request(NamedTuple):
    """Some vectors of one sample, and what is to be done with them.

    Attributes:
        service: Takes all the requests that name it, and returns an answer for each. If it is
            None, the vectors are points at which F is wanted.
        row: The sample's place in the batch that the service knows.
        vectors: A `(count, n)` array.
    """

    service: "Callable[[list[Request]], Sequence[Any]] | None"
    row: int
    vectors: np.ndarray


class Call(NamedTuple):
    """Points at which the user's function is wanted, with a row of the context for each.

    Attributes:
        arrived: It may be given values as they arrive, by their row, so that a kill loses none.
        is_check: Whether it checks stored values, so that no cache may answer it.
    """

    x: np.ndarray
    context: Tensor | None
    arrived: Callable[[dict[int, np.ndarray]], None] | None = None
    is_check: bool = False


Task = Generator[Request, Any, Result]
# Work that stops for each call of F, so that either we or the user can make that call.
Calls = Generator[Call, np.ndarray, Result]


def run_together(
    tasks: Sequence[Task[Result]], evaluate: Callable[[list[Request]], Calls[list[np.ndarray]]]
) -> Calls[list[Result]]:
    """Drive tasks to their results. F is called only once every task that is left waits for it."""
    waiting: dict[int, Request] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    results = answers.copy()
    try:
        while True:
            # The tasks look at what is finite themselves. F is called under the user's settings.
            with np.errstate(all="ignore"):
                for i, answer in answers.items():
                    try:
                        waiting[i] = tasks[i].send(answer)
                    except StopIteration as stop:
                        results[i] = stop.value
            if not waiting:
                return list(results.values())
            service = next((one.service for one in waiting.values() if one.service), None)
            chosen = sorted(i for i, request in waiting.items() if request.service == service)
            requests = [waiting.pop(i) for i in chosen]
            found = service(requests) if service else (yield from evaluate(requests))
            answers = dict(zip(chosen, found, strict=True))
    finally:
        for task in tasks:
            task.close()
