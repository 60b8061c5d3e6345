"""Recover the initial state of a 2-D simulation, with a surrogate trained on a smaller grid."""

import torch

import torch_mfn as mfn


def simulate(u):
    """A phase field on a torus, for ten steps. It takes a batch of fields, (k, rows, columns)."""
    for _ in range(10):
        around = u.roll(1, 1) + u.roll(-1, 1) + u.roll(1, 2) + u.roll(-1, 2)
        u = u + 0.01 * (around - 4 * u + u - u**3)
    return u


torch.manual_seed(0)
inputs = 0.5 * torch.randn(16, 16, 16, dtype=torch.float64)
grid = mfn.Grid(16, 16, periodic=True)
surrogate = mfn.fit(inputs, simulate, domain=grid, uniform=True, steps=100)
print(surrogate.report)

truth = 0.5 * torch.randn(8, 48, 32, dtype=torch.float64)
solution = mfn.root(simulate, simulate(truth), surrogate)
print(f"median evaluations: {solution.evaluations.median()}")
print(f"largest error: {(solution.x - truth).abs().max():.1e}")
