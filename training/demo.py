"""The whole method, end to end: train on two expensive residuals, then solve them beside SciPy."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import torch_mfn as mfn

from . import protocol
from .problems import PROBLEMS

_COLOURS = {"torch-mfn": "tab:blue", "SciPy hybr": "tab:orange"}


def run(name: str, options: argparse.Namespace) -> dict[str, protocol.Outcome]:
    problem = PROBLEMS[name]
    print(f"\n{name}: training on {protocol.TRAINING_INPUTS} inputs", flush=True)
    surrogate = protocol.train(
        problem, None if options.steps else options.seconds, options.seed, steps=options.steps
    )
    mfn.save(surrogate, options.out / f"{name}.safetensors")
    print(surrogate.report, flush=True)

    y = protocol.targets(problem, options.targets, options.seed)
    ours = protocol.solve_with_surrogate(problem, surrogate, y)
    theirs = protocol.solve_with_scipy(problem, y, options.seed)
    outcomes = dict(zip(_COLOURS, (ours, theirs), strict=True))
    print(f"\n  to {protocol.TOLERANCE:g}      solved   median evaluations   worst")
    for method, outcome in outcomes.items():
        solved = f"{outcome.solved} of {options.targets}"
        print(f"  {method:<12}{solved:>8}{outcome.median:>21g}{max(outcome.costs):>8}")
    cost = surrogate.report.evaluations
    print(
        f"  Training cost {cost} evaluations, and breaks even after "
        f"{protocol.break_even(cost, ours.costs, theirs.costs)} solves."
    )
    return outcomes


def plot(results: dict[str, dict[str, protocol.Outcome]], path: Path) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for panel, (name, outcomes) in zip(panels, results.items(), strict=True):
        for method, outcome in outcomes.items():
            for i, trace in enumerate(outcome.traces):
                label = None if i else f"{method}: median {outcome.median:g}"
                counts = range(1, len(trace) + 1)
                panel.loglog(counts, trace, color=_COLOURS[method], alpha=0.5, lw=0.8, label=label)
        panel.axhline(protocol.TOLERANCE, color="grey", linestyle=":")
        panel.set(title=name, xlabel="evaluations of F", ylim=(1e-10, 1e2))
        panel.legend(loc="lower left")
    panels[0].set_ylabel("|F(x) - y| / |y|")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=45, help="training time for each residual")
    parser.add_argument("--steps", type=int, help="optimiser steps, in place of a time")
    parser.add_argument("--targets", type=int, default=32)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out"))
    options = parser.parse_args()

    options.out.mkdir(parents=True, exist_ok=True)
    print(f"Back end: {mfn.get_backend()}. The first run compiles its kernels, and caches them.")
    results = {name: run(name, options) for name in ("burgers", "radiation")}
    plot(results, options.out / "demo.png")
    print(f"\nThe plot is {options.out / 'demo.png'}, and the surrogates are beside it.")


if __name__ == "__main__":
    main()
