"""Fitting a solve into so many bytes: how many samples at a time, and what to recompute."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from ..checks import as_count
from ..kernels import Pattern, get_backend
from ..layers import Chain, FunctionLayer, Layer, base
from ..layers.network import NetworkLayer
from ..linalg import Band, Product
from ..linalg.dense import Dense
from ..linalg.sparse import Sparse
from .problem import Problem
from .reversal import mean_runs

# Vectors for each sample that a step, and that the loop with its test, hold beside the layers' own.
STEP_VECTORS, LOOP_VECTORS = 12, 60
# A user's function is opaque, so its intermediate values get an allowance.
_OPAQUE_VECTORS = 24
_LANE_BYTES = 64
# Blocks smaller than this are not worth their Python.
_SMALL_BLOCK = 2**23


class Plan(NamedTuple):
    """`blocks` are runs of layers that are linearised together. One block recomputes nothing."""

    samples: int
    blocks: list[Layer]
    checkpoints: int

    def chunks(self, total: int) -> Iterator[slice]:
        return (slice(i, i + self.samples) for i in range(0, max(total, 1), self.samples))


class _Cost(NamedTuple):
    """A layer's numbers: kept and passing for each sample, and its coefficients for all."""

    kept: int
    passing: int
    shared: int


def flattened(model: Layer) -> list[Layer]:
    if type(model).linearize is not Chain.linearize or type(model).forward is not Chain.forward:
        return [model]
    return [part for layer in model for part in flattened(layer)]  # type: ignore[attr-defined]


def plan_memory(problem: Problem, x: torch.Tensor, limit: Any, vectors: int) -> Plan:
    """Split the batch if that is enough and keeps the lanes full. Otherwise recompute too."""
    if isinstance(limit, float) and math.isfinite(limit):
        limit = int(limit)
    planner = _Planner(problem, x, as_count("memory_limit", limit), vectors)
    batch, lanes = max(len(x), 1), planner.lanes
    whole = planner.samples_without_recomputing()
    if whole >= min(batch, lanes):
        return Plan(min(whole, batch), [problem.model], len(planner.layers))
    if batch > 2 and (plan := planner.recomputing(min(batch, lanes))):
        return plan
    if whole:
        return Plan(whole, [problem.model], len(planner.layers))
    if plan := planner.recomputing(1):
        return plan
    raise ValueError(
        f"memory_limit is {limit} bytes, but even one sample and one layer at a time need more. "
        f"Raise it to at least {planner.least()}."
    )


class _Planner:
    def __init__(self, problem: Problem, x: torch.Tensor, limit: int, vectors: int) -> None:
        self.layers, self.limit, self.size = flattened(problem.model), limit, x.element_size()
        self.n, self.vectors, self.compiled = x.shape[1], vectors, get_backend(x) == "numba"
        self.lanes = _LANE_BYTES // self.size if self.compiled else 1
        self.costs = list(self._costs(problem.take(slice(1)), x[:1]))

    def _costs(self, problem: Problem, x: torch.Tensor) -> Iterator[_Cost]:
        done = 0
        for i, layer in enumerate(self.layers):
            if isinstance(layer, NetworkLayer):
                shape = layer._stencil
                passing = 0 if self.compiled else 6 * (shape.hidden + shape.taps * shape.channels)
                kept = self._kept(shape.pattern) + 6 * shape.drive_size(self.n)
                yield _Cost(kept, passing * self.n, 8 * shape.size)
                continue
            if isinstance(layer, FunctionLayer):
                patterns = [Pattern(layer.lower, layer.upper, layer.periodic)]
            else:
                # Only its Jacobian can tell, so one sample is taken that far.
                for earlier in self.layers[done:i]:
                    x = base.evaluate(earlier, x, problem.context)
                done, patterns = i, _patterns(base.linearize(layer, x, problem.context)[1])
            passing = getattr(layer, "_passing", _OPAQUE_VECTORS) + 8 * max(
                pattern.width for pattern in patterns
            )
            yield _Cost(sum(map(self._kept, patterns)), passing * self.n, 0)

    def _kept(self, pattern: Pattern) -> int:
        """The band, a copy of it, and its factors with room for pivoting."""
        lower, upper = pattern.folded(self.n)
        factors = lower + upper + 1 + (lower + 1) * pattern.pivot
        return self.n * (2 * pattern.width + factors * (1 if self.compiled else 3))

    def _padded(self, samples: int) -> int:
        return samples if samples <= 2 else samples + -samples % self.lanes

    def _fixed(self, samples: int) -> int:
        passing = max(cost.passing for cost in self.costs)
        return self.size * self._padded(samples) * (self.vectors * self.n + passing)

    def _layer_bytes(self, samples: int) -> list[int]:
        return [self.size * (self._padded(samples) * c.kept + c.shared) for c in self.costs]

    def samples_without_recomputing(self) -> int:
        shared = self.size * sum(cost.shared for cost in self.costs)
        each = self._fixed(1) + sum(self._layer_bytes(1)) - shared
        samples = max(0, self.limit - shared) // each
        return samples - samples % self.lanes if samples >= self.lanes else min(samples, 2)

    def least(self) -> int:
        return self._fixed(1) + max(self._layer_bytes(1))

    def recomputing(self, samples: int) -> Plan | None:
        """Larger blocks need fewer checkpoints but leave room for fewer, so several are tried."""
        sizes, room = self._layer_bytes(samples), self.limit - self._fixed(samples)
        block, options = max(max(sizes), min(room // 2, _SMALL_BLOCK)), []
        while block <= room:
            # The first state is the input, which takes no room. The others count twice, for the
            # holes that they leave in the heap among shorter-lived arrays.
            checkpoints = 1 + (room - block) // (2 * self.size * self.n * samples)
            starts = _cut(sizes, block)
            # Once for each layer is as good as it gets, and then the smaller block is faster.
            runs = max(1.0, mean_runs(len(starts), checkpoints))
            options.append((runs, block, checkpoints, starts))
            block *= 2
        if not options:
            return None
        _, _, checkpoints, starts = min(options)
        bounds = zip(starts, [*starts[1:], len(sizes)], strict=True)
        return Plan(samples, [Chain(*self.layers[a:b]) for a, b in bounds], checkpoints)


def _cut(sizes: list[int], most: int) -> list[int]:
    """Where each run of at most `most` bytes starts."""
    starts, total = [0], 0
    for i, size in enumerate(sizes):
        if total + size > most:
            starts.append(i)
            total = 0
        total += size
    return starts


def _patterns(jacobian: Any) -> list[Pattern]:
    if isinstance(jacobian, Band):
        return [jacobian._pattern]
    if isinstance(jacobian, Dense):
        # One matrix that all samples share is small beside them.
        return [Pattern(0, jacobian.n - 1 if jacobian.batch_shape else 0, pivot=False)]
    if isinstance(jacobian, Sparse):
        return [Pattern(0, jacobian._layout.fill // jacobian.n, pivot=False)]
    if isinstance(jacobian, Product):
        return [pattern for factor in jacobian.factors for pattern in _patterns(factor)]
    inner = getattr(jacobian, "_base", None) or getattr(jacobian, "_band", None)
    return _patterns(inner) if inner else [Pattern(1, 1)]
