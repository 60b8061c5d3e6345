"""A surrogate's Jacobian and its inverse for one target, with as few calls of torch as will do."""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mfn.layers import Chain, base
from torch_mfn.layers.constant_weights import remembered
from torch_mfn.linalg import Jacobian
from torch_mfn.linalg.estimates import absolute_product
from torch_mfn.solvers.problem import Problem
from torch_mfn.solvers.vectors import to_device

from .frozen_jacobian import SMALL, FrozenJacobian
from .multisecant import norm

# Relative to x: the distance over which a Jacobian holds, and the error left in a start.
_HOLDS, _CLOSE = 3e-3, 1e-2
_NEWTON_STEPS = 16


class _Factor(NamedTuple):
    """The Jacobian of a part of a model, for `(1, n)` or `(vectors, 1, n)` arrays."""

    multiply: Callable[[np.ndarray], np.ndarray]
    solve: Callable[[np.ndarray], np.ndarray]

    def multiplied_out(self, like: np.ndarray) -> "_Factor":
        """Return the same as two full matrices, which NumPy applies in microseconds."""
        identity = np.eye(like.shape[-1], dtype=like.dtype)[:, None]
        matrix, inverse = (np.ascontiguousarray(apply(identity)[:, 0]) for apply in self)
        return _Factor(lambda v: v @ matrix, lambda b: b @ inverse)


Part = Callable[[Problem, np.ndarray], tuple[np.ndarray, _Factor]]


def _by_torch(layer: Any, problem: Problem, x: np.ndarray) -> tuple[np.ndarray, _Factor]:
    def tensor(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(problem.y.device)

    y, slopes = problem._replace(model=layer).tolerantly(base.linearize, tensor(x))
    factors: Jacobian = slopes._factored()
    return y.numpy(force=True), _Factor(
        lambda v: factors._multiply(tensor(v), False).numpy(force=True),
        lambda b: factors._solve(tensor(b), False)[0].numpy(force=True),
    )


def _as_one(parts: list[Part], problem: Problem) -> Part:
    """Return consecutive affine parts as one."""
    offset, factor = _compose(parts, problem, np.zeros_like(problem.y.numpy(force=True)))
    full = factor.multiplied_out(offset)
    return lambda _, x: (full.multiply(x) + offset, full)


def _compose(parts: list[Part], problem: Problem, x: np.ndarray) -> tuple[np.ndarray, _Factor]:
    factors = []
    for part in parts:
        x, factor = part(problem, x)
        factors.append(factor)
    return x, _Factor(
        lambda v: reduce(lambda v, factor: factor.multiply(v), factors, v),
        lambda b: reduce(lambda b, factor: factor.solve(b), factors[::-1], b),
    )


def _is_small_chain(problem: Problem) -> bool:
    return type(problem.model) is Chain and problem.y.shape[1] <= SMALL and problem.context is None


def _guess(problem: Problem) -> np.ndarray:
    """Return the model's own guess. That of a fitted chain is affine in y, and kept as a matrix."""
    y = _on_host(problem.y)[0]

    def as_matrix() -> tuple[np.ndarray, np.ndarray] | None:
        size = norm(y)
        targets = to_device(np.vstack([size * np.eye(len(y)), 0 * y, y]), problem.y)
        guesses = _on_host(problem._replace(y=targets).start(None))
        matrix, (offset, own) = (guesses[:-2] - guesses[-2]) / size, guesses[-2:]
        return (matrix, offset) if norm(y @ matrix + offset - own) < 1e-4 * norm(own) else None

    key = (_guess, *problem.model.children(), len(y), problem.y.dtype)
    if _is_small_chain(problem) and (affine := remembered(key, as_matrix)):
        return y @ affine[0] + affine[1]
    return _on_host(problem.start(None))[0]


def _parts(problem: Problem) -> list[Part]:
    model: Any = problem.model
    if not _is_small_chain(problem):
        return [partial(_by_torch, model)]

    def divide() -> list[Part]:
        parts: list[Part] = []
        for is_affine, run in groupby(model._fused(), lambda layer: layer._is_affine):
            plain: list[Part] = [partial(_by_torch, layer) for layer in run]
            parts += [_as_one(plain, problem)] if is_affine else plain
        return parts

    return remembered((_parts, *model, problem.y.shape[1], problem.y.dtype), divide)


def _linearize(parts: list[Part], problem: Problem, x: np.ndarray) -> tuple[np.ndarray, _Factor]:
    y = problem.y.numpy(force=True)
    value, factor = _compose(parts, problem, x[None].astype(y.dtype))
    return value - y, factor


class ModelJacobian(FrozenJacobian):
    """The Jacobian at a point of the model of a problem with one sample."""

    is_matrix = True

    def __init__(self, problem: Problem, point: np.ndarray, factor: _Factor | None = None) -> None:
        self.problem, self.like = problem, problem.y.numpy(force=True)
        super().__init__(
            factor or _linearize(_parts(problem), problem, point)[1], point, self._solve
        )

    @cached_property
    def _factor(self) -> _Factor:
        return self.matrix.multiplied_out(self.like) if len(self.point) <= SMALL else self.matrix

    def _solve(self, b: np.ndarray) -> np.ndarray:
        return self._factor.solve(b[None].astype(self.like.dtype))[0].astype(np.float64)

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        return self._factor.multiply(rows[:, None].astype(self.like.dtype))[:, 0].astype(np.float64)

    def terms(self, x: np.ndarray) -> np.ndarray:
        if len(x) <= SMALL:
            return abs(self.multiply(np.diag(x))).sum(0)
        sizes, multiply = (
            torch.from_numpy(abs(x)[None].astype(self.like.dtype)),
            self._factor.multiply,
        )
        return _on_host(absolute_product(lambda v: torch.from_numpy(multiply(v.numpy())), sizes))[0]

    def renewed(self, x: np.ndarray) -> FrozenJacobian | None:
        return ModelJacobian(self.problem, x) if norm(x - self.point) > _HOLDS * norm(x) else None


@np.errstate(all="ignore")
def model_inverse(problem: Problem) -> tuple[np.ndarray, ModelJacobian] | None:
    """Return the model's inverse and its last Jacobian, unless a few Newton steps fail.

    A step after which the next is no shorter is taken back by half.
    """
    x = first = _guess(problem)
    parts, last, before = _parts(problem), np.zeros_like(x), np.inf
    for _ in range(_NEWTON_STEPS):
        point, (residual, factor) = x, _linearize(parts, problem, x)
        if not (length := norm(step := factor.solve(residual)[0].astype(np.float64))) < before:
            if not last.any():
                return None
            x, before = x + (last := last / 2), 2 * before
            continue
        x, last, before = x - step, step, length
        if length <= _CLOSE * min(norm(x), norm(x - first)) or length <= 1e-6 * norm(x):
            return x, ModelJacobian(problem, point, factor)
    return None


def _on_host(values: Tensor) -> np.ndarray:
    return np.asarray(values.numpy(force=True), np.float64)
