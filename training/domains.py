"""Fit problems on grids, meshes and networks from 32 inputs, and count what 32 solves then cost.

Each run is kept in the output folder, and is not made again. So several processes can share the
work, and a last call with no names writes the table of docs/results.md.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import torch_mfn as mfn

from . import fields, third_party
from .tables import kept, medians, publish

SEEDS, SECONDS, INPUTS, TARGETS, TOLERANCE = (0,), 120, 32, 32, 1e-8
PROBLEMS: dict[str, Callable[..., fields.FieldProblem]] = fields.PROBLEMS | third_party.PROBLEMS


class Case(NamedTuple):
    """A problem, whether `fit` is told its domain, and the size of the targets if it differs."""

    problem: str
    told: bool = False
    size: int | None = None


_LAST = ("soil", "spots", "colony")
CASES = {name: Case(name) for name in PROBLEMS if name not in _LAST}
CASES |= {f"{name}-grid": Case(name, True) for name in ("front", "plate")}
CASES |= {"front-large": Case("front", True, 128)}
CASES |= {name: Case(name) for name in _LAST}


def flattened(problem: fields.FieldProblem) -> fields.FieldProblem:
    """Return the problem on flat vectors, with no word of its domain."""
    if (domain := problem.domain) is None:
        return problem
    return fields.FieldProblem(
        lambda x: problem.residual(np.asarray(x).reshape(-1, *domain.shape)).reshape(len(x), -1),
        lambda count, random: problem.draw(count, random).reshape(count, -1),
    )


def draw(problem: fields.FieldProblem, count: int, seed: int) -> tuple[np.ndarray, ...]:
    """Return inputs, and then their context if there is one."""
    drawn = problem.draw(count, np.random.default_rng(seed))
    return drawn if isinstance(drawn, tuple) else (drawn,)


def _run(case: Case, seed: int, seconds: float) -> dict[str, Any]:
    make = PROBLEMS[case.problem]
    problem = make() if case.told else flattened(make())
    x, *known = map(torch.tensor, draw(problem, INPUTS, seed))
    model = mfn.fit(
        x, problem.residual, domain=problem.domain, context=known[0] if known else None,
        uniform=bool(case.size), seconds=seconds, seed=seed, progress=False,
    )  # fmt: skip
    problem = make(case.size) if case.size else problem
    truth, *known = map(torch.tensor, draw(problem, TARGETS, 1_000_000 + seed))
    # A problem with a context is a sweep, whose target is zero.
    y = 0 * truth if known else torch.tensor(problem.residual(truth))
    scale, options = y.flatten(1).norm(dim=1).numpy(), dict[str, Any]()
    if known:
        at_mean = problem.residual(x.mean(0).expand(y.shape), *known)
        scale = np.median(np.linalg.norm(at_mean, axis=1))
        options = {"context": known[0], "atol": TOLERANCE * scale, "rtol": 0.0}
    solution = mfn.root(problem.residual, y, model, check=False, **options)
    left = np.linalg.norm(
        (problem.residual(solution.x, *known) - y.numpy()).reshape(len(y), -1), axis=1
    )
    solved, costs = solution.converged.numpy() & (left <= TOLERANCE * scale), solution.evaluations
    median = float(np.median(np.where(solved, costs, math.inf)))
    found = {"chain": model.report.architecture, "spent": model.report.evaluations}
    counts = {"solved": int(solved.sum()), "targets": TARGETS, "median": median}
    return counts | found | {"costs": costs.tolist(), "structure": model.report.structure}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, nargs="+")
    parser.add_argument("--seconds", type=float, default=SECONDS)
    parser.add_argument("--out", type=Path, default=Path("out/domains"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "This surrogate will be of little help")

    rows = [["", "median", "worst", "evaluations to fit", "chain"]]
    for name in options.names or CASES:
        runs = [
            kept(
                options.out / f"{name} {seed}.json",
                partial(_run, CASES[name], seed, options.seconds),
            )
            for seed in options.seeds or SEEDS
        ]
        worst, spent = max(max(run["costs"]) for run in runs), max(run["spent"] for run in runs)
        rows.append([name, medians(runs), str(worst), f"{spent:,}", runs[0]["chain"]])
    publish("domains", rows, not (options.names or options.seeds) and options.seconds == SECONDS)


if __name__ == "__main__":
    main()
