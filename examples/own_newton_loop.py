"""Use a surrogate's inverse and its Jacobian inside a Newton loop of your own."""

import torch

import torch_mfn as mfn


def simulate(u):
    """A signal that saturates as it passes through 20 stages, each of which lags a little."""
    for _ in range(20):
        earlier = torch.nn.functional.pad(u, (1, -1))
        u = u + 0.02 * (earlier - u).tanh() - 0.01 * u.sin()
    return u


torch.manual_seed(0)
surrogate = mfn.fit(torch.randn(256, 32, dtype=torch.float64), simulate, steps=150)

truth = torch.randn(32, dtype=torch.float64)
y = simulate(truth)
with torch.no_grad():
    x = mfn.invert(surrogate, y).x  # A start that costs no simulation.
    for evaluation in range(1, 21):
        residual = simulate(x) - y
        print(f"evaluation {evaluation}: residual {residual.norm():.1e}")
        if residual.norm() < 1e-10:
            break
        _, jacobian = surrogate.linearize(x)
        x = x - jacobian.solve(residual)  # One band solve for each layer.
print(f"largest error: {(x - truth).abs().max():.1e}")
