"""Matrices with one irregular pattern, factorised by SciPy's SuperLU, on the CPU."""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels import on_values
from .jacobian import Jacobian
from .permuted import sign_of
from .solving import arranged, is_tracked


class Layout(NamedTuple):
    """The entries' places, column by column, and about how many the factors will have."""

    rows: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    ordering: str
    fill: int

    def factorise(self, values: np.ndarray) -> Any:
        """SuperLU's factors. In their place, LAPACK's info if singular, and 0 if not finite."""
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        if not np.isfinite(values).all():
            return 0
        n, rows = len(self.starts) - 1, self.rows.astype(np.int32)
        try:
            matrix = csc_array((values, rows, self.starts.astype(np.int32)), (n, n))
            return splu(matrix, self.ordering)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            # SciPy does not say where, so the row with the least in it is blamed.
            return int(np.bincount(rows, abs(values), n).argmin()) + 1


class Sparse(Jacobian):
    """`values` is `(..., entries)`, in the order of the layout."""

    _factors: list[Any] | None = None

    def __init__(self, values: Tensor, layout: Layout) -> None:
        self._like, self._layout = values, layout
        self.n, self.batch_shape = len(layout.starts) - 1, values.shape[:-1]

    def _systems(self) -> Tensor:
        return self._like.reshape(-1, self._like.shape[-1])

    def _each(self) -> Any:
        """Each sample's factors. Unless they are kept, one is made at a time."""
        if self._factors is not None:
            return self._factors
        values = on_values(
            lambda bare: np.ascontiguousarray(bare.numpy(force=True)), self._systems()
        )
        return map(self._layout.factorise, values)

    def _places(self, transposed: bool) -> tuple[Tensor, Tensor]:
        rows, columns = (torch.as_tensor(part, device=self.device) for part in self._layout[:2])
        return (columns, rows) if transposed else (rows, columns)

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        rows, columns = self._places(transposed)
        terms = self._like * v[..., columns]
        return terms.new_zeros(*terms.shape[:-1], self.n).index_add(-1, rows, terms)

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        sides, restore = arranged(self.batch_shape, b)
        if not is_tracked(self._like, b):
            return restore(self._substitute(sides, transposed)), False
        return restore(_Solve.apply(self._systems(), sides, self._factored(), transposed)), False

    def _substitute(self, sides: Tensor, transposed: bool) -> Tensor:
        x = sides.numpy(force=True).copy()
        for own, factors in zip(x, self._each(), strict=True):
            usable = not isinstance(factors, int)
            own[:] = factors.solve(own.T, "NT"[transposed]).T if usable else np.nan
        return torch.from_numpy(x).to(sides.device)

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        if is_tracked(self._like):
            # The gradient is the inverse, which is full.
            return self.to_dense().slogdet()
        pairs = self._like.new_tensor([_slogdet(factors) for factors in self._each()])
        sign, logarithm = pairs.view(*self.batch_shape, 2).unbind(-1)
        return sign, logarithm

    def _factored(self) -> Jacobian:
        factored = copy.copy(self)
        if self._factors is None:
            factored._like, factored._factors = self._like.clone(), list(self._each())
        return factored

    def _zero_pivots(self) -> Tensor:
        info = [factors if isinstance(factors, int) else 0 for factors in self._each()]
        return torch.tensor(info, dtype=torch.int64, device=self.device).view(1, *self.batch_shape)


def _slogdet(factors: Any) -> tuple[float, float]:
    if isinstance(factors, int):
        return (0, -np.inf) if factors else (np.nan, np.nan)
    pivots = factors.U.diagonal()
    sign = np.sign(pivots).prod() * sign_of(factors.perm_r) * sign_of(factors.perm_c)
    return float(sign), float(np.log(abs(pivots)).sum())


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor, b: Tensor, factored: Sparse, transposed: bool) -> Tensor:
        return factored._substitute(b, transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.options = inputs[2:]
        ctx.save_for_backward(inputs[0], output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        (values, x), (factored, transposed) = ctx.saved_tensors, ctx.options
        rows, columns = factored._places(transposed)
        b_grad = _Solve.apply(values, grads[0], factored, not transposed)
        # A sample that the loss leaves out has no gradient, even if its matrix is singular or NaN.
        broken = (grads[0] == 0).all(-1, True) & ~(x + b_grad).isfinite().all(-1, True)
        x, b_grad = x.masked_fill(broken, 0), b_grad.masked_fill(broken, 0)
        return -(b_grad[..., rows] * x[..., columns]).sum(1), b_grad, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        (values, x), (factored, transposed) = ctx.saved_tensors, ctx.options
        change = Sparse(tangents[0][:, None], factored._layout)._multiply(x, transposed)
        return _Solve.apply(values, tangents[1] - change, factored, transposed)

    @staticmethod
    def vmap(info: Any, axes: Any, values: Tensor, b: Tensor, *options: Any) -> tuple[Tensor, int]:
        """Only right-hand sides can be mapped, since the factors exist already."""
        x = _Solve.apply(values, b.movedim(axes[1], 1).flatten(1, 2), *options)
        return x.unflatten(1, (info.batch_size, -1)), 1
