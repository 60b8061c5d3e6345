"""A function written for SciPy's `root`, solved for many targets by changing two lines."""

import numpy as np

import torch_mfn as mfn


def simulate(u):
    """The heating that holds a rod at the temperature `u`, which is one NumPy vector."""
    padded = np.pad(u, 1)
    flux = (1 + (padded[1:] + padded[:-1]) ** 2 / 4) * np.diff(padded)
    return u**3 - 50 * np.diff(flux)


places, error = np.arange(1, 101) / 101, 0.0
solver = mfn.Solver(mfn.Simulator(simulate))
for turn in np.linspace(0, 3, 60):
    truth = np.sin(np.pi * places) * (1 + np.sin(6 * places + turn))
    # With SciPy: scipy.optimize.root(lambda u: simulate(u) - y, x0).x
    x = solver.solve(simulate(truth), np.zeros(100)).x
    error = max(error, abs(x - truth).max())
print(f"60 targets took {solver.evaluations} evaluations, and one dense Jacobian takes 101")
print(f"largest error: {error:.1e}")
