"""A surrogate's Jacobian and its inverse for one target, with as few calls of torch as will do."""

import numpy as np
from torch import Tensor

from torch_mfn.solvers.iteration.linearization import Linearization
from torch_mfn.solvers.problem import Problem
from torch_mfn.solvers.vectors import to_device

from .frozen_jacobian import FrozenJacobian
from .multisecant import norm

# Relative to x: the distance over which a Jacobian holds, and the error left in a start.
_HOLDS, _CLOSE = 3e-3, 1e-2
_NEWTON_STEPS = 16


class ModelJacobian(FrozenJacobian):
    """The Jacobian at a point of the model of a problem with one sample.

    Attributes:
        residual: The model's residual there.
    """

    is_matrix = True

    def __init__(self, problem: Problem, point: np.ndarray) -> None:
        residual, slopes = problem.linearize(x := to_device(point[None], problem.y))
        self.problem, self.residual = problem, _on_host(residual)[0]
        super().__init__(Linearization.of(slopes, x), point, self._solve)

    def _solve(self, b: np.ndarray) -> np.ndarray:
        return _on_host(self.matrix.solve(to_device(b[None], self.problem.y)))[0]

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        return _on_host(self.matrix.multiply(to_device(rows[:, None], self.problem.y)))[:, 0]

    def terms(self, x: np.ndarray) -> np.ndarray:
        return _on_host(self.matrix.terms(to_device(x[None], self.problem.y)))[0]

    def renewed(self, x: np.ndarray) -> FrozenJacobian | None:
        return ModelJacobian(self.problem, x) if norm(x - self.point) > _HOLDS * norm(x) else None


@np.errstate(all="ignore")
def model_inverse(problem: Problem) -> tuple[np.ndarray, ModelJacobian] | None:
    """Return the model's inverse and its last Jacobian, unless a few Newton steps fail.

    A step after which the next is no shorter is taken back by half.
    """
    x = first = _on_host(problem.start(None))[0]
    last, before = np.zeros_like(x), np.inf
    for _ in range(_NEWTON_STEPS):
        jacobian = ModelJacobian(problem, x)
        if not (length := norm(step := jacobian.solve(jacobian.residual))) < before:
            if not last.any():
                return None
            x, before = x + (last := last / 2), 2 * before
            continue
        x, last, before = x - step, step, length
        if length <= _CLOSE * min(norm(x), norm(x - first)) or length <= 1e-6 * norm(x):
            return x, jacobian
    return None


def _on_host(values: Tensor) -> np.ndarray:
    return np.asarray(values.numpy(force=True), np.float64)
