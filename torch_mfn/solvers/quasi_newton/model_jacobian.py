"""A surrogate's Jacobian and its inverse, for one target."""

from functools import cached_property

import numpy as np
import torch

from torch_mfn.linalg.estimates import absolute_product
from torch_mfn.solvers.problem import Problem

from .array_model import ArrayModel, Factor
from .frozen_jacobian import SMALL, FrozenJacobian
from .multisecant import norm

# Relative to x: the distance over which a Jacobian holds, and the error left in a start.
_HOLDS, _CLOSE = 3e-3, 1e-2
_NEWTON_STEPS = 16


class ModelJacobian(FrozenJacobian):
    """The Jacobian of a model at a point. A caller that has it already passes it as `factor`."""

    is_matrix = True

    def __init__(self, model: ArrayModel, point: np.ndarray, factor: Factor | None = None) -> None:
        self.model, self.dtype = model, model.y.dtype
        super().__init__(factor or model.linearize(point)[1], point, self._solve)

    @cached_property
    def _factor(self) -> Factor:
        return self.matrix.multiplied_out(self.model.y) if len(self.point) <= SMALL else self.matrix

    def _solve(self, b: np.ndarray) -> np.ndarray:
        return self._factor.solve(b[None].astype(self.dtype))[0].astype(np.float64)

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        return self._factor.multiply(rows[:, None].astype(self.dtype))[:, 0].astype(np.float64)

    def terms(self, x: np.ndarray) -> np.ndarray:
        if len(x) <= SMALL:
            return abs(self.multiply(np.diag(x))).sum(0)
        sizes = torch.from_numpy(abs(x)[None])
        found = absolute_product(
            lambda v: torch.from_numpy(self.multiply(v[:, 0].numpy()))[:, None], sizes
        )
        return found[0].numpy()

    def renewed(self, x: np.ndarray) -> FrozenJacobian | None:
        return ModelJacobian(self.model, x) if norm(x - self.point) > _HOLDS * norm(x) else None


@np.errstate(all="ignore")
def model_inverse(problem: Problem) -> tuple[np.ndarray, ModelJacobian] | None:
    """Return the model's inverse and its last Jacobian, unless a few Newton steps fail.

    A step after which the next is no shorter is taken back by half.
    """
    x = first = (model := ArrayModel(problem)).guess()
    last, before = np.zeros_like(x), np.inf
    for _ in range(_NEWTON_STEPS):
        point, (residual, factor) = x, model.linearize(x)
        if not (length := norm(step := factor.solve(residual)[0].astype(np.float64))) < before:
            if not last.any():
                return None
            x, before = x + (last := last / 2), 2 * before
            continue
        x, last, before = x - step, step, length
        if length <= _CLOSE * min(norm(x), norm(x - first)) or length <= 1e-6 * norm(x):
            return x, ModelJacobian(model, point, factor)
    return None
