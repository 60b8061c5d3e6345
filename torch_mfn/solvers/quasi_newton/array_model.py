"""A model as a function of one NumPy point, with as few calls of torch as will do.

For a small chain, what is affine is multiplied out once, and kept while the weights are constant.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mfn.layers import Chain, base
from torch_mfn.layers.constant_weights import remembered
from torch_mfn.solvers.problem import Problem
from torch_mfn.solvers.vectors import to_device, to_host

from .frozen_jacobian import SMALL
from .multisecant import norm


class Factor(NamedTuple):
    """The Jacobian of a model or of a part of one, for `(1, n)` or `(vectors, 1, n)` arrays."""

    multiply: Callable[[np.ndarray], np.ndarray]
    solve: Callable[[np.ndarray], np.ndarray]

    def multiplied_out(self, like: np.ndarray) -> "Factor":
        """Return the same as two full matrices, which NumPy applies in microseconds."""
        identity = np.eye(like.shape[-1], dtype=like.dtype)[:, None]
        matrix, inverse = (np.ascontiguousarray(apply(identity)[:, 0]) for apply in self)
        return Factor(lambda v: v @ matrix, lambda b: b @ inverse)


# It maps a `(1, n)` point to the value and the Jacobian of some layers.
Part = Callable[[Problem, np.ndarray], tuple[np.ndarray, Factor]]


class ArrayModel:
    """The model of a problem with one sample.

    Attributes:
        y: The `(1, n)` target, in the problem's dtype.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.y, model = problem, problem.y.numpy(force=True), problem.model
        self.parts: list[Part] = [partial(_by_torch, model)]
        self.guess_map: tuple[np.ndarray, np.ndarray] | None = None
        if type(model) is Chain and self.y.size <= SMALL and problem.context is None:
            key = (ArrayModel, *model, self.y.size, self.y.dtype)
            self.parts, self.guess_map = remembered(
                key, lambda: (self._divide(model), self._affine_guess())
            )

    def _divide(self, model: Chain) -> list[Part]:
        parts: list[Part] = []
        for is_affine, run in groupby(model._fused(), lambda layer: layer._is_affine):
            plain: list[Part] = [partial(_by_torch, layer) for layer in run]
            parts += [_as_one(plain, self.problem, self.y)] if is_affine else plain
        return parts

    def _affine_guess(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the matrix and the offset of the model's own guess, if that is affine in y."""
        size = norm(y := self.y[0].astype(np.float64))
        targets = to_device(np.vstack([size * np.eye(len(y)), 0 * y, y]), self.problem.y)
        guesses = to_host(self.problem._replace(y=targets).start(None))
        with np.errstate(all="ignore"):
            matrix, (offset, own) = (guesses[:-2] - guesses[-2]) / size, guesses[-2:]
            return (matrix, offset) if norm(y @ matrix + offset - own) < 1e-4 * norm(own) else None

    def guess(self) -> np.ndarray:
        """Return the point from which the model would start a solve."""
        if self.guess_map is None:
            return to_host(self.problem.start(None))[0]
        return self.y[0] @ self.guess_map[0] + self.guess_map[1]

    def linearize(self, x: np.ndarray) -> tuple[np.ndarray, Factor]:
        """Return the `(1, n)` residual and the Jacobian at a point."""
        value, factor = _compose(self.parts, self.problem, x[None].astype(self.y.dtype))
        return value - self.y, factor


def _by_torch(layer: Any, problem: Problem, x: np.ndarray) -> tuple[np.ndarray, Factor]:
    def tensor(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(problem.y.device)

    y, slopes = problem._replace(model=layer).tolerantly(base.linearize, tensor(x))
    factors = slopes._factored()
    return y.numpy(force=True), Factor(
        lambda v: factors._multiply(tensor(v), False).numpy(force=True),
        lambda b: factors._solve(tensor(b), False)[0].numpy(force=True),
    )


def _as_one(parts: list[Part], problem: Problem, like: np.ndarray) -> Part:
    """Return consecutive affine parts as one."""
    offset, factor = _compose(parts, problem, np.zeros_like(like))
    full = factor.multiplied_out(like)
    return lambda _, x: (full.multiply(x) + offset, full)


def _compose(parts: list[Part], problem: Problem, x: np.ndarray) -> tuple[np.ndarray, Factor]:
    factors = []
    for part in parts:
        x, factor = part(problem, x)
        factors.append(factor)
    return x, Factor(
        lambda v: reduce(lambda v, factor: factor.multiply(v), factors, v),
        lambda b: reduce(lambda b, factor: factor.solve(b), factors[::-1], b),
    )
