"""A NumPy function of one sample, as a residual for `fit` and `root`."""

import os
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_mfn.checks import as_count, check_state
from torch_mfn.solvers.black_box import RowByRow

from .cache import Arguments, EvaluationCache, evaluate_cached
from .workers import Workers


class Simulator(RowByRow):
    """Adapts `function(x)`, or `function(x, context)`, of one sample's NumPy arrays to batches.

    A sample on which the function raises, or kills its worker, comes back as NaN. `fit` leaves it
    out, and `root` backs off from it. If the function has only ever raised, that is an error.

    Args:
        function: Maps one sample's array to one of the same shape. A lambda or a closure will do.
        workers: How many processes call it. With 0 it is called in this one.
        cache: A file that keeps each value as it arrives. No value in it is computed again.
        verify: Whether to compute one cached value again, to catch a function that has changed.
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
        function: Callable[..., Any],
        *,
        workers: int = 0,
        cache: str | os.PathLike[str] | None = None,
        verify: bool = True,
        progress: bool = True,
        ndim: int = 1,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function is a {type(function).__name__}, but must be callable.")
        self._workers = Workers(function, as_count("workers", workers))
        self._cache = None if cache is None else EvaluationCache(cache, verify)
        self._verify, self._progress = verify, progress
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
        x = torch.as_tensor(x)
        check_state("x", x)
        batch, rows = x.shape[: -self._ndim], x.reshape(-1, *x.shape[-self._ndim :])
        if context is not None:
            context = torch.as_tensor(context).expand(*batch, -1)
            context = context.reshape(len(rows), context.shape[-1])
        return self._batch(rows, context).view(x.shape)

    def _batch(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        return evaluate_cached(self._compute, x, context, self._cache)

    def _compute(
        self, samples: Sequence[Arguments], chosen: list[int]
    ) -> Generator[dict[int, np.ndarray], None, None]:
        """Yield the value of each chosen sample on which the function does not raise."""
        first = None
        # The samples that were not chosen have their values from the cache.
        self._works |= len(chosen) < len(samples)
        bar = tqdm(
            desc="simulate", total=len(samples), initial=len(samples) - len(chosen),
            disable=not self._progress, delay=1, leave=False,
        )  # fmt: skip
        with bar, closing(self._workers.run({i: samples[i] for i in chosen})) as outcomes:
            for i, outcome in outcomes:
                self._evaluations += 1
                if isinstance(outcome, BaseException):
                    first, self._failures = first or outcome, self._failures + 1
                else:
                    value, self._works = _checked(outcome, samples[i][0].shape), True
                    self._failures += not np.isfinite(value).all()
                    yield {i: value}
                bar.set_postfix_str(f"{self._failures} failed", refresh=False)
                bar.update()
        if first is None or self._warned:
            return
        cause = f"{type(first).__name__}: {first}"
        if not self._works:
            raise RuntimeError(
                f"The function failed on every sample, first with {cause}. It is given NumPy "
                f"arrays of one sample, here of shape {samples[0][0].shape}."
            ) from first
        self._warned = True
        warnings.warn(
            f"The function failed on a sample, with {cause}. It counts as NaN.", stacklevel=4
        )


def _checked(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return a copy of the function's value. It may tell of failure by None or a single NaN."""
    array = np.asarray(np.nan if value is None else value)
    if array.dtype.kind not in "fiu":
        raise TypeError(
            f"The function returned {array.dtype} values, but must return real numbers."
        )
    if array.shape != shape and (array.ndim or np.isfinite(array)):
        raise ValueError(
            f"The function mapped shape {shape} to {array.shape}. It must give one value for each "
            "unknown, in the same shape."
        )
    return np.array(np.broadcast_to(array, shape), np.float64).ravel()
