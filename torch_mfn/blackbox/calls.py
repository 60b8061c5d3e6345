"""The one way from a solve to the user's function, which counts, times and records every call."""

import time
import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mfn.newton.vectors import as_real_array, from_real_array
from torch_mfn.simulator import Simulator
from torch_mfn.simulator.black_box import OnArrays, RowByRow, call_residual
from torch_mfn.simulator.cache import EvaluationCache
from torch_mfn.simulator.noise import Noise

from .journal import Journal
from .tasks import Call, Calls, Result


class MixingError(ValueError):
    """The value of a residual for one row depends on the other rows of its batch."""


class Residual:
    """Maps `(k, n)` points in float64 to the values of F, whatever F itself takes.

    Args:
        function: The user's, or None if they make the calls themselves.
        journal: The record of the run.
        shape: That of one sample.
        like: An empty tensor with the dtype and the device that the function expects.
        takes_arrays: Whether it gets NumPy arrays.
        is_fixed_point: Whether the function is G, so that F(x) is G(x) - x.

    Attributes:
        count: The evaluations so far, with those that a checkpoint stood in for.
        check_row: A row of a batch with its context, value and tolerance, for `check_rows`.
        noise: What its values have shown of their errors.
        stored: The file that gave the value at a point, in place of F, by the hash of that point.
    """

    def __init__(
        self,
        function: Any,
        journal: Journal,
        shape: tuple[int, ...],
        like: Tensor,
        takes_arrays: bool,
        is_fixed_point: bool,
    ) -> None:
        self.is_fixed_point = is_fixed_point
        self.function = function
        self.journal = journal
        self.shape = shape
        self.like = like
        self.is_numpy = takes_arrays
        self.rows_checked = isinstance(function, RowByRow)
        self.check_row: tuple[np.ndarray, Tensor | None, np.ndarray, np.ndarray] | None = None
        self.count = 0
        self.first = 0
        self.noise = Noise()
        self.stored: dict[int, EvaluationCache] = {}
        folder = journal.folder
        self.cache = EvaluationCache(folder / "solver.sqlite", False) if folder else None

    @property
    def has_only_failed(self) -> bool:
        """Whether the function is a `Simulator` that has been called, and has given no value."""
        function = self.function
        return isinstance(function, Simulator) and function.failures > 0 and not function._works

    def is_stored(self, x: np.ndarray) -> bool:
        """Return whether the value at this point came from a file, and F can be asked to check it.

        What a user has told is taken on trust, since they may have no way to evaluate it again.
        """
        return bool(self.function and self.stored) and hash(x.tobytes()) in self.stored

    def recompute(self, x: np.ndarray, context: Tensor | None) -> Calls[np.ndarray]:
        """Return what `evaluate` does, but from the function itself, and without counting."""
        values = yield Call(x, context, is_check=True)
        return values - x if self.is_fixed_point else values

    def distrust(self, x: np.ndarray) -> None:
        """Take no more from the file whose value at x F has contradicted.

        The checkpoint goes on to record a new run. A simulator's cache cannot, so that is an error.
        """
        source = self.stored[hash(x.tobytes())]
        if source is not self.cache:
            raise source.outdated()
        warnings.warn(
            f"The residual no longer gives a value that {self.journal.folder} holds for it. It has "
            "changed or is noisy, so the solver starts afresh.",
            stacklevel=1,
        )
        self.journal.begin_afresh()
        self.journal.write()
        self.first = self.count
        self.stored.clear()

    def evaluate(self, x: np.ndarray, context: Tensor | None) -> Calls[np.ndarray]:
        """Return the values of F at these points, and count them."""
        values = yield from self._counted(x, context)
        return values - x if self.is_fixed_point else values

    def _counted(self, x: np.ndarray, context: Tensor | None) -> Calls[np.ndarray]:
        values = (yield from self._recalled(x, context)) if self.cache else (yield Call(x, context))
        self.count += len(x)
        if self.like.dtype == torch.float64:
            self.noise.observe(values)
        if not self.rows_checked:
            self._keep_check_row(x, context, values)
        return values

    def drive(self, calls: Calls[Result]) -> Result:
        """Make each call that some work asks for, and return its result."""
        try:
            call = next(calls)
            while True:
                try:
                    values = self._compute(*call)
                except BaseException as error:
                    call = calls.throw(error)
                else:
                    call = calls.send(values)
        except StopIteration as stop:
            return stop.value

    def _compute(
        self, x: np.ndarray, context: Tensor | None, arrived: Any, is_check: bool
    ) -> np.ndarray:
        start = time.perf_counter()
        function = OnArrays.wrap(self.function) if self.is_numpy else self.function
        cache = None
        computed: set[int] = set()

        def note_arrival(values: dict[int, np.ndarray]) -> None:
            computed.update(values)
            if arrived:
                arrived(values)

        if isinstance(function, Simulator):
            cache = function._cache if function._verify else None
            function = partial(function._batch, arrived=note_arrival, is_check=is_check)
        points = from_real_array(x, self.like)
        values = as_real_array(call_residual(function, self.shape, points, context))
        self.journal.seconds += time.perf_counter() - start
        if cache:
            self._note_stored(x, {*np.flatnonzero(np.isfinite(values).all(1))} - computed, cache)
        return values

    def _note_stored(self, x: np.ndarray, rows: Iterable[int], source: EvaluationCache) -> None:
        self.stored |= {hash(x[i].tobytes()): source for i in rows}

    def _recalled(self, x: np.ndarray, context: Tensor | None) -> Calls[np.ndarray]:
        """Return the values from the checkpoint, or else compute them and add them to it.

        Each is kept under its place in the run. So it never stands in for a later call at the same
        point, by which time the function may have changed.
        """
        assert self.cache is not None
        tensors = [from_real_array(x, self.like), *([] if context is None else [context])]
        places = [np.array([self.journal.run, self.count - self.first + i]) for i in range(len(x))]
        keys = list(zip(*(tensor.numpy(force=True) for tensor in tensors), places, strict=True))
        found = self.cache.find(keys)
        self._note_stored(x, found, self.cache)
        if missing := [i for i in range(len(x)) if i not in found]:
            keep = partial(self.cache.add, [keys[i] for i in missing])
            of_missing = None if context is None else context[missing]
            # The decisions that led to this call must outlive the process, as its value will.
            self.journal.write()
            new = yield Call(x[missing], of_missing, keep)
            # A simulator keeps its values as they arrive, and none of a call that raised.
            if not isinstance(self.function, Simulator):
                keep(dict(enumerate(new)))
            found |= dict(zip(missing, new, strict=True))
        return self._rounded(np.stack([found[i] for i in range(len(x))]))

    def _rounded(self, values: np.ndarray) -> np.ndarray:
        return as_real_array(from_real_array(values, self.like))

    def _keep_check_row(self, x: np.ndarray, context: Tensor | None, values: np.ndarray) -> None:
        """Keep a row of a batch whose rows differ: not the first, nor the middle one."""
        if len(x) < 2 or (x == x[0]).all() or not np.isfinite(values).all():
            return
        row = [2 if len(x) == 3 else 1]
        # A product of matrices may round differently for another size of batch.
        relative = 1e-6 if torch.finfo(self.like.dtype).eps < 1e-10 else 1e-4
        largest = abs(values).max(0)
        allowed = relative * (largest + 1e-3 * largest.max())
        self.check_row = x[row], None if context is None else context[row], values[row], allowed

    def check_rows(self) -> Calls[None]:
        """See that a row of the last batch has the same value alone. It takes two calls at most."""
        if self.check_row is None:
            return
        x, context, value, allowed = self.check_row
        first = yield from self._counted(x, context)
        difference = abs(first - value)[0]
        if (difference > allowed).any():
            second = yield from self._counted(x, context)
            noise = 100 * abs(second - first).max()
            for i in np.flatnonzero(difference > allowed + noise)[:1]:
                raise MixingError(
                    f"The residual mixes the rows of a batch: output {i} of one row changes by "
                    f"{difference[i]:.3g} when that row is evaluated alone. It gets a (k, n) "
                    "batch, and must act along the last axis only, as np.roll(u, 1, axis=-1) "
                    "does. Wrap a function of one sample in torch_mfn.Simulator."
                )
        self.rows_checked = True
        self.check_row = None
