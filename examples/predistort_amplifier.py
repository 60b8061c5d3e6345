"""Linearise a radio amplifier by inverting its model, and plot the spectra.

Give the folder of OpenDPD's measured set DPA_200MHz (Apache-2.0): Y. Wu, G. D. Singh, M. Beikmirza,
L. de Vreede, M. Alavi and C. Gao, ISCAS 2024, doi:10.1109/ISCAS58744.2024.10558162.

The amplifier itself is not at hand. So a second model stands in for it, which is fitted to other
measurements than the one that is inverted. A real one may do worse.
"""

import argparse
from pathlib import Path

import scipy.signal
import torch
from matplotlib.figure import Figure

import torch_mfn as mfn

SEGMENT, MEGAHERTZ, BAND = 2560, 800, 200

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="holds train_input.csv and its like")
parser.add_argument("--steps", type=int, default=1500)
parser.add_argument("--out", type=Path, default=Path("spectra.png"))
options = parser.parse_args()


def read(split):
    """A row for each segment, with I and Q interleaved."""
    paths = (options.folder / f"{split}_{side}.csv" for side in ("input", "output"))
    return [mfn.read_data(path).reshape(-1, 2 * SEGMENT) for path in paths]


def as_complex(signal):
    return torch.view_as_complex(signal.unflatten(1, (-1, 2)))


model, amplifier = (
    mfn.fit(*read(split), structure="causal", channels=2, steps=options.steps)
    for split in ("train", "val")
)
x, measured = read("test")
# No input can undo saturation, so the gain is that which the amplifier still has at its peak.
wanted = x * as_complex(measured).abs().max() / as_complex(x).abs().max()
with torch.no_grad():
    predistorted = amplifier(mfn.invert(model, wanted).x)

axes = Figure(figsize=(7, 4), layout="constrained").subplots()
for name, signal in {"measured": measured, "predistorted": predistorted, "wanted": wanted}.items():
    frequencies, power = scipy.signal.welch(
        as_complex(signal).numpy(), MEGAHERTZ, nperseg=512, detrend=False, return_onesided=False
    )
    frequencies, power = torch.tensor(frequencies), torch.tensor(power).mean(0)
    inside, order = frequencies.abs() < BAND / 2, frequencies.argsort()
    beside = (frequencies.abs() - 1.05 * BAND).abs() < BAND / 2
    leakage = 10 * (power[beside].mean() / power[inside].mean()).log10()
    print(f"{name}: the neighbouring channels get {leakage:.1f} dB")
    axes.plot(frequencies[order], 10 * (power[order] / power[inside].mean()).log10(), label=name)
axes.set(xlabel="MHz from the carrier", ylabel="power density, dB", ylim=(-70, 5))
axes.legend()
axes.figure.savefig(options.out, dpi=110)
print(f"The spectra are in {options.out}.")
