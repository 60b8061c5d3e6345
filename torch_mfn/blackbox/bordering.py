"""F(x, p) = y with p as one more unknown, and one more equation that cuts across the branch.

The method runs on that system as on any other. Its Jacobian is the solver's own, with a border:

    [ J    F_p ]
    [ normal   ]
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from torch_mfn.linalg.secants import Secants

from .jacobians import Jacobian, Matrix
from .sample import Sample
from .sources import Sources
from .tasks import Task

# The `row` of a sample with a border, by which its requests are told from those of one without.
BORDERED = 1


def bordered(sample: Sample, z: np.ndarray, size: float) -> Sample:
    """Return the equations of a sample for z = (x, p), where p has this size."""
    n = len(sample.y)
    until = sample.until
    bounds = sample.bounds
    least = np.append(np.zeros(n), size)
    return replace(
        sample,
        row=BORDERED,
        y=np.append(sample.y, 0),
        x0=z,
        atol=np.append(sample.atol + np.zeros(n), 0),
        bounds=bounds and (np.append(bounds[0], -math.inf), np.append(bounds[1], math.inf)),
        until=until and (lambda z, residual: until(z[:n], residual[:n])),
        is_fixed_point=False,
        scale=None if sample.scale is None else np.append(sample.scale, size),
        typical=np.append(sample.typical + np.zeros(n), size),
        earlier_sizes=(least, least),
    )


class BorderedSources(Sources):
    """Gets J from the solver's own sources, and F_p from one more evaluation.

    Attributes:
        plain: The sample without a border, whose context is the p of the last Jacobian.
        normal: The last row.
        inwards: The middle of the interval, towards which p is probed.
    """

    def __init__(self, base: Sources, plain: Sample, inwards: float) -> None:
        super().__init__(base.n + 1, None, None, None, None, 0)
        self.base = base
        self.plain = plain
        self.inwards = inwards
        self.normal = np.zeros(self.n)
        self.parts: tuple[Matrix, np.ndarray, np.ndarray, np.ndarray] | None = None

    def turn(self, normal: np.ndarray) -> None:
        """Take another last row. That costs no evaluation, but the secants no longer hold."""
        self.normal = normal
        self.kept = self.parts and (self._matrix(), Secants(np.ones(self.n)))

    def price(self, sample: Sample) -> float:
        return self.base.price(sample) + 1

    def begins_with_identity(self, sample: Sample) -> bool:
        return not self.base.measured() and self.base.begins_with_identity(self.plain)

    def doubt(self, is_wrong: bool) -> None:
        self.base.doubt(is_wrong)

    def buy(self, sample: Sample, saving: float, old: Jacobian | None) -> Task[Matrix | None]:
        if self.price(sample) > min(self.policy.worth(saving), sample.left - 2):
            return None
        z = sample.x
        plain = self.plain
        plain.set_context(z[-1])
        plain.move(z[:-1], sample.residual[:-1])
        plain.measure_sizes()
        jacobian = self.base.measured()
        if self.parts or old or not jacobian:
            jacobian = yield from self.base.buy(plain, math.inf, jacobian)
        if jacobian is None:
            return None
        self.base.kept = jacobian, Secants(np.ones(self.base.n))
        size = max(abs(z[-1]), sample.sizes[-1])
        step = math.copysign(4 * sample.precision**0.5 * size, self.inwards - z[-1])
        moved = sample.inside(np.append(z[:-1], z[-1] + step))
        (residual,) = yield from sample.probe([moved], "jacobian")
        column = (residual - sample.residual)[:-1] / (moved - z)[-1]
        is_here = jacobian.point is plain.x
        self.parts = jacobian, column, z if is_here else z.copy(), np.append(jacobian.sizes, size)
        self.policy.note_purchase()
        return self._matrix()

    def _matrix(self) -> Matrix:
        assert self.parts is not None
        jacobian, column, point, sizes = self.parts
        top = scipy.sparse.hstack([csr_array(jacobian.matrix), csr_array(column[:, None])])
        matrix = csr_array(scipy.sparse.vstack([top, csr_array(self.normal[None])]))
        whole = Matrix(matrix, point, sizes, jacobian.source, None)
        if not isinstance(whole.matrix, np.ndarray):
            whole.linear_solver = lambda _: _BlockElimination(jacobian, column, self.normal)
        return whole


class _BlockElimination:
    """Solves through the factors of J, so that the full row causes no fill.

    J is nearly singular at a fold, and one step of iterative refinement makes up for that
    (Govaerts and Pryce, 1990).
    """

    def __init__(self, jacobian: Matrix, column: np.ndarray, normal: np.ndarray) -> None:
        self.jacobian = jacobian
        self.column = column
        self.normal = normal
        self.tangent = np.append(-jacobian.inverse(column), 1)

    def solve(self, b: np.ndarray) -> np.ndarray:
        z = self._eliminate(b)
        image = np.append(self.jacobian.matrix @ z[:-1] + self.column * z[-1], self.normal @ z)
        return z + self._eliminate(b - image)

    def _eliminate(self, b: np.ndarray) -> np.ndarray:
        z = np.append(self.jacobian.inverse(b[:-1]), 0)
        return z + self.tangent * (b[-1] - self.normal @ z) / (self.normal @ self.tangent)
