"""Solve runs of targets with a new `Solver`, beside its rivals, and count every call and second.

Each run is kept in the output folder, and is not made again. So several processes can share the
work, and a last call with no names writes the tables of docs/results.md. Make the runs "wall" on a
quiet machine.
"""

import argparse
import math
import statistics
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from . import rivals, stepping, sweeps
from .tables import kept, publish

NAMES = (
    "burgers", "radiation", "front", "plate", "membrane",
    "kpz", "column", "fem", "power_flow", "seasonal",
)  # fmt: skip
RUNS, SECONDS, SEED = ("rivals", "trained", "slow", "wall"), 90, 0
_STEPPERS = ("burgers", "front", "kpz", "ring", "reactor", "spots", "colony")
# A timing is repeated, by turns with the rival's, until they have taken this many seconds.
_TIMING = 10


def _rivals(sweep: sweeps.Sweep, name: str) -> dict[str, Any]:
    variants = [*rivals.VARIANTS, *(f"{v} from y" for v in rivals.VARIANTS if name in _STEPPERS)]
    runs = {variant: sweep.by_rival(variant) for variant in variants}
    runs |= {f"lagged {order}": sweep.by_expert(order) for order in (-1, 0, 5)}
    return {variant: run for variant, run in runs.items() if sum(run["costs"]) < math.inf}


def _wall(sweep: sweeps.Sweep, peers: dict[str, Any]) -> dict[str, Any]:
    """Return the least seconds of ours and of the fastest rival, and our evaluations."""
    fastest, pairs = min(peers, key=lambda variant: peers[variant]["seconds"]), list[Any]()
    rival = partial(sweep.by_rival, fastest)
    if fastest.startswith("lagged"):
        rival = partial(sweep.by_expert, int(fastest.split()[1]))
    while len(pairs) < 2 or sum(map(sum, pairs)) < _TIMING:
        pairs.append(((run := sweep.by_solver())["seconds"], rival()["seconds"]))
    ours, theirs = np.min(pairs, 0).tolist()
    return {"ours": ours, "theirs": theirs, "costs": run["costs"]}


def _results(name: str, options: argparse.Namespace) -> dict[str, Any]:
    sweep = cache(lambda: sweeps.Sweep(sweeps.load(name), options.seed))

    def keep(run: str) -> dict[str, Any]:
        return kept(options.out / f"{name} {options.seed} {run}.json", makers[run])

    makers: dict[str, Callable[[], dict[str, Any]]] = {
        "rivals": lambda: _rivals(sweep(), name),
        "trained": lambda: sweep().by_solver(seconds=SECONDS),
        "slow": lambda: sweep().by_solver(delay=1.0),
        "wall": lambda: _wall(sweep(), keep("rivals")),
    }
    return {run: keep(run) for run in options.runs}


def _pairs(found: dict[str, Any]) -> list[tuple[float, float]]:
    """Return ours and the best rival's figure, for each column of the table."""

    def slowed(run: dict[str, Any]) -> float:
        return sum(run["costs"]) + run["seconds"] - run["inside"]

    def beside(figure: Callable[[dict[str, Any]], float], run: str) -> tuple[float, float]:
        return figure(found[run]), min(map(figure, found["rivals"].values()))

    wall = found["wall"]
    return [
        beside(lambda run: run["costs"][0], "trained"),
        beside(lambda run: statistics.median(run["costs"][1:]), "trained"),
        beside(lambda run: sum(run["costs"]), "trained"),
        beside(slowed, "slow"),
        (wall["ours"] if sum(wall["costs"]) < math.inf else math.inf, wall["theirs"]),
    ]


def _stepping() -> list[list[str]]:
    states, ours = stepping.by_solver()
    runs: dict[str, Any] = {"`Solver`": ours, "lagged": stepping.by_expert(states)}
    runs |= {variant: stepping.by_rival(variant, states) for variant in rivals.VARIANTS}
    spans = (slice(1), slice(1, 10), slice(10, 50), slice(50, None))
    rows = [["", "step 1", "2 to 10", "11 to 50", "51 to 200", "all 200"]]
    for name, costs in runs.items():
        means = [f"{np.mean(costs[span]):.1f}" for span in spans] + [f"{sum(costs):,.0f}"]
        rows.append([name, *(mean.replace("inf", "fails") for mean in means)])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"reference problems, such as {', '.join(NAMES)}")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=RUNS)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--out", type=Path, default=Path("out/online"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)

    results = {name: _results(name, options) for name in options.names or NAMES}
    if set(options.runs) != set(RUNS):
        return
    pairs = {name: _pairs(found) for name, found in results.items()}
    rows = [
        [
            "",
            "first target",
            "median of the rest",
            "all 32",
            "seconds if F takes 1 s",
            "seconds as F is",
        ]
    ]
    for name, row in pairs.items():
        write = partial(
            map, lambda v: f"{v:,.0f}" if v >= 100 else f"{v:.3g}" if v >= 1 else f"{v:.2f}"
        )
        rows.append([name, *(" / ".join(write(pair)) for pair in row)])
    ratios = np.exp(np.log(np.array([*pairs.values()])).mean(0))
    rows.append(["geometric mean of the ratio", *(f"{a / b:.2f}" for a, b in ratios)])
    publish("online", rows, is_whole := not options.names and options.seed == SEED)
    publish("stepping", _stepping(), is_whole)


if __name__ == "__main__":
    main()
