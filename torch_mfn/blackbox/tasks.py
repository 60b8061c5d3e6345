"""Solves as generators, so that one call of F or of a surrogate can serve many of them.

A task yields a request and is sent the answer. It never learns how many others ran beside it.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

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


Task = Generator[Request, Any, Result]


def run_together(
    tasks: Sequence[Task[None]], evaluate: Callable[[list[Request]], Sequence[np.ndarray]]
) -> None:
    """Drive tasks to their ends. F is called only once every task that is left waits for it."""
    waiting: dict[int, Request] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    while True:
        # The tasks look at what is finite themselves. F is called under the user's own settings.
        with np.errstate(all="ignore"):
            for i, answer in answers.items():
                try:
                    waiting[i] = tasks[i].send(answer)
                except StopIteration:
                    continue
        if not waiting:
            return
        service = next((request.service for request in waiting.values() if request.service), None)
        chosen = sorted(i for i, request in waiting.items() if request.service == service)
        found = (service or evaluate)([waiting.pop(i) for i in chosen])
        answers = dict(zip(chosen, found, strict=True))
