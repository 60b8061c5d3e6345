"""Run an existing time stepper backwards: trace it as it stands, and invert the chain."""

import torch

import torch_mfn as mfn


def simulate(u):
    """Viscous Burgers on a ring, for one sample, by 40 explicit midpoint steps."""

    def rate(u):
        left, right = u.roll(1), u.roll(-1)
        return 0.1 * (left - 2 * u + right) - u * (right - left) / 2

    for _ in range(40):
        u = u + 0.05 * rate(u + 0.025 * rate(u))
    return u


torch.manual_seed(0)
angles = torch.arange(1000, dtype=torch.float64) * 2 * torch.pi / 1000
starts = torch.sin(10 * angles + 6 * torch.rand(8, 1)) + 0.1 * torch.randn(8, 1000)
y = torch.stack([simulate(u) for u in starts])

model = mfn.trace(simulate, starts[0])
print(model.explain())
solution = mfn.invert(model, y)
print(f"8 initial states took at most {solution.steps.max()} Newton steps")
print(f"largest error: {(solution.x - starts).abs().max():.1e}")
