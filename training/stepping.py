"""Implicit Euler steps of nonlinear diffusion, with the residual as a black box."""

from typing import Any

import numpy as np
import scipy.sparse

import torch_mfn as mfn

from . import experts, rivals

SITES, STEP, STEPS = 128, 2e-4, 200


def start() -> np.ndarray:
    """Two bumps, between ends that are held at zero."""
    s = np.arange(1, SITES + 1) / (SITES + 1)
    return 2 * np.exp(-100 * (s - 0.3) ** 2) + np.exp(-200 * (s - 0.7) ** 2)


def residual(u: Any, xp: Any = np) -> Any:
    """The state one step before u, for a conductivity of 0.1 + u^2, in NumPy or in torch."""
    wide = xp.concatenate([0 * u[..., :1], u, 0 * u[..., :1]], -1)
    flux = (0.1 + ((wide[..., 1:] + wide[..., :-1]) / 2) ** 2) * xp.diff(wide)
    return u - STEP * (SITES + 1) ** 2 * xp.diff(flux)


def by_solver(steps: int = STEPS, **options: Any) -> tuple[list[Any], list[int]]:
    """Return the states, and the evaluations for each step."""
    solver, states, costs = mfn.Solver(residual, progress=False, **options), [start()], []
    for _ in range(steps):
        solution = solver.solve(states[-1], states[-1])
        states.append(np.asarray(solution.x))
        costs.append(int(solution.evaluations))
    return states, costs


def by_rival(variant: str, states: list[np.ndarray]) -> list[float]:
    """Return a rival's evaluations for the same steps, each started by linear extrapolation."""
    targets = np.array(states[:-1])
    starts = 2 * targets - np.vstack([targets[:1], targets[:-1]])
    tolerances = 1e-8 * np.linalg.norm(targets, axis=1)
    costs = rivals.run(
        variant, lambda x, k: residual(x) - targets[k], targets[0], tolerances, 1e-6, starts=starts
    )
    return costs.tolist()


def by_expert(states: list[np.ndarray]) -> list[float]:
    """Return the evaluations of `experts.lagged`, which knows that the Jacobian is tridiagonal."""
    calls = []

    def counted(u: np.ndarray, _: None) -> Any:
        calls.append(1)
        return residual(u)

    pattern = scipy.sparse.diags([1.0] * 3, [-1, 0, 1], (SITES, SITES)).tocsr()
    job = experts.Job(counted, states[0], experts.lagged, targets=states[:-1], pattern=pattern)
    tolerances = [1e-8 * float(np.linalg.norm(state)) for state in states[:-1]]
    return experts.costs(experts.lagged(job, counted, tolerances), calls.__len__, len(tolerances))
