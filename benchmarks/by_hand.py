"""What an engineer would write by hand in Numba or in JAX, for the programs of `programs.py`.

Each function takes and returns `(batch, n)` arrays. The Newton loops are undamped, stop when the
correction is below `RTOL` of x, and never pivot.
"""

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax.scipy.sparse.linalg import gmres

jax.config.update("jax_enable_x64", True)
kernel = numba.njit(fastmath={"contract"}, error_model="numpy")
STEPS, DT, K, C, RTOL = 200, 0.1 / 200, 0.002 * 65**2, 65 / 6, 1e-10


# Burgers in Numba: the same algorithm as torch-mfn. Fields have a zero at each end.
@kernel
def _stage(base, u, dt, out):
    for i in range(len(u) - 2):
        left, mid, right = u[i], u[i + 1], u[i + 2]
        rate = K * (left - 2 * mid + right) - C * (left + mid + right) * (right - left)
        out[i + 1] = base[i + 1] + dt * rate


@kernel
def _slopes(u, dt, one, out):
    for i in range(len(u) - 2):
        left, mid, right = u[i], u[i + 1], u[i + 2]
        out[0, i + 1] = dt * (K + C * (2 * left + mid))
        out[1, i + 1] = dt * (-2 * K - C * (right - left)) + one
        out[2, i + 1] = dt * (K - C * (2 * right + mid))


@kernel
def _solve_layer(a, b, r, p, q):
    """r <- (I + a b)^-1 r for tridiagonal a and b, by pentadiagonal LU. p and q receive U."""
    p1 = p2 = q1 = q2 = z1 = z2 = 0.0
    for i in range(1, len(r) - 1):
        far = a[0, i] * b[0, i - 1]
        near = a[0, i] * b[1, i - 1] + a[1, i] * b[0, i] - far * p2
        mid = 1 + a[0, i] * b[2, i - 1] + a[1, i] * b[1, i] + a[2, i] * b[0, i + 1]
        scale = 1 / (mid - far * q2 - near * p1)
        p[i] = (a[1, i] * b[2, i] + a[2, i] * b[1, i + 1] - near * q1) * scale
        q[i] = a[2, i] * b[2, i + 1] * scale
        r[i] = (r[i] - far * z2 - near * z1) * scale
        p2, p1, q2, q1, z2, z1 = p1, p[i], q1, q[i], z1, r[i]
    z1 = z2 = 0.0
    for i in range(len(r) - 2, 0, -1):
        r[i] = r[i] - q[i] * z2 - p[i] * z1
        z2, z1 = z1, r[i]


@kernel
def numba_step(x, y):
    m, step = x.shape[1] + 2, np.empty_like(x)
    u, (half, r, p, q), (a, b) = np.zeros((STEPS + 1, m)), np.zeros((4, m)), np.zeros((2, 3, m))
    for s in range(len(x)):
        u[0, 1:-1] = x[s]
        for t in range(STEPS):
            _stage(u[t], u[t], DT / 2, half)
            _stage(u[t], half, DT, u[t + 1])
        r[1:-1] = y[s] - u[STEPS, 1:-1]
        for t in range(STEPS - 1, -1, -1):
            _stage(u[t], u[t], DT / 2, half)
            _slopes(half, DT, 0.0, a)
            _slopes(u[t], DT / 2, 1.0, b)
            _solve_layer(a, b, r, p, q)
        step[s] = r[1:-1]
    return step


def numba_invert(y, step_of=numba_step):
    x, live = y.copy(), np.arange(len(y))
    for _ in range(30):
        x[live] += (step := step_of(x[live], y[live]))
        live = live[np.linalg.norm(step, axis=1) > RTOL * np.linalg.norm(x[live], axis=1)]
        if not len(live):
            return x
    raise ArithmeticError("Newton did not converge.")


# The river in Numba: each step is tridiagonal. `speed` is given at the n + 1 faces.
@kernel
def _faces(u, speed, flux, by_left, by_right):
    for i in range(len(speed)):
        left, right = u[i], u[i + 1]
        mean = (left + right) / 2
        upwind = left if mean > 0 else right
        root = np.sqrt(1 + upwind * upwind)
        flux[i] = speed[i] * mean * root - 0.1 * (right - left)
        if len(by_left):
            both, slope = speed[i] * root / 2, speed[i] * mean * upwind / root
            by_left[i] = both + slope * (mean > 0) + 0.1
            by_right[i] = both + slope * (mean <= 0) - 0.1


@kernel
def numba_river(x, y, speed, steps, dt):
    n, step = x.shape[1], np.empty_like(x)
    u, (flux, a, b, p) = np.zeros((steps + 1, n + 2)), np.zeros((4, n + 1))
    for s in range(len(x)):
        u[0, 1:-1] = x[s]
        for t in range(steps):
            _faces(u[t], speed, flux, a[:0], b)
            for i in range(n):
                u[t + 1, i + 1] = u[t, i + 1] - dt * (flux[i + 1] - flux[i])
        r = y[s] - u[steps, 1:-1]
        for t in range(steps - 1, -1, -1):
            _faces(u[t], speed, flux, a, b)
            above = last = 0.0
            for i in range(n):
                scale = 1 / (1 - dt * (a[i + 1] - b[i]) - dt * a[i] * above)
                p[i] = above = -dt * b[i + 1] * scale
                r[i] = last = (r[i] - dt * a[i] * last) * scale
            for i in range(n - 2, -1, -1):
                r[i] = last = r[i] - p[i] * last
        step[s] = r
    return step


# Burgers in JAX: Jacobian-free Newton-Krylov, one sample after another so that it stays in cache.
def _burgers(u):
    def rate(u):
        padded = jnp.pad(u, 1)
        left, right = padded[:-2], padded[2:]
        return K * (left - 2 * u + right) - C * (left + u + right) * (right - left)

    return jax.lax.fori_loop(0, STEPS, lambda _, u: u + DT * rate(u + DT / 2 * rate(u)), u)


def _krylov(x, y, tol):
    def product(v):
        return jax.jvp(_burgers, (x,), (v,))[1]

    r = y - _burgers(x)
    size = jnp.linalg.norm(r) + 1e-300
    return size * gmres(product, r / size, tol=tol, restart=60, solve_method="incremental")[0]


def _newton(step, x):
    def unfinished(state):
        return (jnp.linalg.norm(state[1]) > RTOL * jnp.linalg.norm(state[0])) & (state[2] < 30)

    def advance(state):
        return state[0] + (change := step(state[0])), change, state[2] + 1

    return jax.lax.while_loop(unfinished, advance, (x, jnp.full_like(x, jnp.inf), 0))[0]


@jax.jit
def jax_forward(x):
    return jax.lax.map(_burgers, x)


@jax.jit
def jfnk_step(x, y, tol=1e-11):
    return jax.lax.map(lambda pair: _krylov(*pair, tol), (x, y))


@jax.jit
def jfnk_invert(y, forcing=1e-2):
    return jax.lax.map(lambda y: _newton(lambda x: _krylov(x, y, forcing), y), y)


# Bratu: 2 u[i] - u[i-1] - u[i+1] - c exp(u[i]) = 0 from u = 0, with c = lambda h^2 as (batch, 1).
@jax.jit
def jax_bratu(start, c):
    def step(u, c):
        padded, source, off = jnp.pad(u, 1), c * jnp.exp(u), -jnp.ones_like(u)
        r = source - 2 * u + padded[:-2] + padded[2:]
        lower, upper = off.at[0].set(0), off.at[-1].set(0)
        return jax.lax.linalg.tridiagonal_solve(lower, 2 - source, upper, r[:, None])[:, 0]

    return jax.lax.map(lambda own: _newton(lambda u: step(u, own[1]), own[0]), (start, c))


@kernel
def numba_bratu(start, c):
    n, out = start.shape[1], np.empty_like(start)
    u, scale, z = np.zeros((3, n + 2))
    for s in range(len(start)):
        u[1:-1] = start[s]
        for _ in range(30):
            for i in range(1, n + 1):
                source = c[s, 0] * np.exp(u[i])
                scale[i] = 1 / (2 - source - scale[i - 1])
                z[i] = (source - 2 * u[i] + u[i - 1] + u[i + 1] + z[i - 1]) * scale[i]
            change = moved = size = 0.0
            for i in range(n, 0, -1):
                change = z[i] + scale[i] * change
                u[i] += change
                moved, size = moved + change**2, size + u[i] ** 2
            if moved <= RTOL**2 * size:
                break
        out[s] = u[1:-1]
    return out
