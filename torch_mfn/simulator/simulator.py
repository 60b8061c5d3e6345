"""A NumPy function of one sample, or a program, as a residual for `fit`, `root` and `Solver`."""

import math
import os
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mfn.bars import progress_bar
from torch_mfn.checks import as_count, check_state, fill_masked, from_array

from .black_box import LEAST_SQUARES, RowByRow
from .cache import Arguments, EvaluationCache, evaluate_cached
from .program import Program
from .workers import choose_runner


class Simulator(RowByRow):
    """Adapts `function(x)`, or `function(x, context)`, of one sample's NumPy arrays to batches.

    A sample comes back as NaN if the function raises, kills its worker, takes too long, or gives
    the wrong number of values. `fit` leaves it out, and `root` backs off from it. If no call has
    ever worked, that is an error.

    Args:
        function: Maps one sample's array to one of the same shape. A lambda or a closure will do.
            Or it is a program's list of arguments, such as `["./rod", "{input}", "{output}"]`.
            Without those places for files, the program gets standard input and output.
        workers: How many calls run at once, each in a process. With 0 it is called in this one.
        executor: Any `concurrent.futures` executor, which then makes the calls instead.
        timeout: The seconds after which a call is killed, and its sample counts as failed. With it,
            a function gets a process of its own.
        cache: A file that keeps each value as it arrives, and then gives it in place of a call.
        verify: Whether to catch a function that has changed, by computing the first cached value
            again, and any on which the answer of a solve rests.
        progress: Whether to show a bar for batches that take over a second.
        ndim: The axes of one sample, when you call this yourself. `fit` and `root` know them from
            the domain.

    Example:
        >>> import numpy as np
        >>> Simulator(np.cumsum)(torch.ones(2, 3))
        tensor([[1., 2., 3.],
                [1., 2., 3.]])
    """

    def __init__(
        self,
        function: Callable[..., Any] | Sequence[str | os.PathLike[str]],
        *,
        workers: int = 0,
        executor: Executor | None = None,
        timeout: float | None = None,
        cache: str | os.PathLike[str] | None = None,
        verify: bool = True,
        progress: bool = True,
        ndim: int = 1,
    ) -> None:
        if timeout is not None and not 0 < timeout < math.inf:
            raise ValueError(f"timeout is {timeout}, but must be a positive number of seconds.")
        if isinstance(function, list | tuple):
            function = Program(function, timeout)
        if not callable(function):
            raise TypeError(
                f"function is a {type(function).__name__}, but must be callable, or a list of a "
                "program and its arguments."
            )
        if executor is not None and (workers or not hasattr(executor, "submit")):
            raise ValueError(
                "executor must be a concurrent.futures.Executor, and replaces workers."
            )
        self._is_program = isinstance(function, Program)
        self._run = choose_runner(function, as_count("workers", workers), executor, timeout)
        self._cache = None if cache is None else EvaluationCache(cache, verify)
        self._verify = verify
        self._progress = progress
        self._ndim = as_count("ndim", ndim, 1)
        self._evaluations = self._failures = 0
        # Whether any sample has had a value, and whether the user has been told of an exception.
        self._works = self._warned = False

    @property
    def evaluations(self) -> int:
        """How many calls of the function have ended."""
        return self._evaluations

    @property
    def failures(self) -> int:
        """How many of those raised, or gave NaN or infinity."""
        return self._failures

    def __call__(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        """Return the values at `(..., n)` points, given any `(..., p)` context."""
        x = torch.as_tensor(from_array(x))
        check_state("x", x)
        batch = x.shape[: -self._ndim]
        rows = x.reshape(-1, *x.shape[-self._ndim :])
        if context is not None:
            context = torch.as_tensor(from_array(context)).expand(*batch, -1)
            context = context.reshape(len(rows), context.shape[-1])
        return self._batch(rows, context).view(x.shape)

    def _batch(
        self,
        x: Tensor,
        context: Tensor | None = None,
        arrived: Callable[[dict[int, np.ndarray]], None] | None = None,
        is_check: bool = False,
    ) -> Tensor:
        """`arrived` is told of each value that is computed, by its row, as soon as there is one.

        A check of stored values passes the cache by, unless the user has turned `verify` off.
        """
        cache = None if is_check and self._verify else self._cache
        return evaluate_cached(self._compute, x, context, cache, arrived)

    def _compute(
        self, samples: Sequence[Arguments], chosen: list[int]
    ) -> Generator[dict[int, np.ndarray], None, None]:
        """Yield the value of each chosen sample on which the function does not raise."""
        first = None
        # The samples that were not chosen have their values from the cache.
        self._works |= len(chosen) < len(samples)
        bar = progress_bar(
            "simulate {percentage:3.0f}%|{bar}| {n}/{total} [{elapsed}<{remaining}{postfix}]",
            self._progress,
            total=len(samples),
            initial=len(samples) - len(chosen),
            delay=1,
            leave=False,
        )
        with bar, closing(self._run({i: samples[i] for i in chosen})) as outcomes:
            for i, outcome in outcomes:
                self._evaluations += 1
                if not isinstance(outcome, BaseException):
                    outcome = _checked(outcome, samples[i][0].shape)
                if isinstance(outcome, BaseException):
                    first = first or outcome
                    self._failures += 1
                else:
                    self._works = True
                    self._failures += not np.isfinite(outcome).all()
                    yield {i: outcome}
                bar.set_postfix_str(f"{self._failures} failed", refresh=False)
                bar.update()
        if first is None or self._warned:
            return
        cause = f"{type(first).__name__}: {first}".rstrip(".")
        kind = "function"
        given = f"NumPy arrays of one sample, here of shape {samples[0][0].shape}"
        if self._is_program:
            kind = "program"
            given = f"one sample's {samples[0][0].size} numbers"
        if not self._works:
            if isinstance(first, _BadValue):
                raise first.args[1](first.args[0])
            raise RuntimeError(
                f"The {kind} failed on every sample, first with {cause}. It is given {given}."
            ) from first
        self._warned = True
        cause = first.args[0].rstrip(".") if isinstance(first, _BadValue) else cause
        warnings.warn(
            f"The {kind} failed on a sample, with {cause}. It counts as NaN.", stacklevel=4
        )


class _BadValue(Exception):
    """What is wrong with a value, and the type of the error if no other is any better."""


def _checked(value: Any, shape: tuple[int, ...]) -> np.ndarray | _BadValue:
    """Return a copy of the function's value. It may tell of failure by None or a single NaN."""
    try:
        array = np.asarray(np.nan if value is None else fill_masked(value))
    except ValueError:
        return _BadValue("The function returned rows of unequal lengths.", ValueError)
    if array.dtype.kind not in "fiu":
        words = f"The function returned {array.dtype} values, but must return real numbers."
        return _BadValue(words, TypeError)
    if array.shape != shape and (array.ndim or np.isfinite(array)):
        advice = "" if array.size == math.prod(shape) else LEAST_SQUARES
        return _BadValue(
            f"The function mapped shape {shape} to {array.shape}. It must give one value for each "
            f"unknown, in the same shape.{advice}",
            ValueError,
        )
    return np.array(np.broadcast_to(array, shape), np.float64).ravel()
