"""Fit every reference problem, solve it beside the peers, and tabulate the counts.

Each run is kept in the output folder, and is not made again. So several processes can share the
work, and a last call with no names writes the tables of docs/results.md.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from . import baselines, protocol
from .problems import PROBLEMS
from .tables import kept, medians, publish

SEEDS, SECONDS = (0, 1, 2), 120
# SciPy's solvers take hundreds of evaluations for each target, so they get the first few.
_SCIPY_TARGETS, _LONG_SCIPY_TARGETS = 32, 4
_PEERS = ("hybr", "Newton-Krylov", "same data", "dense MLP")


class Case(NamedTuple):
    problem: str
    targets: int = 256
    n: int = 64
    inputs: int = protocol.TRAINING_INPUTS


CASES = {name: Case(name) for name in PROBLEMS}
for _name in ("burgers", "radiation"):
    CASES[f"{_name}-long"] = Case(_name, 32, n=1024)
    CASES[f"{_name}-few"] = Case(_name, 32, inputs=64)


def _summary(outcome: protocol.Outcome) -> dict[str, Any]:
    counts = {"solved": outcome.solved, "targets": len(outcome.traces)}
    return counts | {"median": outcome.median, "costs": outcome.costs}


def _ours(case: Case, seed: int, seconds: float) -> dict[str, Any]:
    problem = PROBLEMS[case.problem]
    model = protocol.train(
        problem, seconds, seed, case.inputs, uniform=case.n != 64, progress=False
    )
    goal = protocol.targets(problem, case.targets, seed, case.n)
    found = {"chain": model.report.architecture, "spent": model.report.evaluations}
    return _summary(protocol.solve_with_surrogate(problem, model, goal)) | found


def _peer(case: Case, peer: str, seed: int, seconds: float) -> dict[str, Any]:
    problem = PROBLEMS[case.problem]
    goal = protocol.targets(problem, case.targets, seed, case.n)
    if peer in _PEERS[:2]:
        rows = slice(_SCIPY_TARGETS if case.n == 64 else _LONG_SCIPY_TARGETS)
        goal = protocol.Targets(goal.y[rows], goal.known(rows))
        method = baselines.hybr if peer == "hybr" else baselines.krylov
        return _summary(protocol.solve_with_scipy(problem, goal, seed, method))
    data = protocol.training_data(problem, seed, case.inputs)
    if peer == "same data":
        return _summary(protocol.solve_with_same_data(problem, goal, data))
    # Long training can spoil its Jacobian, so it gets the best of three allowances.
    allowances = seconds / 64, seconds / 8, seconds
    outcomes = [protocol.solve_with_dense_network(problem, goal, data, each) for each in allowances]
    return _summary(min(outcomes, key=lambda outcome: (outcome.median, -outcome.solved)))


def _runs(name: str, seconds: float) -> dict[str, Callable[[], dict[str, Any]]]:
    """All run on the first seed, and the cheapest peer on each. Two peers need the same n."""
    case = CASES[name]
    runs = {f"ours {seed}": partial(_ours, case, seed, seconds) for seed in SEEDS[:1]}
    for peer in _PEERS if case.n == 64 else _PEERS[:1]:
        for seed in SEEDS if peer == "same data" else SEEDS[:1]:
            if case.inputs == protocol.TRAINING_INPUTS or peer == "same data":
                runs[f"{peer} {seed}"] = partial(_peer, case, peer, seed, seconds)
    return dict(runs)


def _row(name: str, results: dict[str, dict[str, Any]]) -> list[str]:
    def of(method: str) -> list[dict[str, Any]]:
        return [run for key, run in results.items() if key.startswith(method)]

    ours = of("ours")
    worst = str(max(max(run["costs"]) for run in ours))
    return [name, medians(ours), worst, *(medians(of(peer)) for peer in _PEERS)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(CASES)}")
    parser.add_argument("--only", default="", help="just the runs whose names start with this")
    parser.add_argument("--seconds", type=float, default=SECONDS)
    parser.add_argument("--out", type=Path, default=Path("out/comparison"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "This surrogate will be of little help")

    rows = [["", "torch-mfn", "its worst", *_PEERS]]
    for name in options.names or CASES:
        runs = {k: v for k, v in _runs(name, options.seconds).items() if k.startswith(options.only)}
        results = {key: kept(options.out / f"{name} {key}.json", run) for key, run in runs.items()}
        rows += [] if options.only else [_row(name, results)]
    publish("comparison", rows, not (options.names or options.only) and options.seconds == SECONDS)


if __name__ == "__main__":
    main()
