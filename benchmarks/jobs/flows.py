"""Jobs from fluid dynamics: a saddle point, and a coupling of two solvers."""

from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.linalg import norm

from training.experts import Job, iqn_ils, lagged


def cavity(m=32, count=19):
    """A lid-driven cavity on a staggered grid, in u, v and p, for Re from 100 to 1,000."""
    h = 1 / m
    faces = m * (m - 1)

    def residual(x, p):
        u = np.pad(x[:faces].reshape(m - 1, m), ((1, 1), (0, 0)))
        v = np.pad(x[faces : 2 * faces].reshape(m, m - 1), ((0, 0), (1, 1)))
        pressure = x[2 * faces :].reshape(m, m)
        viscosity = 1 / p[0]
        wide_u = np.c_[-u[:, 0], u, 2 - u[:, -1]]
        wide_v = np.r_[-v[:1], v, -v[-1:]]
        uu = ((u[1:] + u[:-1]) / 2) ** 2
        vv = ((v[:, 1:] + v[:, :-1]) / 2) ** 2
        uv = (wide_u[:, 1:] + wide_u[:, :-1]) * (wide_v[1:] + wide_v[:-1]) / 4
        along = (np.diff(uu + pressure, axis=0) + np.diff(uv, axis=1)[1:-1]) / h
        along -= viscosity * (np.diff(u, 2, axis=0) + np.diff(wide_u, 2, axis=1)[1:-1]) / h**2
        across = (np.diff(vv + pressure, axis=1) + np.diff(uv, axis=0)[:, 1:-1]) / h
        across -= viscosity * (np.diff(v, 2, axis=1) + np.diff(wide_v, 2, axis=0)[:, 1:-1]) / h**2
        divergence = (np.diff(u, axis=0) + np.diff(v, axis=1)) / h
        # This fixes the level of the pressure.
        divergence[0, 0] = pressure[0, 0]
        return np.r_[along.ravel(), across.ravel(), divergence.ravel()]

    # This stands in for writing the stencil down.
    n = 2 * faces + m * m
    point = np.random.default_rng(0).normal(size=n)
    value = residual(point, [100])
    columns = [residual(point + (np.arange(n) == j), [100]) != value for j in range(n)]
    pattern = scipy.sparse.csr_matrix(np.array(columns).T).astype(float)
    return Job(residual, np.zeros(n), lagged, np.linspace(100, 1000, count), pattern=pattern)


def tube(windows=100):
    """The elastic tube of Degroote et al. (2008), with the parameters of preCICE's tutorial.

    x is the cross-section at 101 nodes, and F is one flow solve and the tube's law, less x.
    """
    n, dt, dx = 101, 0.01, 0.1
    speed_squared = 1e4 * np.sqrt(np.pi) / 2
    old = {"u": np.full(n, 10.0), "p": np.zeros(n), "a": np.ones(n)}

    def equations(z, a, t):
        """The velocity and the pressure are interleaved in z."""
        u, p = z[..., 0::2], z[..., 1::2]
        face = (a[1:] + a[:-1]) / 2
        flux = face * (u[..., 1:] + u[..., :-1]) / 2
        push = face * np.diff(p) / 2
        inertia = dx / dt * (u * a - old["u"] * old["a"])[..., 1:-1]
        wave = np.sqrt(speed_squared - old["p"][-1] / 2) - (u[..., -1] - old["u"][-1]) / 4
        r = np.empty_like(z)
        r[..., 2:-2:2] = inertia + np.diff(flux * u[..., :-1]) + push[..., 1:] + push[..., :-1]
        r[..., 3:-2:2] = dx / dt * (a - old["a"])[1:-1] + np.diff(flux)
        r[..., 0] = u[..., 0] - 10 - 3 * np.sin(10 * np.pi * t)
        r[..., 1] = p[..., 0] - 2 * p[..., 1] + p[..., 2]
        r[..., -2] = u[..., -1] - 2 * u[..., -2] + u[..., -3]
        r[..., -1] = p[..., -1] - 2 * (speed_squared - wave**2)
        return r

    def flow(a, t):
        """Newton's method, with a banded Jacobian from complex steps."""
        z = np.stack([old["u"], old["p"]], 1).ravel()
        j = np.arange(2 * n)
        for _ in range(30):
            values = equations(z + 1e-30j * (j % 9 == np.arange(9)[:, None]), a, t)
            band = [values.imag[j % 9, np.clip(j + k, 0, 2 * n - 1)] for k in range(-4, 5)]
            try:
                step = scipy.linalg.solve_banded((4, 4), 1e30 * np.array(band), values.real[0])
            except (scipy.linalg.LinAlgError, ValueError):
                break
            z = z - step
            if norm(step) <= 1e-9 * norm(z):
                return z[0::2], z[1::2]
        return np.full((2, n), np.nan)

    def residual(x, p):
        return (2 * speed_squared / (2 * speed_squared - flow(x, p[0])[1])) ** 2 - x

    def accept(x, p):
        old["u"], old["p"] = flow(x, p[0])
        old["a"] = x.copy()

    return Job(
        residual,
        np.ones(n),
        partial(iqn_ils, drop=1e-4),
        dt * np.arange(1, windows + 1),
        pattern=scipy.sparse.csr_matrix(np.ones((n, n))),
        tolerance=1e-7,
        accept=accept,
    )
