"""Figure 3 of Naumann's paper: "factorise first" against "accumulate first", for one sample."""

from pathlib import Path

import numba
import numpy as np
import scipy.linalg
import torch
from matplotlib.figure import Figure

import torch_mfn as mfn

from .measure import DEVICE, OURS, duration, figure, table, time_agreeing

SIZES, DEPTHS, WIDTHS = (125, 250, 500, 1000), (0.5, 1, 2, 4), (1, 2, 4, 8)
PLOT = Path(__file__).parent.parent / "docs" / "paper.png"
_COLUMNS = 32


def _by_gbmv(ab: np.ndarray, m: int, b: np.ndarray) -> np.ndarray:
    """Each column of the identity goes through every band, as in the paper."""
    n, gbmv = len(b), scipy.linalg.blas.dgbmv
    columns = list(np.eye(n))
    for band in ab:
        columns = [gbmv(n, n, m, m, 1.0, band.T, column) for column in columns]
    return scipy.linalg.solve(np.array(columns).T, b, check_finite=False, assume_a="gen")


@numba.njit(parallel=True, fastmath=True)
def _accumulate(data: np.ndarray, m: int) -> np.ndarray:
    """Blocks of columns stay in cache through all the bands, and rows still zero are skipped."""
    layers, width, n = data.shape
    product = np.empty((n, n))
    for block in numba.prange(-(-n // _COLUMNS)):
        first = block * _COLUMNS
        count = min(_COLUMNS, n - first)
        old, new = np.zeros((n + 2 * m, _COLUMNS)), np.zeros((n + 2 * m, _COLUMNS))
        for j in range(count):
            # The floor, far below rounding, keeps the tails clear of slow subnormal numbers.
            old[m : m + n, j] = 1e-100
            old[m + first + j, j] = 1.0
        for layer in range(layers):
            reach = (layer + 1) * m
            for i in range(max(0, first - reach), min(n, first + count + reach)):
                target = new[m + i]
                a, source = data[layer, 0, i], old[i]
                for j in range(_COLUMNS):
                    target[j] = a * source[j]
                for k in range(1, width, 2):
                    a, c = data[layer, k, i], data[layer, k + 1, i]
                    source, other = old[i + k], old[i + k + 1]
                    for j in range(_COLUMNS):
                        target[j] += a * source[j] + c * other[j]
            old, new = new, old
        product[:, first : first + count] = old[m : m + n, :count]
    return product


def _times(n: int, layers: int, m: int) -> dict[str, float]:
    # Near the identity, so that the dense product is well enough conditioned to compare answers.
    data = torch.randn(layers, 2 * m + 1, n, dtype=torch.float64) / (2 * layers * m) ** 0.5
    data[:, m] += 1
    band, b = mfn.Band(data, m, m), torch.randn(n, dtype=torch.float64)
    ab = np.ascontiguousarray(band.to_scipy()[1].transpose(0, 2, 1))
    ours, side = mfn.Band(data.to(DEVICE), m, m), b.to(DEVICE)
    contenders = {
        OURS: lambda: mfn.Product.stacked(ours).solve(side),
        "gbmv": lambda: _by_gbmv(ab, m, b.numpy()),
        "vectorised": lambda: torch.linalg.solve(torch.from_numpy(_accumulate(data.numpy(), m)), b),
    }
    return time_agreeing(contenders, 1e-8)


def run() -> str:
    cases = {(n, depth, 1) for n in SIZES for depth in DEPTHS} | {
        (n, 1, m) for n in SIZES for m in WIDTHS
    }
    times = {(n, depth, m): _times(n, int(depth * n), m) for n, depth, m in sorted(cases)}

    picture = Figure(figsize=(9, 3.6), layout="constrained")
    by_depth, by_width = picture.subplots(1, 2, sharey=True)
    curves = [(by_depth, f"q/n = {depth:g}", depth, 1) for depth in DEPTHS]
    curves += [(by_width, f"m = {m}", 1, m) for m in WIDTHS]
    for i, (panel, label, depth, m) in enumerate(curves):
        for peer, style in (("gbmv", "o-"), ("vectorised", "s--")):
            ratios = [times[n, depth, m][peer] / times[n, depth, m][OURS] for n in SIZES]
            panel.loglog(SIZES, ratios, style, color=f"C{i % 4}", label=label * (peer == "gbmv"))
    for panel, title in ((by_depth, "m = 1"), (by_width, "q = n")):
        panel.set(title=f"{title}; solid: gbmv, dashed: vectorised", xlabel="n")
        panel.set_xticks(SIZES, [str(n) for n in SIZES])
        panel.set_xticks([], minor=True)
        panel.legend(fontsize="small")
    by_depth.set_ylabel("speed-up over accumulating first")
    picture.savefig(PLOT, dpi=100)

    rows = []
    for m in WIDTHS:
        ours, *peers = times[SIZES[-1], 1, m].values()
        cells = [text for time in peers for text in (duration(time), f"**{figure(time / ours)}**")]
        rows.append([str(m), duration(ours), *cells])
    return table(["m", OURS, "gbmv", "speed-up", "vectorised", "speed-up"], rows)
