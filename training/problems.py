"""Stand-ins for an expensive simulator. The library sees each only as a function to call.

Unless stated, the field is zero past both ends. The spacing is the same for every n, so a larger n,
which must be a multiple of 64, is a longer domain.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

SPACING = 1 / 65


def random_field(count: int, n: int, generator: torch.Generator) -> Tensor:
    """Sums of sines with normal weights, six for every 64 sites, that fall with the frequency."""
    ratio = n // 64
    modes = torch.arange(1, 6 * ratio + 1, dtype=torch.float64)
    sines = torch.sin(math.pi * modes[:, None] * torch.arange(1, n + 1) / (n + 1))
    weights = torch.randn(count, len(modes), dtype=torch.float64, generator=generator)
    return weights / (math.sqrt(ratio) * (modes / ratio).ceil()) @ sines


def burgers(start: Tensor) -> Tensor:
    """Viscous Burgers after time 0.1, by 200 explicit midpoint steps, in NumPy."""
    u = start.numpy(force=True)
    padded = np.zeros((*u.shape[:-1], u.shape[-1] + 2), u.dtype)
    left, inner, right = padded[..., :-2], padded[..., 1:-1], padded[..., 2:]

    def rate(u: np.ndarray) -> np.ndarray:
        inner[...] = u
        sides = left + right
        return 0.002 / SPACING**2 * (sides - 2 * u) - (sides + u) * (right - left) / (6 * SPACING)

    step = 0.1 / 200
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(200):
            u = u + step * rate(u + step / 2 * rate(u))
    return torch.from_numpy(u).to(start.device)


def radiation(u: Tensor) -> Tensor:
    """The source that holds a temperature against conduction and non-local radiative exchange."""
    padded = pad(u, (1, 1))
    conductivity = 0.2 + (1 + (padded[..., 1:] + padded[..., :-1]) / 2) ** 2
    flux = conductivity * padded.diff() / SPACING
    emission = (1 + u) ** 4 - 1
    sites = torch.arange(u.shape[-1], dtype=u.dtype, device=u.device)
    exchange = 5 * SPACING * torch.exp(-10 * SPACING * (sites[:, None] - sites).abs())
    return (-0.02 * flux.diff() / SPACING + emission - 0.9 * emission @ exchange) / 4


def wall(temperature: Tensor) -> Tensor:
    """The heating, in W/m^3, that holds a wall of four materials at a temperature in kelvin.

    It is 0.2 m thick, between faces at 400 K, and loses heat sideways by radiation.
    """
    n = temperature.shape[-1]
    depth, spacing = torch.linspace(0, 1, n + 1).to(temperature), 0.2 / 65
    materials = temperature.new_tensor([1.4, 0.25, 15.0, 3.0])  # W/(m K) at 400 K
    padded = pad(temperature, (1, 1), value=400.0)
    between = (padded[..., 1:] + padded[..., :-1]) / 2
    conductivity = materials[(3.999 * depth).long()] * (between / 400) ** 2
    surface = 400 * (1.2 + (5 * depth[1:]).sin())  # radiating m^2 in each m^3
    flux = conductivity * padded.diff() / spacing
    return -flux.diff() / spacing + 5.67e-8 * surface * (temperature**4 - 400.0**4)


def ring(start: Tensor) -> Tensor:
    """Allen-Cahn with a drift on a periodic domain, after 100 explicit steps."""
    u = start.numpy(force=True)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(100):
            left, right = np.roll(u, 1, -1), np.roll(u, -1, -1)
            u = u + 0.006 * (left - 2 * u + right - (1 + u) * (right - left) + u - u**3)
    return torch.from_numpy(u).to(start.device)


def creep(stress: Tensor) -> Tensor:
    """The strain history of a material that hardens, and whose memory fades as 1 / sqrt(time)."""
    load = stress.numpy(force=True)
    n = load.shape[-1]
    kernel = 0.5 * np.diff(np.arange(n + 1) ** 0.5)[::-1].astype(load.dtype)
    strain, flow = np.zeros_like(load), np.zeros_like(load)
    with np.errstate(over="ignore", invalid="ignore"):
        for i in range(n):
            memory = flow[..., :i] @ kernel[n - i :]
            strain[..., i] = load[..., i] + 0.2 * load[..., i] ** 3 + memory
            flow[..., i] = np.sinh(load[..., i]) - 0.5 * np.tanh(memory)
    return torch.from_numpy(strain).to(stress.device)


def reactor(start: Tensor) -> Tensor:
    """Two interleaved species of a Brusselator, between closed ends, after 100 explicit steps."""
    state = start.numpy(force=True).reshape(*start.shape[:-1], -1, 2)
    diffusion = np.array([0.5, 2.0], state.dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(100):
            padded = np.concatenate([state[..., :1, :], state, state[..., -1:, :]], -2)
            u, v = state[..., 0], state[..., 1]
            made = u * u * v - 2.5 * u
            rate = diffusion * np.diff(padded, 2, -2) + np.stack([1 - u + made, -made], -1)
            state = state + 0.003 * rate
    return torch.from_numpy(state).flatten(-2).to(start.device)


def network(state: Tensor) -> Tensor:
    """Three rounds of a network where each node feels all the others. No order makes it local."""
    n = state.shape[-1]
    couplings = torch.randn(n, n, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    for _ in range(3):
        state = state + 0.5 * torch.tanh(state @ couplings.to(state) / n**0.5)
    return state


def conduction(u: Tensor, known: Tensor) -> Tensor:
    """The state one implicit Euler step before `u`, for a known time step and emissivity."""
    step, emissivity = known.split(1, -1)
    padded = pad(u, (1, 1))
    flux = (0.2 + (1 + (padded[..., 1:] + padded[..., :-1]) / 2) ** 2) * padded.diff() / SPACING
    return u + step * (-0.02 * flux.diff() / SPACING + emissivity * ((1 + u) ** 4 - 1))


def free_field(count: int, n: int, generator: torch.Generator, *, wraps: bool = False) -> Tensor:
    """As `random_field`, but of waves that are free at the ends, or that wrap around."""
    ratio = n / 64
    modes = torch.arange(int(6 * ratio) + 1, dtype=torch.float64)
    angles = (1 + wraps) * math.pi * modes[:, None] * torch.arange(n) / n
    weights = torch.randn(2, count, len(modes), dtype=torch.float64, generator=generator)
    weights /= math.sqrt(2 * ratio) * (modes / ratio).ceil().clamp(min=1)
    return weights[0] @ angles.cos() + weights[1] @ angles.sin()


def _temperatures(count: int, n: int, generator: torch.Generator) -> Tensor:
    g = random_field(count, n, generator)
    return 1.6 * torch.sigmoid(2 * g - 0.4) - 1.6 / (1 + math.exp(0.4))


def _species(count: int, n: int, generator: torch.Generator) -> Tensor:
    u, v = (0.4 * free_field(count, n // 2, generator).tanh() for _ in range(2))
    return torch.stack([u.exp(), 2.5 * v.exp()], -1).flatten(-2)


def _steps_and_emissivities(count: int, generator: torch.Generator) -> Tensor:
    shares = torch.rand(count, 2, dtype=torch.float64, generator=generator)
    return torch.stack([0.003 * 100 ** shares[:, 0], 0.2 + 0.8 * shares[:, 1]], 1)


class Problem(NamedTuple):
    """A residual, and how to draw its typical inputs and any known parameters."""

    residual: Callable[..., Tensor]
    draw: Callable[[int, int, torch.Generator], Tensor]
    draw_context: Callable[[int, torch.Generator], Tensor] | None = None

    def inputs(self, count: int, seed: int, n: int = 64) -> Tensor:
        return self.draw(count, n, torch.Generator().manual_seed(seed))

    def context(self, count: int, seed: int) -> Tensor | None:
        generator = torch.Generator().manual_seed(seed + 2**20)
        return None if self.draw_context is None else self.draw_context(count, generator)

    def __call__(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        return self.residual(x) if context is None else self.residual(x, context)


PROBLEMS = {
    "burgers": Problem(burgers, lambda *size: 0.35 * random_field(*size)),
    "radiation": Problem(radiation, _temperatures),
    "wall": Problem(wall, lambda *size: 400 * (0.6 * random_field(*size).tanh()).exp()),
    "ring": Problem(ring, lambda *size: 0.6 * free_field(*size, wraps=True)),
    "creep": Problem(creep, lambda *size: 0.7 * free_field(*size)),
    "reactor": Problem(reactor, _species),
    "conduction": Problem(conduction, _temperatures, _steps_and_emissivities),
    "network": Problem(network, random_field),
}
