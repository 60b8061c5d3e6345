"""Evaluating a residual for `fit`: divided among the ranks, and never twice with a checkpoint."""

from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torch_mfn.distributed import ProcessGroup

from .black_box import call_residual
from .cache import EvaluationCache, evaluate_cached
from .simulator import Simulator

# Maps `(samples, n)` points and their `(samples, p)` context, where p may be 0, to the values.
Evaluate = Callable[[Tensor, Tensor], Tensor]
# Samples in one call of a batched residual whose values are kept. A kill can lose one call.
_CHUNK = 64


def evaluator(
    residual: Callable[..., Any], shape: tuple[int, ...], path: Path | None, group: ProcessGroup
) -> Evaluate:
    """Return the function that evaluates `residual`, and keeps its values at `path` if given."""
    simulator = residual if isinstance(residual, Simulator) else None
    cache = simulator._cache if simulator else None
    if path and not cache:
        cache = EvaluationCache(path, simulator._verify if simulator else True)

    def evaluate_rows(x: Tensor, context: Tensor | None) -> Tensor:
        if cache is None:
            return call_residual(residual, shape, x, context)

        def in_chunks(_: Any, chosen: list[int]) -> Generator[dict[int, np.ndarray], None, None]:
            for rows in (chosen[i : i + _CHUNK] for i in range(0, len(chosen), _CHUNK)):
                values = call_residual(
                    residual, shape, x[rows], None if context is None else context[rows]
                )
                yield dict(zip(rows, values.numpy(force=True), strict=True))

        compute = simulator._compute if simulator else in_chunks
        return evaluate_cached(compute, x.unflatten(1, shape), context, cache).flatten(1)

    def evaluate(x: Tensor, context: Tensor) -> Tensor:
        def evaluate_shard(rows: slice) -> Tensor:
            known = context[rows] if context.shape[1] else None
            return (evaluate_rows(x[rows], known) if len(x[rows]) else x[rows]).cpu()

        y = x.new_empty(x.shape)
        for rows, values in group.map_shards(evaluate_shard):
            y[rows] = values.to(x.device)
        return y

    return evaluate
