"""Jobs on regular grids, up to 250,000 unknowns."""

import math
from functools import partial

import numpy as np
import scipy.sparse
from scipy.sparse import bmat, eye, kron
from scipy.sparse.linalg import splu

from training.experts import Job, lagged, multigrid


def stencil(*shape):
    """Return the pattern of nearest neighbours. Its diagonal holds the number of axes."""
    terms = []
    for axis, m in enumerate(shape):
        line = scipy.sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (m, m))
        before, after = eye(math.prod(shape[:axis])), eye(math.prod(shape[axis + 1 :]))
        terms.append(kron(kron(before, line), after, format="csr"))
    pattern = sum(terms)
    pattern.eliminate_zeros()
    return pattern


def stencil_colours(*shape):
    """Return the fewest colours for that pattern."""
    weighted = sum((axis + 1) * index for axis, index in enumerate(np.indices(shape)))
    return weighted.ravel() % (2 * len(shape) + 1)


def conduction(*shape, count=10, scattered=False):
    """Steady conduction in a patchy solid, with k = k0 (1 + u^2) and radiation. y is the heat."""
    axes = np.meshgrid(*[(np.arange(m) + 1) / (m + 1) for m in shape], indexing="ij")
    patches = np.prod([np.sin(7 * along + i) for i, along in enumerate(axes)], 0)
    material = np.pad(np.exp(patches), 1, "edge")
    inner = (slice(1, -1),) * len(shape)

    def residual(x, _=None):
        u = np.pad(x.reshape(shape), 1)
        k = material * (1 + u * u)
        heat = 5 * u[inner] * abs(u[inner]) ** 3
        for axis, m in enumerate(shape):
            ahead = (*inner[:axis], slice(1, None), *inner[axis + 1 :])
            behind = (*inner[:axis], slice(-1), *inner[axis + 1 :])
            flux = (k[ahead] + k[behind]) / 2 * (u[ahead] - u[behind])
            heat -= np.diff(flux, axis=axis) * (m + 1) ** 2
        return heat.ravel()

    def spot(centre):
        squares = sum((along - place) ** 2 for along, place in zip(axes, centre, strict=False))
        return 400 * np.exp(-squares / 0.02).ravel()

    def spots(random):
        return sum(random.uniform(0, 1) * spot(random.uniform(0.1, 0.9, 3)) for _ in range(4))

    random = np.random.default_rng(0)
    return Job(
        residual,
        np.zeros(math.prod(shape)),
        partial(lagged, order=0 if scattered else 5),
        targets=[
            spots(random) if scattered else spot([0.3 + 0.02 * k, 0.4 + 0.01 * k, 0.5])
            for k in range(count)
        ],
        pattern=stencil(*shape),
        colours=stencil_colours(*shape),
        linear_solver=multigrid if len(shape) == 3 else partial(splu, permc_spec="MMD_AT_PLUS_A"),
    )


def fold(m=31, count=30):
    """Bratu's problem on a square, round its fold. x is u and the load, and p is the mean of u."""
    laplacian = (6 * eye(m * m) - stencil(m, m)).tocsr() * (m + 1) ** 2

    def residual(x, p):
        u, load = x[:-1], x[-1]
        with np.errstate(all="ignore"):
            return np.r_[laplacian @ u - load * np.exp(u), 100 * (u.mean() - p[0])]

    # The expert knows the last row, and so needs only six colours.
    border = np.ones((m * m, 1))
    last_row = scipy.sparse.vstack([eye(m * m, m * m + 1) * 0, np.r_[100 / m**2 * border[:, 0], 0]])
    return Job(
        residual,
        np.zeros(m * m + 1),
        partial(lagged, known=last_row.tocsr()),
        np.linspace(0.05, 1.5, count),
        pattern=bmat([[stencil(m, m), border], [border.T, None]], "csr"),
        colours=np.r_[stencil_colours(m, m), 5],
    )
