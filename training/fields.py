"""Stand-ins for simulators on grids and meshes. Each takes NumPy batches in its own shape.

A field on a grid is zero outside it, unless stated. The spacing is the same for every size, so a
larger grid is a larger domain.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial

import torch_mfn as mfn

SPACING = 1 / 33


class FieldProblem(NamedTuple):
    """A residual, how to draw `count` typical inputs from a generator, and where they lie.

    In a sweep, the target is always zero and only the context varies.
    """

    residual: Callable[..., np.ndarray]
    draw: Callable[[int, np.random.Generator], Any]
    domain: mfn.Grid | mfn.Graph | None = None
    is_sweep: bool = False


def _random_field(count: int, size: int, random: np.random.Generator) -> np.ndarray:
    """Products of sines, four along each axis for every 32 sites, that fall with the frequency."""
    ratio = size / 32
    modes = np.arange(1, max(1, round(4 * ratio)) + 1)[:, None]
    sines = np.sin(np.pi * modes * np.arange(1, size + 1) / (size + 1))
    sines /= np.sqrt(ratio) * np.ceil(modes / ratio)
    return sines.T @ random.normal(size=(count, len(modes), len(modes))) @ sines


def _beside(u: np.ndarray) -> list[np.ndarray]:
    """The values before and after each site, along the first axis and then along the second."""
    wide = np.pad(u, ((0, 0), (1, 1), (1, 1)))
    return [wide[:, :-2, 1:-1], wide[:, 2:, 1:-1], wide[:, 1:-1, :-2], wide[:, 1:-1, 2:]]


def front(size: int = 32) -> FieldProblem:
    """Burgers' equation along both axes with a bistable reaction, after 50 midpoint steps."""

    def rate(u: np.ndarray) -> np.ndarray:
        total, around = 2 * u * (1 - u * u), _beside(u)
        for before, after, speed in zip(around[::2], around[1::2], (1.0, 0.6), strict=True):
            total += 0.002 / SPACING**2 * (before - 2 * u + after)
            total -= speed * (before + u + after) * (after - before) / (6 * SPACING)
        return total

    @np.errstate(over="ignore", invalid="ignore")
    def residual(start: Any) -> np.ndarray:
        u, step = np.asarray(start), 0.1 / 50
        for _ in range(50):
            u = u + step * rate(u + step / 2 * rate(u))
        return u

    return FieldProblem(
        residual,
        lambda count, random: 0.4 * _random_field(count, size, random),
        mfn.Grid(size, size),
    )


def plate(size: int = 32) -> FieldProblem:
    """The source that holds a plate at a temperature, against conduction and radiation."""

    def residual(temperature: Any) -> np.ndarray:
        u = np.asarray(temperature)
        flows = sum((0.2 + (1 + (u + v) / 2) ** 2) * (u - v) for v in _beside(u))
        return 0.02 / SPACING**2 * flows + (1 + u) ** 4 - 1

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        return 0.8 * np.tanh(_random_field(count, size, random))

    return FieldProblem(residual, draw, mfn.Grid(size, size))


def _mesh(nodes: int) -> tuple[np.ndarray, mfn.Graph, Any, np.ndarray]:
    """Random points, their Delaunay graph, its incidence matrix and the lengths of its edges."""
    points = np.random.default_rng(0).random((nodes, 2))
    cells = scipy.spatial.Delaunay(points).simplices
    edges = np.unique(np.sort(cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    places = np.arange(len(edges)).repeat(2), edges.ravel()
    incidence = scipy.sparse.csr_array((np.tile([1.0, -1.0], len(edges)), places))
    return points, mfn.Graph.from_cells(cells), incidence, np.hypot(*(incidence @ points).T)


def _on_points(points: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    modes = np.arange(1, 5)[:, None]
    a, b = (np.sin(np.pi * modes * coordinate) / modes for coordinate in points.T)
    return np.einsum("skl,ki,li->si", random.normal(size=(count, 4, 4)), a, b)


def membrane(nodes: int = 500) -> FieldProblem:
    """The load that holds a stiffening membrane on an elastic bed, on a random mesh."""
    points, graph, incidence, lengths = _mesh(nodes)

    def residual(height: Any) -> np.ndarray:
        slope = np.asarray(height) @ incidence.T / lengths
        return np.sinh(np.asarray(height)) + (slope * (1 + slope**2 / 4)) @ incidence

    return FieldProblem(
        residual, lambda count, random: 0.5 * _on_points(points, count, random), graph
    )


def soil() -> FieldProblem:
    """The water that holds a pressure in a block of soil, against suction, gravity and roots."""
    sizes = 10, 12, 14

    def residual(pressure: Any) -> np.ndarray:
        u = np.asarray(pressure)
        total = 0.05 * u + 0.02 * np.tanh(2 * u)
        for axis, gravity in ((1, 0.0), (2, 0.0), (3, 0.1)):
            line = np.moveaxis(np.pad(u, [(int(i == axis),) * 2 for i in range(4)]), axis, -1)
            flow = np.exp((line[..., 1:] + line[..., :-1]) / 2) * (np.diff(line) + gravity)
            total -= np.moveaxis(np.diff(flow), -1, axis)
        return total

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        modes = np.arange(1, 4)[:, None]
        sines = (np.sin(np.pi * modes * np.arange(1, s + 1) / (s + 1)) / modes for s in sizes)
        weights = random.normal(size=(count, 3, 3, 3))
        return 0.6 * np.einsum("sabc,ai,bj,ck->sijk", weights, *sines, optimize=True)

    return FieldProblem(residual, draw, mfn.Grid(*sizes))


def spots(size: int = 24) -> FieldProblem:
    """The two species of Gray and Scott on a torus, after 20 explicit steps."""

    @np.errstate(over="ignore", invalid="ignore")
    def residual(start: Any) -> np.ndarray:
        state = np.asarray(start)
        for _ in range(20):
            around = sum(np.roll(state, shift, axis) for shift in (-1, 1) for axis in (1, 2))
            u, v = state[..., 0], state[..., 1]
            made = np.stack([0.04 * (1 - u) - u * v * v, u * v * v - 0.1 * v], -1)
            state = state + 0.2 * (np.array([0.08, 0.04]) * (around - 4 * state) + made)
        return state

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        waves = random.normal(size=(count, 4, 4, 2)) + 1j * random.normal(size=(count, 4, 4, 2))
        field = np.fft.fft2(waves, (size, size), (1, 2)).real / 4
        return np.array([0.6, 0.25]) + np.array([0.3, 0.2]) * np.tanh(field)

    return FieldProblem(residual, draw, mfn.Grid(size, size, channels=2, periodic=True))


def colony(nodes: int = 400) -> FieldProblem:
    """A population that grows and spreads from crowding on a random mesh, after 30 steps."""
    points, graph, incidence, lengths = _mesh(nodes)
    conductance = 0.05 / (lengths + 0.05)

    @np.errstate(over="ignore", invalid="ignore")
    def residual(start: Any) -> np.ndarray:
        u = np.asarray(start)
        for _ in range(30):
            flow = conductance * ((0.1 * u + 0.2 * u * u) @ incidence.T)
            u = u + 0.04 * (u * (1 - u) - flow @ incidence)
        return u

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        return 0.5 + 0.4 * np.tanh(_on_points(points, count, random))

    return FieldProblem(residual, draw, graph)


PROBLEMS: dict[str, Callable[..., FieldProblem]] = {
    "front": front,
    "plate": plate,
    "membrane": membrane,
    "soil": soil,
    "spots": spots,
    "colony": colony,
}
