"""The one way from a `Solver` to its residual, which counts, times and records every call."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mfn.layers.constant_weights import constant_weights
from torch_mfn.modes import users_default_device
from torch_mfn.simulator import Simulator
from torch_mfn.simulator.cache import EvaluationCache, agree
from torch_mfn.solvers.arrays import OnArrays
from torch_mfn.solvers.black_box import RowByRow, call_residual, checked_value
from torch_mfn.solvers.bounds import Bounds
from torch_mfn.solvers.iteration.mixing import mixing_error
from torch_mfn.solvers.noise import Noise

from .journal import Journal


class Evaluator:
    """Maps `(k, n)` points and their context to the values of F.

    Attributes:
        count: The evaluations so far, with those that a checkpoint stood in for.
        noise: What its values have shown of their errors.
        has_diverged: Whether a value was missing from the checkpoint, after which none is sought.
    """

    def __init__(
        self, residual: Callable[..., Any], journal: Journal, shape: tuple[int, ...]
    ) -> None:
        self.residual, self.journal, self.shape = residual, journal, shape
        self.count, self.rows_checked = 0, isinstance(residual, RowByRow)
        folder, self.noise = journal.folder, Noise()
        self.cache = EvaluationCache(folder / "solver.sqlite", False) if folder else None
        self.has_diverged, self.latest = False, list[np.ndarray]()
        # The first arguments name the run, and it has a witness after one call and after one solve.
        self.name, self.witnesses = tuple[np.ndarray, ...](), 0

    @property
    def has_only_failed(self) -> bool:
        """Whether the residual is a `Simulator` that has been called, and has given no value."""
        residual = self.residual
        return isinstance(residual, Simulator) and residual.failures > 0 and not residual._works

    def __call__(self, x: Tensor, context: Tensor | None) -> Tensor:
        values = self._recalled(x, context) if self.cache else self._call(x, context)
        self.count += len(x)
        self.noise.observe(values)
        if self.count == len(x):
            self.keep_witness()
        return values

    def on_arrays(self, x: np.ndarray, *context: np.ndarray) -> np.ndarray | None:
        """Return the values at float64 points with no call of torch, if the residual needs none.

        Beside a cheap F, those calls would take a tenth of the time.
        """
        if self.cache or not (isinstance(self.residual, OnArrays) and self.noise.is_exact()):
            return None
        points, start = x.reshape(len(x), *self.shape), time.perf_counter()
        with constant_weights(False), users_default_device():
            values = self.residual.residual(points.copy(), *context)
        self.journal.seconds += time.perf_counter() - start
        is_usual = type(values) is np.ndarray and values.dtype == x.dtype
        if not (is_usual and values.shape == points.shape):
            values = checked_value(values, torch.from_numpy(points)).numpy()
        self.count += len(x)
        return values.reshape(x.shape)

    def _recalled(self, x: Tensor, context: Tensor | None) -> Tensor:
        """Return the values from the checkpoint, or else compute them and add them to it.

        Each is kept under its place in the run. So it never stands in for a later call at the same
        point, by which time the residual may have changed.
        """
        assert self.cache is not None
        parts = [part.numpy(force=True) for part in (x, context) if part is not None]
        if not self.count:
            self.name = tuple(part[0].copy() for part in parts)
            self._check_witness(x, context)
        places = [np.array([self.journal.run, self.count + i]) for i in range(len(x))]
        keys = list(zip(*parts, places, strict=True))
        found = {} if self.has_diverged else self.cache.find(keys)
        if missing := [i for i in range(len(x)) if i not in found]:
            self.has_diverged, keep = True, partial(self.cache.add, [keys[i] for i in missing])
            # A simulator's values are kept one by one, so that a kill loses none of a batch.
            is_gradual = isinstance(self.residual, Simulator)
            residual = partial(self.residual._batch, arrived=keep) if is_gradual else None  # type: ignore[attr-defined]
            known = None if context is None else context[missing]
            keep(dict(enumerate(new := self._call(x[missing], known, residual).numpy(force=True))))
            found |= dict(zip(missing, new, strict=True))
        values = torch.from_numpy(np.stack([found[i] for i in range(len(x))])).to(x)
        self.latest = [part[-1] for part in (values.numpy(force=True), *parts)]
        return values

    def _witness_key(self) -> list[tuple[np.ndarray, ...]]:
        return [(*self.name, np.array([self.journal.run, -1]))]

    def keep_witness(self) -> None:
        """Note the latest evaluation as the one that a resumed run makes again, to check F.

        The first is often at zero, where a changed F may be the same. So a solution replaces it.
        """
        if self.cache and self.latest and self.witnesses < 2:
            self.witnesses += 1
            if self.has_diverged and np.isfinite(self.latest[0]).all():
                self.cache.add(self._witness_key(), {0: np.concatenate(self.latest)})

    def _check_witness(self, x: Tensor, context: Tensor | None) -> None:
        if not self.cache or not (found := self.cache.find(self._witness_key())):
            return
        kept, point, known = torch.tensor(found[0][None]).tensor_split(
            [x.shape[1], 2 * x.shape[1]], 1
        )
        again = self._call(point.to(x), None if context is None else known.to(context))
        if not agree(again.numpy(force=True), kept.numpy(), x.element_size()):
            warnings.warn(
                f"The residual no longer gives a value that {self.journal.folder} holds for it. "
                "It has changed or is noisy, so the solver starts afresh.",
                stacklevel=1,
            )
            self.journal.begin_afresh()
            self.journal.write()

    def _call(
        self, x: Tensor, context: Tensor | None, residual: Callable[..., Any] | None = None
    ) -> Tensor:
        start = time.perf_counter()
        values = call_residual(residual or self.residual, self.shape, x, context)
        self.journal.seconds += time.perf_counter() - start
        return values

    def within(self, bounds: Bounds | None, most: int) -> Callable[[Tensor, Tensor], Tensor]:
        """Return the function for probes, which gives NaN outside the bounds or after `most`."""
        end = self.count + most

        def evaluate(x: Tensor, context: Tensor) -> Tensor:
            inside = (x.isfinite() & (x == (bounds.project(x) if bounds else x))).all(1)
            values = torch.full_like(x, torch.nan)
            if 0 < inside.sum() <= end - self.count:
                values[inside] = self(x[inside], context[inside] if context.shape[1] else None)
            return values

        return evaluate

    def check_rows(self, x: Tensor, context: Tensor | None, values: Tensor) -> int:
        """Once, see that a row of a batch has the same value alone. Return what that cost."""
        if self.rows_checked or len(x) < 2 or (x == x[0]).all() or not values.isfinite().all():
            return 0
        row, count = slice(len(x) // 2, len(x) // 2 + 1), self.count

        def alone() -> Tensor:
            return self(x[row], None if context is None else context[row])[0]

        relative = 1e-6 if x.dtype == torch.float64 else 1e-4
        allowed = relative * (values.abs().amax(0) + 1e-3 * values.abs().max())
        difference = ((first := alone()) - values[row][0]).abs()
        if (difference > allowed).any():
            noise = 100 * (alone() - first).abs().max()
            if (differs := difference > allowed + noise).any():
                raise mixing_error(difference, differs)
        self.rows_checked = True
        return self.count - count
