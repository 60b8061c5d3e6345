"""A batch of equations F(x; context) = y, checked and flattened to one batch axis."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..checks import REAL_OR_COMPLEX, check_alike, check_length, check_state, common_batch
from ..kernels import on_values
from ..layers import Layer, base
from ..linalg import Jacobian
from .bounds import Bounds, as_bounds

# From so many numbers on, the passes over a tensor cost more than the calls.
_LARGE = 2**13


class Problem(NamedTuple):
    """The equations of each sample, which is a row of every tensor here.

    Attributes:
        model: F itself, or if there is a `function` a surrogate for it.
        atol: One absolute tolerance, or one for each entry of `y`.
        function: A black box F, as a function of `(samples, n)` points and their context.
    """

    model: Layer
    y: Tensor
    context: Tensor | None
    atol: float | Tensor = 0.0
    bounds: Bounds | None = None
    function: Callable[[Tensor, Tensor | None], Tensor] | None = None

    def take(self, rows: Tensor | slice) -> "Problem":
        return self._replace(
            y=self.y[rows],
            context=None if self.context is None else self.context[rows],
            atol=self.atol[rows] if isinstance(self.atol, Tensor) else self.atol,
            bounds=self.bounds and self.bounds.take(rows),
        )

    def residual(self, x: Tensor) -> Tensor:
        """Return F(x) - y."""
        if self.function is not None:
            return self.function(x, self.context) - self.y
        return base.evaluate(self.model, x, self.context) - self.y

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        """Return the residual and the Jacobian of the model."""
        value, jacobian = base.linearize(self.model, x, self.context)
        return value - self.y, jacobian

    def project(self, x: Tensor) -> Tensor:
        """Return the nearest points within the bounds."""
        return x if self.bounds is None else self.bounds.project(x)

    def start(self, x0: Tensor | None) -> Tensor:
        """Return `x0`, or else the model's own guess, within the bounds."""
        return self.project(self.model._guess(self.y, self.context) if x0 is None else x0).detach()


def pose(
    model: Layer, y: Tensor, x: Tensor | None, context: Tensor | None, x_name: str = "x0",
    atol: float | Tensor | None = None, bounds: Any = None,
) -> tuple[Problem, Tensor | None, tuple[int, ...]]:  # fmt: skip
    """The problem, `x` to match it, and the batch shape that the user's arguments broadcast to."""
    base.check_layer_type("The model", model)
    check_state("y", y, REAL_OR_COMPLEX)
    n, shapes = y.shape[-1], [("y", y.shape[:-1])]
    if x is not None:
        check_state(x_name, x, REAL_OR_COMPLEX)
        check_alike(x_name, x, "y", y)
        check_length(x_name, x, "y", n)
        shapes.append((x_name, x.shape[:-1]))
    if context is not None:
        if not isinstance(context, Tensor) or context.ndim == 0:
            raise TypeError("context must be a tensor (..., p): p numbers for each sample.")
        if context.is_floating_point():
            check_alike("context", context, "y", y.real)
        shapes.append(("context", context.shape[:-1]))
    atol, box = _as_atol(atol, y), as_bounds(bounds, y)
    for name, given in [("atol", atol), *(("bounds", side) for side in box or ())]:
        if isinstance(given, Tensor) and given.ndim:
            if given.shape[-1] != 1:
                check_length(name, given, "y", n)
            shapes.append((name, given.shape[:-1]))
    batch = common_batch(*shapes)

    def flat(tensor: Tensor, length: int = n) -> Tensor:
        return tensor.expand(*batch, length).reshape(math.prod(batch), length)

    problem = Problem(
        model,
        flat(y),
        None if context is None else flat(context, context.shape[-1]),
        flat(atol) if isinstance(atol, Tensor) else atol,
        box and Bounds(*map(flat, box)),
    )
    return problem, None if x is None else flat(x), batch


def _as_atol(atol: Any, y: Tensor) -> float | Tensor:
    if atol is None or np.ndim(atol) == 0:
        check_tolerance("atol", atol)
        return float(atol or 0)
    values = torch.as_tensor(atol, dtype=y.real.dtype, device=y.device).detach()
    if not (valid := (values >= 0) & values.isfinite()).all():
        raise ValueError(
            f"atol holds {float(values[~valid][0])}, but must be finite and at least 0."
        )
    return values


def check_tolerance(name: str, value: float | None) -> None:
    if value is not None and not 0 <= value < math.inf:
        raise ValueError(f"{name} is {value}, but must be finite and at least 0.")


def norms(*vectors: Tensor) -> Tensor:
    """The 2-norms along the last axis, stacked, where no square overflows or underflows."""
    if vectors[0].is_cpu and vectors[0].numel() >= _LARGE:
        # Copies cost more than a look at the result here, and the plain norm is nearly always safe.
        plain = torch.stack([torch.linalg.vector_norm(vector, dim=-1) for vector in vectors])
        if ((plain > torch.finfo(plain.dtype).tiny ** 0.4) & plain.isfinite()).all():
            return plain
    stacked = torch.stack(vectors)
    stacked = stacked.abs() if stacked.is_complex() else stacked.abs_()
    limits = torch.finfo(stacked.dtype)
    largest = stacked.amax(-1, keepdim=True).clamp(limits.tiny, limits.max)
    return torch.linalg.vector_norm(stacked.div_(largest), dim=-1) * largest[..., 0]


def to_host(values: Tensor) -> np.ndarray:
    """The values as a NumPy array, in float64 unless they are flags. This waits for the device."""
    dtype = np.bool_ if values.dtype == torch.bool else np.float64
    return on_values(lambda bare: bare.numpy(force=True).astype(dtype), values)


def to_device(values: np.ndarray, like: Tensor) -> Tensor:
    """The array as a tensor on the device of `like`, and in its precision if it holds floats."""
    dtype = like.real.dtype if values.dtype.kind == "f" else None
    return torch.from_numpy(np.ascontiguousarray(values)).to(like.device, dtype, non_blocking=True)
