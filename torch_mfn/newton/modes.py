"""How torch behaves inside a solver, whose course depends on the values: it records nothing."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

import torch
from torch.autograd import forward_ad

from ..settings import outside_graph, refuse_jit_trace

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Activity(threading.local):
    """Whether a solver is calling the model, and will take NaN as a reason to back off."""

    solving = False

    @contextmanager
    def solve(self, solving: bool = True) -> Iterator[None]:
        before, self.solving = self.solving, solving
        try:
            # Tangents that come in are of no use to the search, but a layer may make its own.
            with torch.no_grad(), forward_ad._set_fwd_grad_enabled(forward_ad._current_level < 0):
                yield
        finally:
            self.solving = before


activity = _Activity()


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make `torch.compile` break its graph at this function, and `torch.jit.trace` refuse it."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        refuse_jit_trace("a nonlinear solve, whose steps depend on the values")
        return outside_graph(function)(*arguments, **keywords)

    return call
