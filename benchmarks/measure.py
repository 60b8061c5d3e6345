"""Timing contenders side by side, after checking that they agree."""

import math
import multiprocessing
import re
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
DTYPES = {"float64": torch.float64, "float32": torch.float32}
OURS = "torch-mfn"
Contenders = dict[str, Callable[[], Any]]

_ROUNDS, _BLOCK_SECONDS, _SLOW_SECONDS = 5, 0.15, 2.0


def _once(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    result = function()
    if hasattr(result, "block_until_ready"):
        result.block_until_ready()
    if DEVICE == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter() - start


def best_times(contenders: Contenders) -> dict[str, float]:
    """The least time of each. They take turns, so a slow spell of the machine hits them all."""
    best = dict.fromkeys(contenders, math.inf)
    for turn in range(_ROUNDS):
        for name, function in contenders.items():
            if turn > 1 and best[name] > _SLOW_SECONDS:
                continue
            # The last contender's idle threads must stop spinning first.
            time.sleep(0.02)
            end = time.perf_counter() + _BLOCK_SECONDS
            while True:
                best[name] = min(best[name], _once(function))
                if time.perf_counter() > end:
                    break
    return best


def in_a_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a new process, so that its peak of memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def megabytes(field: str) -> float:
    """Return the resident memory, "VmRSS", or its peak, "VmHWM". This needs Linux."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def as_array(result: Any) -> np.ndarray:
    if isinstance(result, list):
        return np.concatenate([as_array(part).ravel() for part in result])
    return result.numpy(force=True) if isinstance(result, torch.Tensor) else np.asarray(result)


def time_agreeing(
    contenders: Contenders, tolerance: float, error: Callable[[np.ndarray], float] | None = None
) -> dict[str, float]:
    """Warm each up, check its answer against the first's or by `error`, and time them."""
    first = None
    for name, function in contenders.items():
        answer = as_array(function()).ravel().astype(np.float64)
        first = answer if first is None else first
        found = error(answer) if error else np.linalg.norm(answer - first) / np.linalg.norm(first)
        if not found <= tolerance:
            raise AssertionError(f"{name} is off by {found:.2g}, which is over {tolerance:.2g}.")
    return best_times(contenders)


def tolerance_of(dtype: torch.dtype) -> float:
    return 1e-9 if dtype == torch.float64 else 1e-3


def figure(value: float) -> str:
    """Three digits at most."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:#.{2 + (value >= 10)}g}"


def duration(seconds: float) -> str:
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{figure(seconds / size)} {unit}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
