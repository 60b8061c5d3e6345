"""Solve a batch on whichever device there is. Each sample has its own parameter and status."""

import torch

import torch_mfn as mfn

device = "cuda" if torch.cuda.is_available() else "cpu"
n = 199


def bratu(u, heat):
    """u'' + heat exp(u) = 0 with zero ends. Above heat = 3.5138 there is no solution."""
    padded = torch.nn.functional.pad(u, (1, 1))
    return padded[..., :-2] - 2 * u + padded[..., 2:] + heat * u.exp() / (n + 1) ** 2


model = mfn.FunctionLayer(bratu, lower=1, upper=1, context=True)
heat = torch.linspace(0.1, 3.6, 1000, dtype=torch.float64, device=device)[:, None]
zero = heat.new_zeros(n)
solution = mfn.invert(model, zero, context=heat, check=False)

solved = solution.converged
print(f"{device}, back end {mfn.get_backend(device)}: {solved.sum()} of {len(heat)} converged")
print(f"the greatest heat with a solution: {heat[solved].max():.3f}")
print(f"the last sample: {solution.explain(-1)}")
print(f"largest error: {bratu(solution.x, heat)[solved].abs().max():.1e}")
