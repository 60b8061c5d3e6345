"""Black boxes built on simulators that other people wrote. The extra `simulators` installs them.

Each residual maps a NumPy `(k, n)` batch to one of that shape. Where there is a context, it takes
that as a second argument, and `draw` returns the inputs and their context.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .fields import FieldProblem


def _rows(one: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    def residual(x: Any, *context: Any) -> np.ndarray:
        return np.stack(
            [one(*row) for row in zip(np.asarray(x), *map(np.asarray, context), strict=True)]
        )

    return residual


def _smooth(
    points: np.ndarray, length: float, count: int, rng: np.random.Generator, waves: int = 64
) -> np.ndarray:
    """Unit-variance Gaussian fields with this correlation length, at (n, d) points."""
    k = rng.normal(size=(count, waves, points.shape[1])) / length
    phase = rng.uniform(0, 2 * np.pi, (count, waves, 1))
    return np.sqrt(2 / waves) * np.cos(k @ points.T + phase).sum(1)


def _pde_map(equation: Any, grid: Any, dt: float, end: float) -> Callable[..., np.ndarray]:
    import pde

    state = pde.ScalarField(grid, 0.0)
    step = pde.solvers.EulerSolver(equation, backend="numba", adaptive=False).make_stepper(
        state, dt
    )

    def one(u: np.ndarray) -> np.ndarray:
        state.data[...] = u.reshape(grid.shape)
        step(state, 0.0, end)
        return state.data.ravel().copy()

    one(np.zeros(state.data.size))
    return _rows(one)


def kpz() -> FieldProblem:
    """An interface that grows without noise, on 128 cells between closed ends, by py-pde.

    It takes 200 Euler steps to t = 2. The task is to recover the earlier interface.
    """
    import pde

    grid = pde.UnitGrid([128])
    equation = pde.KPZInterfacePDE(nu=0.5, lmbda=1.0, noise=0)
    residual = _pde_map(equation, grid, 0.01, 2.0)
    cells = grid.axes_coords[0][:, None]
    return FieldProblem(residual, lambda count, rng: 2 * _smooth(cells, 5.0, count, rng))


def column() -> FieldProblem:
    """Grey radiation in a column of 60 levels, by climlab. Its Jacobian is dense.

    The unknowns are the temperatures of the air from the top down, and then of the surface, in
    kelvin. The values are their radiative tendencies, in kelvin a day.
    """
    import climlab

    model = climlab.GreyRadiationModel(num_lev=60)
    height = np.append(model.lev, 1000.0) / 1000

    def one(T: np.ndarray) -> np.ndarray:
        model.Tatm[:], model.Ts[:] = T[:-1], T[-1]
        rates = model.compute()
        return 86400 * np.append(np.asarray(rates["Tatm"]), np.asarray(rates["Ts"]))

    def draw(count: int, rng: np.random.Generator) -> Any:
        standard = np.maximum(288 * height**0.19, 215)
        return standard + 8 * _smooth(height[:, None], 0.15, count, rng)

    return FieldProblem(_rows(one), draw)


def fem() -> FieldProblem:
    """The load for -div((1 + u^2) grad u) + u^3 with linear elements, by scikit-fem.

    The mesh covers the unit disk, with u = 0 on the rim. Its 360 inner nodes are in no order.
    """
    import scipy.spatial
    import skfem
    from skfem.helpers import dot, grad

    rng, inner = np.random.default_rng(0), np.empty((0, 2))
    while len(inner) < 360:
        p = rng.uniform(-1, 1, 2)
        if np.hypot(*p) < 0.945 and (np.hypot(*(inner - p).T) > 0.066).all():
            inner = np.vstack([inner, p])
    angle = np.arange(68) * 2 * np.pi / 68
    nodes = np.vstack([inner, np.c_[np.cos(angle), np.sin(angle)]])
    cells = scipy.spatial.Delaunay(nodes).simplices
    basis = skfem.Basis(skfem.MeshTri(nodes.T.copy(), cells.T.copy()), skfem.ElementTriP1())
    free = np.arange(len(inner))
    form = skfem.LinearForm(lambda v, w: (1 + w.u**2) * dot(grad(w.u), grad(v)) + w.u**3 * v)

    def one(x: np.ndarray) -> np.ndarray:
        u = basis.zeros()
        u[free] = x
        return form.assemble(basis, u=basis.interpolate(u))[free]

    def draw(count: int, rng: np.random.Generator) -> Any:
        return (1 - (nodes[free] ** 2).sum(1)) * _smooth(nodes[free], 0.4, count, rng)

    return FieldProblem(_rows(one), draw)


def power_flow() -> FieldProblem:
    """The power injected at the buses of the IEEE 118-bus network, by PYPOWER.

    The unknowns are 117 angles and then 64 magnitudes. The inputs are solved states, with all loads
    and generation scaled by 0.7 to 1.2, and each by a further 20%.
    """
    from pypower.api import bustypes, case118, ext2int, makeSbus, makeYbus, newtonpf, ppoption

    case = ext2int(case118())
    base, bus, gen = case["baseMVA"], case["bus"], case["gen"]
    ref, pv, pq = bustypes(bus, gen)
    Y, moving = makeYbus(base, bus, case["branch"])[0], np.r_[pv, pq]
    size, angle = bus[:, 7].copy(), np.deg2rad(bus[:, 8])
    size[gen[:, 0].astype(int)] = gen[:, 5]

    def one(x: np.ndarray) -> np.ndarray:
        a, m = angle.copy(), size.copy()
        a[moving], m[pq] = x[: len(moving)], x[len(moving) :]
        V = m * np.exp(1j * a)
        S = V * np.conj(Y @ V)
        return np.r_[S[moving].real, S[pq].imag]

    def draw(count: int, rng: np.random.Generator) -> Any:
        found: list[np.ndarray] = []
        while len(found) < count:
            b, g, level = bus.copy(), gen.copy(), rng.uniform(0.7, 1.2)
            b[:, 2:4] *= level * rng.uniform(0.8, 1.2, (len(b), 1))
            g[:, 1] *= level * rng.uniform(0.8, 1.2, len(g))
            start, quiet = size * np.exp(1j * angle), ppoption(VERBOSE=0)
            V, solved, _ = newtonpf(Y, makeSbus(base, b, g), start, ref, pv, pq, quiet)
            if solved:
                found.append(np.r_[np.angle(V)[moving], abs(V)[pq]])
        return np.array(found)

    return FieldProblem(_rows(one), draw)


def seasonal() -> FieldProblem:
    """The change over a year of an energy balance model on 60 latitudes, by climlab.

    Its root is the periodic climate, for the context (A, B) of the outgoing radiation A + B T. The
    ice edge is smoothed by a tanh, as climlab's is a step. The inputs are the settled state for the
    mean context, plus smooth noise.
    """
    import climlab

    steps = 12
    year = climlab.constants.seconds_per_year
    model = climlab.EBM_seasonal(num_lat=60, water_depth=50.0, timestep=year / steps)
    sine = np.sin(np.deg2rad(model.lat))
    ground = 0.3 + 0.078 * (1.5 * sine**2 - 0.5)[:, None]
    model.remove_subprocess("albedo")
    clocks = [(p, dict(p.time)) for _, p, _ in climlab.utils.walk.walk_processes(model)]

    def one(T: np.ndarray, p: Any) -> np.ndarray:
        for process, time in clocks:
            process.time.update(time)
        model.Ts[:, 0] = T
        model.subprocess["LW"].A, model.subprocess["LW"].B = p
        for _ in range(steps):
            ice = 0.5 * (1 - np.tanh((np.asarray(model.Ts) + 10) / 5))
            model.subprocess["SW"].albedo = ground + (0.62 - ground) * ice
            model.step_forward()
        return T - np.asarray(model.Ts)[:, 0]

    state = 28 - 40 * sine**2
    for _ in range(30):
        state = state - one(state, (210.0, 2.0))

    def draw(count: int, rng: np.random.Generator) -> Any:
        x = state + 3 * _smooth(sine[:, None], 0.7, count, rng)
        return x, np.c_[rng.uniform(205, 213, count), rng.uniform(1.9, 2.1, count)]

    return FieldProblem(_rows(one), draw, is_sweep=True)


PROBLEMS = {make.__name__: make for make in (kpz, column, fem, power_flow, seasonal)}
