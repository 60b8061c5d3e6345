"""Fit one reference residual, save the surrogate, and count what its solves cost."""

import argparse
from pathlib import Path

import torch_mfn as mfn

from . import protocol
from .problems import PROBLEMS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=PROBLEMS)
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--targets", type=int, default=256)
    parser.add_argument("--out", type=Path, default=Path("out"))
    options = parser.parse_args()

    problem = PROBLEMS[options.problem]
    surrogate = protocol.train(problem, options.seconds, options.seed)
    options.out.mkdir(parents=True, exist_ok=True)
    mfn.save(surrogate, options.out / f"{options.problem}.safetensors")
    y = protocol.targets(problem, options.targets, options.seed)
    outcome = protocol.solve_with_surrogate(problem, surrogate, y)
    print(surrogate.report)
    print(
        f"solved {outcome.solved} of {options.targets}: median {outcome.median:g} evaluations, "
        f"worst {max(outcome.costs)}"
    )


if __name__ == "__main__":
    main()
