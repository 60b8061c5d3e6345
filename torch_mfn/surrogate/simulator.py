"""A NumPy function of one sample, as a residual for `fit` and `root`."""

import copy
import os
import warnings
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..checks import as_count, check_state
from ..newton.blackbox import RowByRow
from .evaluations import Arguments, Evaluations
from .workers import Workers


class Simulator(RowByRow):
    """Adapts `function(x)`, or `function(x, context)`, of one sample's NumPy arrays to batches.

    A sample on which the function raises, or kills its worker, comes back as NaN. `fit` leaves it
    out, and `root` backs off from it. If the function has only ever raised, that is an error.

    Args:
        function: Maps an array `(n,)` to an array `(n,)`. A lambda or a closure will do.
        workers: How many processes call it. With 0 it is called in this one.
        cache: A file that keeps each value as it arrives. No value in it is computed again.
        verify: Whether to compute one cached value again, to catch a function that has changed.
        progress: Whether to show a bar for batches that take over a second.

    Attributes:
        evaluations: How many calls of the function have ended.
        failures: How many of those raised, or gave NaN or infinity.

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
    ) -> None:
        if not callable(function):
            raise TypeError(f"function is a {type(function).__name__}, but must be callable.")
        self._workers = Workers(function, as_count("workers", workers))
        self._record = None if cache is None else Evaluations(cache, verify)
        self._verify, self._progress = verify, progress
        self._counts = {"evaluations": 0, "failures": 0, "raised": 0, "given": 0}

    @property
    def evaluations(self) -> int:
        return self._counts["evaluations"]

    @property
    def failures(self) -> int:
        return self._counts["failures"]

    def __call__(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        """The values at `(..., n)` points, with their `(..., p)` context if there is one."""
        x = torch.as_tensor(x)
        check_state("x", x)
        given = [x] if context is None else [x, torch.as_tensor(context).expand(*x.shape[:-1], -1)]
        arrays = [tensor.reshape(-1, tensor.shape[-1]).numpy(force=True) for tensor in given]
        samples, values = list(zip(*arrays, strict=True)), np.full(arrays[0].shape, np.nan)
        found = (
            self._record.find(samples, lambda i: self._again(samples[i])) if self._record else {}
        )
        for i, value in found.items():
            values[i] = value
        self._counts["given"] += len(found)
        self._evaluate({i: sample for i, sample in enumerate(samples) if i not in found}, values)
        return torch.from_numpy(values).to(x).view(x.shape)

    def _evaluate(self, samples: dict[int, Arguments], values: np.ndarray) -> None:
        counts, first = self._counts, None
        bar = tqdm(
            desc="simulate", total=len(values), initial=len(values) - len(samples),
            disable=not self._progress, delay=1, leave=False,
        )  # fmt: skip
        with bar, closing(self._workers.run(samples)) as outcomes:
            for i, outcome in outcomes:
                if isinstance(outcome, BaseException):
                    first = first or (None if counts["raised"] else outcome)
                    counts["raised"] += 1
                else:
                    values[i] = _checked(outcome, values.shape[1])
                    counts["given"] += 1
                    if self._record:
                        self._record.add([samples[i]], [values[i]])
                counts["evaluations"] += 1
                counts["failures"] += not np.isfinite(values[i]).all()
                bar.set_postfix_str(f"{counts['failures']} failed", refresh=False)
                bar.update()
        if first is None:
            return
        cause = f"{type(first).__name__}: {first}"
        if not counts["given"]:
            counts["raised"] = 0
            raise RuntimeError(
                f"The function failed on every sample, first with {cause}. It is given NumPy "
                f"arrays of one sample, here of shape {values.shape[1:]}."
            ) from first
        warnings.warn(
            f"The function failed on a sample, with {cause}. It counts as NaN.", stacklevel=3
        )

    def _again(self, sample: Arguments) -> np.ndarray:
        ((_, outcome),) = self._workers.run({0: sample})
        self._counts["evaluations"] += 1
        if isinstance(outcome, BaseException):
            raise RuntimeError(f"The function now fails on a cached sample: {outcome}") from outcome
        return _checked(outcome, len(sample[0]))

    def _keeping(self, path: Path) -> "Simulator":
        """This simulator, or if it has no cache a twin that has one and shares its counts."""
        twin = copy.copy(self)
        twin._record = self._record or Evaluations(path, self._verify)
        return twin


def _checked(value: Any, n: int) -> np.ndarray:
    """A function may tell of failure by returning None or a single NaN."""
    array = np.asarray(np.nan if value is None else value)
    if array.dtype.kind not in "fiu":
        raise TypeError(
            f"The function returned {array.dtype} values, but must return real numbers."
        )
    if array.shape != (n,) and (array.ndim or np.isfinite(array)):
        raise ValueError(
            f"The function mapped shape ({n},) to {array.shape}. It must give one value for each "
            "unknown, in a flat array."
        )
    return array
