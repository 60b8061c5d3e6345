"""Band solves, beside SciPy, JAX and Lineax."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

import torch_mfn as mfn

from . import jax_peers
from .measure import DEVICE, DTYPES, OURS, Contenders, best_times, figure, table, time_agreeing

# Systems, rows, half bandwidth, whether diagonally dominant.
CASES = [
    *[(1024, 1000, m, dominant) for dominant in (True, False) for m in (1, 2, 4, 8)],
    (1, 1_000_000, 1, True),
    (1, 1_000_000, 1, False),
    (1, 100_000, 8, True),
    (1, 5000, 64, False),
    (1, 100, 1, True),
    (16, 1000, 1, True),
]
_POOL = ThreadPoolExecutor(torch.get_num_threads())


def random_band(systems: int, n: int, m: int, dominant: bool, dtype: torch.dtype) -> mfn.Band:
    data = torch.randn(systems, 2 * m + 1, n, dtype=dtype)
    if dominant:
        data[:, m] = data.abs().sum(1) + 0.5
    # Transposing twice zeroes what lies outside the matrix, as some peers require.
    return mfn.Band(mfn.Band(data, m, m).mT.mT.data.squeeze(0), m, m)


def _scipy(band: mfn.Band, b: Tensor) -> Contenders:
    """Its own batch loop, and the faster way: the systems end to end, shared among threads."""
    widths, ab = band.to_scipy()
    solve = partial(scipy.linalg.solve_banded, widths, check_finite=False)
    if b.ndim == 1:
        return {"SciPy": partial(solve, ab, b.numpy())}
    parts = [np.array_split(array, torch.get_num_threads()) for array in (ab, b.numpy())]
    joined = [np.concatenate(part, -1) for part in parts[0]], [part.ravel() for part in parts[1]]
    # Pieces that stay in cache, with few enough calls that Python's share is small.
    pieces = [np.array_split(array, max(1, len(b) // 8)) for array in (ab, b.numpy())]
    small = [np.concatenate(part, -1) for part in pieces[0]], [part.ravel() for part in pieces[1]]
    return {
        "SciPy": partial(solve, ab, b.numpy()[..., None]),
        "SciPy joined": lambda: list(map(solve, *small)),
        "SciPy joined, threads": lambda: list(_POOL.map(solve, *small)),
        "SciPy halves, threads": lambda: list(_POOL.map(solve, *joined)),
    }


def _row(systems: int, n: int, m: int, dominant: bool, dtype: torch.dtype) -> list[str]:
    band = random_band(systems, n, m, dominant, dtype)
    b = torch.randn(*band.batch_shape, n, dtype=dtype)
    data, side = band.data.to(DEVICE), b.to(DEVICE)
    contenders = {OURS: lambda: mfn.Band(data, m, m).solve(side)} | _scipy(band, b)
    if m == 1:
        contenders |= jax_peers.tridiagonal(band.data, b, dominant)

    def backward_error(answer: np.ndarray) -> float:
        x = torch.from_numpy(answer).view(b.shape)
        residual = mfn.Band(band.data.double(), m, m) @ x - b
        return float((residual.abs().amax(-1) / (band.data.abs().max() * x.abs().amax(-1))).max())

    times = time_agreeing(contenders, 100 * torch.finfo(dtype).eps, backward_error)
    reading = best_times({"": lambda: (data.sum(), side.sum())})[""]
    joined = [time for name, time in times.items() if name.startswith("SciPy ")]
    columns = [reading, times[OURS], times["SciPy"], min(joined, default=None)]
    columns += [times.get("JAX"), times.get("Lineax")]
    fastest = min(time for name, time in times.items() if name != OURS)
    return [
        f"{systems:,} x {n:,}",
        f"{m}{'' if dominant else ', pivoting'}",
        *(figure(1e9 * time / systems / n) if time else "" for time in columns),
        f"**{figure(fastest / times[OURS])}**",
    ]


def run() -> str:
    header = ["systems x rows", "m", "reading", OURS, "SciPy", "SciPy joined", "JAX", "Lineax"]
    sections = []
    for name, dtype in DTYPES.items():
        rows = [_row(*case, dtype) for case in CASES if dtype == torch.float64 or case[0] == 1024]
        sections.append(f"In {name}:\n\n" + table([*header, "speed-up"], rows))
    return "\n\n".join(sections)
