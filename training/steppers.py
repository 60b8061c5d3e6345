"""Time steppers on large fields, as black boxes. The task is to recover the state that gave y.

The spacing is the same at every size, so a larger grid is a larger domain.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse
import scipy.spatial

import torch_mfn as mfn

from .fields import SPACING, FieldProblem

Rate = Callable[[np.ndarray], np.ndarray]


def smooth_field(count: int, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Return products of sines, four along each axis for every 32 sites."""
    ratios = [max(1, side // 32) for side in shape]
    field = random.standard_normal((count, *(4 * ratio for ratio in ratios)))
    for side, ratio in zip(shape, ratios, strict=True):
        modes = np.arange(1, 4 * ratio + 1)[:, None]
        sines = np.sin(np.pi * modes * np.arange(1, side + 1) / (side + 1))
        field = np.tensordot(field, sines / (np.sqrt(ratio) * np.ceil(modes / ratio)), (1, 0))
    return field


def _beside(u: np.ndarray, axes: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the values before and after each site along each axis, with zero past the edges."""
    wide = np.pad(u, [(0, 0), *[(1, 1)] * axes, *[(0, 0)] * (u.ndim - 1 - axes)])
    inner = [slice(None), *[slice(1, -1)] * axes]
    for axis in range(1, 1 + axes):
        before = *inner[:axis], slice(-2), *inner[axis + 1 :]
        after = *inner[:axis], slice(2, None), *inner[axis + 1 :]
        yield wide[before], wide[after]


@np.errstate(over="ignore", invalid="ignore")
def midpoint(rate: Rate, u: np.ndarray, time: float = 0.1, steps: int = 50) -> np.ndarray:
    """Integrate by the explicit midpoint rule."""
    for _ in range(steps):
        u = u + time / steps * rate(u + time / steps / 2 * rate(u))
    return u


def _on_a_grid(rate: Rate, shape: tuple[int, ...]) -> FieldProblem:
    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        return 0.4 * smooth_field(count, shape, random)

    return FieldProblem(partial(midpoint, rate), draw, mfn.Grid(*shape))


def front(side: int, axes: int = 2) -> FieldProblem:
    """A phase field that carries itself along. Its law is the same at every site."""

    def rate(u: np.ndarray) -> np.ndarray:
        total = 2 * u * (1 - u * u)
        for speed, (before, after) in zip((1.0, 0.6, -0.4), _beside(u, axes), strict=False):
            total -= speed * (before + u + after) / 3 * (after - before) / (2 * SPACING)
            total += 0.002 * (before - 2 * u + after) / SPACING**2
        return total

    return _on_a_grid(rate, (side,) * axes)


def drift(side: int) -> FieldProblem:
    """The same in a medium whose flow, growth and diffusivity vary from site to site."""
    random = np.random.default_rng(5)
    *flow, growth = np.tanh(0.8 * smooth_field(3, (side, side), random))
    diffusivity = 0.002 * np.exp(0.7 * np.tanh(smooth_field(1, (side, side), random)[0]))

    def rate(u: np.ndarray) -> np.ndarray:
        total = (2 + growth) * u * (1 - u * u)
        for speed, (before, after) in zip(flow, _beside(u, 2), strict=True):
            total -= 0.4 * speed * (1 + u / 2) * (after - before) / (2 * SPACING)
            total += diffusivity * (before - 2 * u + after) / SPACING**2
        return total

    return _on_a_grid(rate, (side, side))


def spin_up(side: int, damping: float) -> FieldProblem:
    """A tracer with sources, sinks and a drift. Its steady state is the stepper's fixed point."""
    (source,) = smooth_field(1, (side, side), np.random.default_rng(5))

    def rate(u: np.ndarray) -> np.ndarray:
        total = 0.3 * source - damping * u * (1 + u * u)
        for speed, (before, after) in zip((0.15, 0.1), _beside(u, 2), strict=True):
            total -= speed * (1 + u / 4) * (after - before) / (2 * SPACING)
            total += 0.004 * (before - 2 * u + after) / SPACING**2
        return total

    return _on_a_grid(rate, (side, side))


def species(side: int, speed: float = 0.6) -> FieldProblem:
    """Prey and predators, which a periodic flow of cells stirs."""
    angles = 2 * np.pi * max(1, side // 64) * np.arange(side) / side
    flow = np.outer(np.sin(angles), np.cos(angles)), -np.outer(np.cos(angles), np.sin(angles))
    diffusivity = np.array([0.002, 0.001])

    def rate(u: np.ndarray) -> np.ndarray:
        prey, predators = u[..., 0], u[..., 1]
        eaten = 4 * prey * predators / (1 + prey**2)
        total = np.stack([3 * prey * (1 - prey) - eaten, eaten - 2 * predators], -1)
        for axis, velocity in enumerate(flow, 1):
            before, after = np.roll(u, 1, axis), np.roll(u, -1, axis)
            total -= speed * velocity[..., None] * (after - before) / (2 * SPACING)
            total += diffusivity * (before - 2 * u + after) / SPACING**2
        return total

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        fields = smooth_field(2 * count, (side, side), random).reshape(2, count, side, side)
        return 0.6 + 0.4 * np.tanh(np.moveaxis(fields, 0, -1))

    grid = mfn.Grid(side, side, channels=2, periodic=True)
    return FieldProblem(partial(midpoint, rate), draw, grid)


def mesh(nodes: int) -> FieldProblem:
    """A bistable reaction with nonlinear diffusion, on the edges of an irregular triangulation."""
    random = np.random.default_rng(3)
    side = int(np.ceil(np.sqrt(nodes)))
    cells = random.permutation(side**2)[:nodes]
    points = np.stack(np.divmod(cells, side), 1) + random.uniform(-0.3, 0.3, (nodes, 2))
    triangles = scipy.spatial.Delaunay(points).simplices
    pairs = np.stack([triangles, np.roll(triangles, 1, 1)], -1).reshape(-1, 2)
    here, there = np.unique(np.sort(pairs, 1), axis=0).T
    conductance = 1 / (0.5 + np.square(points[here] - points[there]).sum(1))
    edges = np.arange(len(here))
    entries = np.repeat([1.0, -1.0], len(here)), (np.r_[here, there], np.r_[edges, edges])
    incidence = scipy.sparse.csr_array(entries)

    def rate(u: np.ndarray) -> np.ndarray:
        mean = (u[:, here] + u[:, there]) / 2
        flux = 2 * conductance * (1 + mean**2) * (u[:, there] - u[:, here])
        return 2 * u * (1 - u * u) + (incidence @ flux.T).T

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        return 0.4 * smooth_field(count, (side, side), random).reshape(count, -1)[:, cells]

    return FieldProblem(partial(midpoint, rate), draw, mfn.Graph(incidence @ incidence.T))
