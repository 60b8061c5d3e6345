"""Fit a measured radio amplifier, and recover its input from its output.

The data is the set DPA_200MHz of OpenDPD (Apache-2.0): Y. Wu, G. D. Singh, M. Beikmirza,
L. de Vreede, M. Alavi and C. Gao, "OpenDPD", ISCAS 2024, doi:10.1109/ISCAS58744.2024.10558162.
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor

import torch_mfn as mfn

SEGMENT = 2560


def read(folder: Path, split: str) -> tuple[Tensor, ...]:
    """The input and the output, with one independent segment of interleaved I and Q in each row."""
    paths = (folder / f"{split}_{side}.csv" for side in ("input", "output"))
    return tuple(mfn.read_data(path).reshape(-1, 2 * SEGMENT) for path in paths)


def nmse(estimate: Tensor, truth: Tensor) -> float:
    """The mean over segments of the error's power against the signal's, in dB."""
    return float(10 * ((estimate - truth).square().sum(1) / truth.square().sum(1)).log10().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds train_input.csv and its like")
    parser.add_argument("--seconds", type=float, default=580)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--split", choices=["val", "test"], default="test")
    options = parser.parse_args()

    x, y = read(options.folder, "train")
    model = mfn.fit(
        x, y, structure="causal", channels=2, seconds=options.seconds, seed=options.seed
    )
    print(model.report)
    x, y = read(options.folder, options.split)
    with torch.no_grad():
        forward, inverse = nmse(model(x), y), nmse(mfn.invert(model, y).x, x)
    print(f"{options.split} NMSE {forward:.2f} dB, recovered input {inverse:.2f} dB")


if __name__ == "__main__":
    main()
