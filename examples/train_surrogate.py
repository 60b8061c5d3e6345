"""Train a surrogate for a simulator, keep it in a file, and solve the simulator with it."""

import tempfile
from pathlib import Path

import torch

import torch_mfn as mfn


def simulate(u):
    """Reaction and diffusion on a ring, for 50 steps. The library only ever calls this."""
    for _ in range(50):
        u = u + 0.01 * (u.roll(1, -1) - 2 * u + u.roll(-1, -1) + u - u**3)
    return u


def typical_inputs(count):
    spectrum = torch.randn(count, 5, dtype=torch.complex128)
    return 4 * torch.fft.irfft(spectrum, 32)


torch.manual_seed(0)
surrogate = mfn.fit(typical_inputs(128), simulate, steps=150)
print(surrogate.report)

with tempfile.TemporaryDirectory() as folder:
    mfn.save(surrogate, Path(folder) / "ring.safetensors")
    surrogate = mfn.load(Path(folder) / "ring.safetensors")

truth = typical_inputs(50)
solution = mfn.root(simulate, simulate(truth), surrogate)
print(f"median evaluations: {solution.evaluations.median()}")
print(f"largest error: {(solution.x - truth).abs().max():.1e}")
