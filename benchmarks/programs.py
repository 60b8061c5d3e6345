"""Programs of one sample, written as plain loops, for the benchmark of `trace`."""

from pathlib import Path

import scipy.io
import torch
from torch.nn.functional import pad

MATRICES = Path(__file__).parents[2] / "shared" / "data" / "matrices"


def burgers(u, steps=200):
    h, dt = 1 / 65, 0.1 / 200

    def rate(u):
        padded = pad(u, (1, 1))
        left, right = padded[:-2], padded[2:]
        advection = (left + u + right) / 3 * (right - left) / (2 * h)
        return 0.002 * (left - 2 * u + right) / h**2 - advection

    for _ in range(steps):
        u = u + dt * rate(u + dt / 2 * rate(u))
    return u


def laplacian(u):
    return pad(u, (1, 1)).diff(2)


def bratu(u, strength):
    return -laplacian(u) - strength * u.exp()


def river(u, speed, steps, dt):
    """Upwind transport, with a branch, a root and a coefficient that varies."""
    for _ in range(steps):
        padded = pad(u, (1, 1))
        left, right = padded[:-1], padded[1:]
        mean = (left + right) / 2
        upwind = torch.where(mean > 0, left, right)
        u = u - dt * (speed * mean * (1 + upwind**2).sqrt() - 0.1 * (right - left)).diff()
    return u


def implicit_diffusion(u, matrix):
    for _ in range(20):
        u = matrix.solve(u - 0.01 * u**3)
    return u


def with_a_mean(u):
    for _ in range(5):
        u = u + 0.05 * (laplacian(u) - u**3 + (u**3).mean())
    return u


def periodic_state(x):
    u = x
    for _ in range(50):
        u = 0.97 * u + 0.1 * laplacian(u.sin())
    return x - u


def five_point(x):
    u = x.view(64, 64)
    for _ in range(8):
        p = pad(u, (1, 1, 1, 1))
        u = u + 0.05 * (p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2] - 4 * u - u**3)
    return u.flatten()


def shuffled(n):
    order = torch.randperm(n)
    back = order.argsort()

    def program(x):
        for _ in range(20):
            x = x + 0.05 * laplacian(x[order].sin())[back]
        return x

    return program


def on_matrix(name):
    matrix = torch.tensor(scipy.io.mmread(MATRICES / f"{name}.mtx").toarray())

    def program(x):
        for _ in range(3):
            x = matrix @ (x + 0.2 * x.sin())
        return x

    return program


def diagonal(x):
    for step in range(40):
        x = x + 0.01 * (x + step).sin()
    return x


def forced(u):
    for step in range(60):
        u = u + 0.05 * laplacian(u) * u.cos() + 0.001 * step
    return u


def leapfrog(u):
    before, u = u, u + 0.01 * laplacian(u.sin())
    for _ in range(20):
        before, u = u, before + 0.02 * laplacian(u.sin())
    return u


def sweep(u):
    for i in range(1, len(u) - 1):
        u[i] = u[i] + 0.1 * (u[i - 1] + u[i + 1]).sin()
    return u


def dense_network(n):
    weights = torch.randn(8, n, n, dtype=torch.float64) / n**0.5

    def program(x):
        for weight in weights:
            x = x + 0.3 * (weight @ x).tanh()
        return x

    return program


def all_programs():
    """By name, each with its n."""
    programs = {
        "Burgers, 200 steps": (burgers, 1024),
        "Burgers on a short line": (burgers, 16),
        "2-D five-point, 8 steps": (five_point, 4096),
        "shuffled band, 20 steps": (shuffled(1024), 1024),
        "60 steps that all differ": (forced, 256),
        "diagonal, 40 steps": (diagonal, 1024),
        "x - Φ(x), 10 steps": (lambda x: x - 0.5 * burgers(x, 10), 1024),
        "leapfrog, 20 steps": (leapfrog, 1024),
        "Gauss-Seidel sweep": (sweep, 128),
        "dense network, 8 layers": (dense_network(128), 128),
    }
    if MATRICES.is_dir():
        programs |= {name: (on_matrix(name), n) for name, n in (("bfwa62", 62), ("west0067", 67))}
    return programs
