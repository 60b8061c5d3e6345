"""Implicit time stepping with a black box: one surrogate serves every step length and material."""

import torch

import torch_mfn as mfn


def step_back(u, known):
    """The state one implicit Euler step before `u`, for a known step length and conductivity."""
    step, conductivity = known.split(1, -1)
    padded = torch.nn.functional.pad(u, (1, 1))
    flux = conductivity * (1 + (padded[..., 1:] + padded[..., :-1]) ** 2 / 8) * padded.diff()
    return u + step * (u**3 - flux.diff())


def typical_states(count):
    waves = torch.sin(torch.pi * torch.arange(1, 5.0)[:, None] * torch.arange(1, 33) / 33)
    return 0.4 * torch.randn(count, 4, dtype=torch.float64) @ waves.double()


def between(low, high, count):
    return low * (high / low) ** torch.rand(count, 1, dtype=torch.float64)


torch.manual_seed(0)
known = torch.cat([between(0.02, 0.5, 128), between(5, 20, 128)], 1)
surrogate = mfn.fit(typical_states(128), step_back, context=known, steps=150)
print(surrogate.report)

# Fifty rods, each with a conductivity of its own, cool down in steps that grow longer.
u, conductivity, error = typical_states(50), between(5, 20, 50), 0.0
for step in (0.02, 0.05, 0.1, 0.2, 0.4):
    known = torch.cat([torch.full_like(conductivity, step), conductivity], 1)
    solution = mfn.root(step_back, u, surrogate, context=known)
    print(f"a step of {step} took a median of {solution.evaluations.median()} evaluations")
    error, u = max(error, (step_back(solution.x, known) - u).abs().max()), solution.x
print(f"largest error: {error:.1e}")
