"""Fitting a solve into so many bytes: how many samples at a time, and what to recompute."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor

from torch_mfn.checks import as_count
from torch_mfn.kernels import BandPattern, backend_for
from torch_mfn.layers import Chain, Layer, base
from torch_mfn.newton.problem import Problem

from .schedule import mean_runs

# The vectors that a step holds for each sample, beside the layers' own.
STEP_VECTORS = 12
# The same for the loop with its test.
LOOP_VECTORS = 32
# Blocks smaller than this are not worth their Python.
_SMALL_BLOCK = 2**23


class MemoryPlan(NamedTuple):
    """How a solve keeps within a memory limit.

    Attributes:
        samples: How many samples are solved at a time.
        blocks: Runs of layers that are linearised together. With one block nothing is recomputed.
        checkpoints: How many inputs of blocks may be kept at a time.
    """

    samples: int
    blocks: list[Layer]
    checkpoints: int

    def chunks(self, total: int) -> Iterator[slice]:
        """Yield the rows of each chunk of a batch."""
        return (slice(i, i + self.samples) for i in range(0, max(total, 1), self.samples))


class _Cost(NamedTuple):
    """The numbers that a layer keeps and briefly holds for a sample, and those all share."""

    kept: int
    temporary: int
    shared: int


def plan_memory(problem: Problem, x: Tensor, limit: Any, vectors: int) -> MemoryPlan:
    """Plan a solve at the points `x` that holds `vectors` for each sample, within `limit` bytes.

    The batch is split if that is enough and keeps the lanes full. Otherwise layers are recomputed
    too.
    """
    if isinstance(limit, float) and math.isfinite(limit):
        limit = int(limit)
    planner = _Planner(problem, x, as_count("memory_limit", limit), vectors)
    batch = max(len(x), 1)
    lanes = planner.lanes
    whole = planner.samples_without_recomputing()
    if whole >= min(batch, lanes):
        return MemoryPlan(min(whole, batch), [problem.model], len(planner.layers))
    if batch > 2 and (plan := planner.recomputing(min(batch, lanes))):
        return plan
    if whole:
        return MemoryPlan(whole, [problem.model], len(planner.layers))
    if plan := planner.recomputing(1):
        return plan
    raise ValueError(
        f"memory_limit is {limit} bytes, but even one sample and one layer at a time need more. "
        f"Raise it to at least {planner.least()}."
    )


class _Planner:
    def __init__(self, problem: Problem, x: Tensor, limit: int, vectors: int) -> None:
        self.layers = problem.model._flattened()
        self.limit = limit
        self.size = x.element_size()
        self.n = x.shape[1]
        self.vectors = vectors
        self.lanes = max(1, backend_for(x.real).vector_bytes // self.size)
        self.costs = list(self._costs(problem.take(slice(1)), x[:1]))

    def _costs(self, problem: Problem, x: Tensor) -> Iterator[_Cost]:
        done = 0
        for i, layer in enumerate(self.layers):
            footprint = layer._footprint(x)
            bands = footprint.bands
            if bands is None:
                # Only its Jacobian can tell, so one sample is taken that far.
                for earlier in self.layers[done:i]:
                    x = problem._replace(model=earlier).tolerantly(base.evaluate, x)
                done = i
                bands = problem._replace(model=layer).linearize(x)[1]._bands()
            widest = max(band.width for band in bands)
            temporary = footprint.temporaries + footprint.temporaries_per_diagonal * widest
            kept = sum(map(self._kept, bands)) + footprint.kept
            yield _Cost(kept, temporary * self.n, footprint.shared)

    def _kept(self, pattern: BandPattern) -> int:
        """Count the numbers of the band, a copy of it, and its factors with room for pivoting."""
        lower, upper = pattern.folded(self.n)
        factors = lower + upper + 1 + (lower + 1) * pattern.pivot
        return self.n * (2 * pattern.width + factors * (1 if self.lanes > 1 else 3))

    def _padded(self, samples: int) -> int:
        return samples if samples <= 2 else samples + -samples % self.lanes

    def _fixed(self, samples: int) -> int:
        temporary = max(cost.temporary for cost in self.costs)
        return self.size * self._padded(samples) * (self.vectors * self.n + temporary)

    def _layer_bytes(self, samples: int) -> list[int]:
        return [self.size * (self._padded(samples) * c.kept + c.shared) for c in self.costs]

    def samples_without_recomputing(self) -> int:
        shared = self.size * sum(cost.shared for cost in self.costs)
        each = self._fixed(1) + sum(self._layer_bytes(1)) - shared
        samples = max(0, self.limit - shared) // each
        return samples - samples % self.lanes if samples >= self.lanes else min(samples, 2)

    def least(self) -> int:
        return self._fixed(1) + max(self._layer_bytes(1))

    def recomputing(self, samples: int) -> MemoryPlan | None:
        """Larger blocks need fewer checkpoints but leave room for fewer, so several are tried."""
        sizes = self._layer_bytes(samples)
        room = self.limit - self._fixed(samples)
        block = max(max(sizes), min(room // 2, _SMALL_BLOCK))
        options = []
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
        return MemoryPlan(samples, [Chain(*self.layers[a:b]) for a, b in bounds], checkpoints)


def _cut(sizes: list[int], most: int) -> list[int]:
    """Return where each run of at most `most` bytes starts."""
    starts = [0]
    total = 0
    for i, size in enumerate(sizes):
        if total + size > most:
            starts.append(i)
            total = 0
        total += size
    return starts
