"""The `LinearOperator` behind `as_preconditioner`, kept apart as SciPy imports slowly."""

from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from torch_mfn.layers import Layer, base
from torch_mfn.precision import full_precision


class Preconditioner(LinearOperator):
    """Multiplies by the inverse of a model's Jacobian at a point, which `update` moves."""

    def __init__(self, model: Layer, x: Tensor, context: Tensor | None) -> None:
        super().__init__(x.numpy(force=True).dtype, (len(x), len(x)))
        self._model = model
        self._like = x
        self._context = context
        self.update(x.numpy(force=True))

    def _tensor(self, values: Any) -> Tensor:
        if np.iscomplexobj(values):
            raise TypeError(
                "The preconditioner is real. Apply it to each part of a complex vector."
            )
        return torch.tensor(np.array(values, self.dtype, order="C"), device=self._like.device)

    def update(self, x: Any, f: Any = None) -> None:
        """Linearise at another point. SciPy's Newton-Krylov calls this after each step."""
        with torch.no_grad(), full_precision(self._like):
            point = self._tensor(x).flatten()
            self._factors = base.linearize(self._model, point, self._context)[1].lu()

    @torch.no_grad()
    def _matmat(self, columns: Any) -> np.ndarray:
        return self._factors.solve(self._tensor(columns.T)).mT.numpy(force=True)

    @torch.no_grad()
    def _rmatmat(self, columns: Any) -> np.ndarray:
        return self._factors.mT.solve(self._tensor(columns.T)).mT.numpy(force=True)

    def _rmatvec(self, v: Any) -> np.ndarray:
        return self._rmatmat(v.reshape(-1, 1))
