"""The whole method, with no training set: runs of small targets, and one large field."""

import argparse
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torch_mfn as mfn

from . import baselines, protocol, rivals, steppers, sweeps

# For each: the problem, and its size.
_PROBLEMS = {
    "a line": ("burgers", {}),
    "a grid": ("plate", {"size": 16}),
    "a mesh": ("membrane", {"nodes": 200}),
}


def _hybr(sweep: sweeps.Sweep) -> list[float]:
    costs = []
    for k, y in enumerate(sweep.y):
        size = float(np.linalg.norm(y))
        trace = protocol.watch(
            lambda x, k=k, size=size: sweep.error(x, k) / size, max(2000, 8 * len(y)),  # type: ignore[misc]
            lambda watched: baselines.hybr(watched, sweep.x0),
        )  # fmt: skip
        costs.append(len(trace) if min(trace) <= sweeps.TOLERANCE else math.inf)
    return costs


def run(title: str, options: argparse.Namespace) -> dict[str, list[float]]:
    """Solve one problem's targets by each method, print what that cost, and return it."""
    name, size = _PROBLEMS[title]
    sweep = sweeps.Sweep(sweeps.load(name, **size), options.seed, options.targets)
    print(f"\nOn {title}: {name}, with {len(sweep.x0)} unknowns", flush=True)
    seconds = None if options.steps else options.seconds
    ours = sweep.by_solver(seconds=seconds, steps=options.steps, seed=options.seed, progress=True)
    variants = [*rivals.VARIANTS[:2], *["frozen from y", "coloured from y"] * (name == "burgers")]
    best = min((sweep.by_rival(variant)["costs"] for variant in variants), key=sum)
    costs = {"torch-mfn": ours["costs"], "frozen Jacobian": best, "SciPy hybr": _hybr(sweep)}
    print("\n  evaluations to 1e-8   solved    first   median   in all")
    for method, each in costs.items():
        solved, total = np.isfinite(each).sum(), sum(filter(math.isfinite, each))
        print(f"  {method:<20}{solved:>8}{each[0]:>9g}{np.median(each):>9g}{total:>9g}")
    return costs


def plot(results: dict[str, dict[str, list[float]]], path: Path) -> None:
    """Draw the total cost for each problem, with one legend below them all."""
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    for panel, (title, costs) in zip(figure.subplots(1, 3), results.items(), strict=True):
        mfn.plot.cost(costs, axes=panel)
        panel.get_legend().remove()
        highest = sorted(sum(filter(math.isfinite, each)) for each in costs.values())[1]
        panel.set(title=f"{_PROBLEMS[title][0]}, on {title}", ylim=(0, 2 * highest))
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=110)


def undo_a_stepper(options: argparse.Namespace) -> None:
    """Recover a large field from the state that it led to, and draw both."""
    problem = steppers.front(options.side)
    (truth,) = problem.draw(1, np.random.default_rng(options.seed))
    y = problem.residual(truth[None])[0]
    print(f"\nOn a large grid: front, with {y.size:,} unknowns", flush=True)
    seconds = None if options.steps else options.seconds
    solver = mfn.Solver(
        problem.residual, domain=problem.domain, seconds=seconds, steps=options.steps
    )
    solution = solver.solve(y, y)
    error = abs(np.asarray(solution.x) - truth).max()
    print(f"  {solver.evaluations} evaluations, and no site is off by more than {error:.0e}")

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    *panels, last = figure.subplots(1, 3)
    for panel, title, field in zip(panels, ("given: y", "found: x"), (y, solution.x), strict=True):
        panel.imshow(field, cmap="RdBu_r", vmin=-1, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])
    mfn.plot.convergence(solution, axes=last)
    figure.savefig(options.out / "field.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=40, help="training time for each problem")
    parser.add_argument("--steps", type=int, help="optimiser steps, in place of a time")
    parser.add_argument("--targets", type=int, default=32)
    parser.add_argument("--side", type=int, default=256, help="that of the large grid")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out"))
    options = parser.parse_args()

    options.out.mkdir(parents=True, exist_ok=True)
    print(f"Back end: {mfn.get_backend()}. The first run compiles its kernels, and caches them.")
    print("These residuals are cheap, so the solver is told to train as if they were not.")
    plot({title: run(title, options) for title in _PROBLEMS}, options.out / "demo.png")
    undo_a_stepper(options)
    print(f"\nThe pictures are demo.png and field.png in {options.out}.")


if __name__ == "__main__":
    main()
