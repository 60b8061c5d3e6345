"""How long this process has waited for kernels to compile, which a time budget may forgive."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_waits: list[float] = []


@contextmanager
def compiling() -> Iterator[None]:
    start = time.perf_counter()
    yield
    _waits.append(time.perf_counter() - start)


def seconds_compiling() -> float:
    return sum(_waits)
