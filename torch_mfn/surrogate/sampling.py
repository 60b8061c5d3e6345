"""How `fit` calls a residual: shared among the ranks, and never twice if there is a checkpoint."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..newton.blackbox import call_residual
from ..ranks import Ranks
from .evaluations import Evaluations
from .probing import Evaluate
from .simulator import Simulator

# Samples in one call of a batched residual whose values are kept. A kill can lose one call.
_CHUNK = 64


def evaluator(residual: Callable[..., Any], path: Path | None, ranks: Ranks) -> Evaluate:
    if path is not None:
        kept = residual._keeping(path) if isinstance(residual, Simulator) else None
        residual = kept or _keeping(residual, Evaluations(path))

    def evaluate(x: Tensor, context: Tensor) -> Tensor:
        def own() -> Tensor:
            rows = ranks.share(len(x))
            known = context[rows] if context.shape[1] else None
            return (call_residual(residual, x[rows], known) if len(x[rows]) else x[rows]).cpu()

        return torch.cat(ranks.gather(own)).to(x.device)

    return evaluate


def _keeping(residual: Callable[..., Any], record: Evaluations) -> Callable[..., np.ndarray]:
    def kept(x: Tensor, context: Tensor | None = None) -> np.ndarray:
        def call(rows: list[int]) -> np.ndarray:
            known = None if context is None else context[rows]
            return call_residual(residual, x[rows], known).numpy(force=True)

        arrays = [tensor.numpy(force=True) for tensor in (x, context) if tensor is not None]
        samples = list(zip(*arrays, strict=True))
        found = record.find(samples, lambda i: call([i])[0])
        missing = [i for i in range(len(x)) if i not in found]
        for rows in (missing[i : i + _CHUNK] for i in range(0, len(missing), _CHUNK)):
            values = list(call(rows))
            record.add([samples[i] for i in rows], values)
            found.update(zip(rows, values, strict=True))
        return np.stack([found[i] for i in range(len(x))])

    return kept
