"""Between a user's arguments and the samples of the method, and back to a `Solution`."""

import math
from collections.abc import Callable
from numbers import Number
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array, kron
from torch import Tensor

from torch_mfn.checks import fill_masked, from_array
from torch_mfn.layers.constant_weights import constant_weights
from torch_mfn.modes import users_default_device
from torch_mfn.newton.problem import Problem
from torch_mfn.newton.solution import Shapes, Solution
from torch_mfn.newton.vectors import as_real_array, from_real_array, to_host
from torch_mfn.sparsity.matrices import as_sparse, identity, stored_pattern
from torch_mfn.sparsity.ordering import unmatched_row

from .calls import Residual
from .sample import Sample


def as_tensors(y: Any, x0: Any, context: Any) -> tuple[Any, Any, Any, bool]:
    """Return the arguments as new tensors, and whether the user works with NumPy.

    They are copies because the user's code runs during a solve, and may reuse its buffers.
    """
    leader = x0 if isinstance(y, Number) and x0 is not None else y
    if isinstance(leader, list | tuple) and isinstance(x0, Tensor):
        leader = x0
    is_numpy = not isinstance(leader, Tensor)
    if x0 is None and isinstance(y, Number):
        raise TypeError("y is a number, which does not say how many unknowns there are. Give x0.")
    like = from_array(leader) if isinstance(leader, Tensor | np.ndarray) else None

    def converted(name: str, value: Any, is_state: bool) -> Any:
        if isinstance(value, Tensor):
            return value.clone()
        if not isinstance(value, Number | list | tuple):
            return from_array(value)
        try:
            array = np.array(fill_masked(value), ndmin=1)
            tensor = torch.from_numpy(array.astype(np.result_type(array, np.float64)))
        except (TypeError, ValueError):
            raise TypeError(f"{name} must hold numbers, in rows of equal length.") from None
        if not isinstance(like, Tensor) or not (like.is_floating_point() or like.is_complex()):
            return tensor
        if tensor.is_complex():
            return tensor.to(like.device, torch.promote_types(like.dtype, torch.complex64))
        return tensor.to(like if is_state else like.real)

    targets = converted("y", y, True)
    starts = converted("x0", x0, True)
    if isinstance(y, Number) and isinstance(starts, Tensor):
        targets = targets.expand_as(starts).clone()
    elif isinstance(x0, Number):
        starts = starts.expand_as(targets).clone()
    return targets, starts, converted("context", context, False), is_numpy


def as_matrix(name: str, matrix: Any, like: Tensor) -> csr_array:
    """Return a user's `(n, n)` matrix as a sparse one that acts on real vectors."""
    n = like.shape[1]
    found = as_sparse(name, matrix)
    if found.shape != (n, n):
        raise ValueError(f"{name} has shape {found.shape}, but must be {n, n} for {n} unknowns.")
    if not like.is_complex():
        return found.astype(np.float64)
    turn = np.array([[0.0, -1], [1, 0]])
    imaginary = stored_pattern(found) if name == "sparsity" else found.imag
    return csr_array(kron(found.real, np.eye(2)) + kron(imaginary, turn))


def as_pattern(sparsity: Any, residual: Residual) -> csr_array:
    """Return the pattern of a user's matrix, with any zeros that it stores."""
    pattern = stored_pattern(as_matrix("sparsity", sparsity, residual.like))
    if residual.is_fixed_point:
        pattern = csr_array(pattern + identity(pattern.shape[0]))
    row = unmatched_row(pattern)
    if row is not None:
        raise ValueError(
            f"Every matrix with this sparsity is singular: row {row} and those like it have "
            "entries in fewer columns than there are of them. Look for an unknown that no equation "
            "uses, or a diagonal that is missing."
        )
    return pattern


def as_scale(scale: Any, like: Tensor, shape: tuple[int, ...]) -> np.ndarray:
    """Return the typical size of each real unknown."""
    values = torch.as_tensor(scale).numpy(force=True) if torch.is_tensor(scale) else scale
    values = np.asarray(values, np.float64)
    valid = (values > 0) & (values < math.inf)
    if not valid.all():
        raise ValueError(f"scale holds {values[~valid][0]}, but must be positive and finite.")
    try:
        values = values if values.shape == like.shape[1:] else np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"scale has shape {values.shape}, but must be a number or broadcast against {shape}."
        ) from None
    return values.ravel().repeat(1 + like.is_complex())


def for_user(vector: np.ndarray, residual: Residual) -> Any:
    """Return a copy of one sample's vector, in the kind and the shape that the user knows."""
    if residual.is_numpy and residual.like.dtype == torch.float64:
        return vector.reshape(residual.shape).copy()
    tensor = from_real_array(vector.copy(), residual.like).reshape(residual.shape)
    return tensor.numpy() if residual.is_numpy else tensor


def call_jacobian(jacobian: Callable[..., Any], residual: Residual, sample: Sample) -> csr_array:
    """Return the user's Jacobian at a sample's point."""
    arguments = [for_user(sample.x, residual)]
    if sample.given_context is not None:
        context = sample.given_context.detach().clone()
        arguments.append(context.numpy() if residual.is_numpy else context)
    with constant_weights(False), users_default_device(), torch.enable_grad():
        matrix = jacobian(*arguments)
    n = residual.like.shape[1]
    if tuple(np.shape(matrix)) == 2 * residual.shape and len(residual.shape) > 1:
        matrix = matrix.reshape(n, n)
    found = as_matrix("The result of jacobian", matrix, residual.like)
    return csr_array(found - identity(len(sample.x)) * 1.0) if residual.is_fixed_point else found


def as_samples(
    problem: Problem,
    starts: Tensor | None,
    residual: Residual,
    rtol: float | None,
    until: Callable[[Any, Any], Any] | None,
    limit: int,
    scale: Any,
) -> list[Sample]:
    """Return the samples of a batch, on the host."""
    like = residual.like
    is_double = torch.finfo(like.dtype).eps < 1e-10
    y = as_real_array(problem.y)
    x0 = np.zeros_like(y) if starts is None else as_real_array(starts)
    context = problem.context
    numbers = np.empty((len(y), 0)) if context is None else to_host(context.real)
    atol: Any = [problem.atol] * len(y)
    if isinstance(problem.atol, Tensor):
        atol = to_host(problem.atol).repeat(1 + like.is_complex(), 1)
    box = [to_host(side) for side in problem.bounds or ()]
    scale = None if scale is None else as_scale(scale, like, residual.shape)

    def test(x: np.ndarray, r: np.ndarray) -> bool:
        assert until is not None
        with constant_weights(False), users_default_device():
            answer = until(for_user(x, residual), for_user(r, residual))
        verdict = np.asarray(answer.numpy(force=True) if isinstance(answer, Tensor) else answer)
        if verdict.dtype != bool or verdict.size != 1:
            raise TypeError(
                f"until returned {answer!r:.60}, but must return one True or False, as "
                "abs(r).max() < 1e-6 does."
            )
        return verdict.item()

    return [
        Sample(
            problem=problem,
            row=i,
            y=y[i],
            x0=x0[i],
            has_x0=starts is not None,
            given_context=None if context is None else context[i],
            context=numbers[i],
            rtol=(1e-8 if is_double else 1e-5) if rtol is None else rtol,
            atol=atol[i],
            bounds=(box[0][i], box[1][i]) if box else None,
            until=until and test,
            limit=limit,
            dtype=np.float64 if is_double else np.float32,
            noise=residual.noise,
            is_fixed_point=residual.is_fixed_point,
            scale=scale,
            typical=0.0 if scale is None else scale,
        )
        for i in range(len(y))
    ]


def assemble(samples: list[Sample], like: Tensor, shapes: Shapes, is_numpy: bool) -> Solution:
    """Return the solution of a batch as far as it has come, in the user's shapes and kind."""
    count = len(samples)
    history = np.full((count, max((len(s.history) for s in samples), default=0)), math.nan)
    for row, sample in zip(history, samples, strict=True):
        row[: len(sample.history)] = sample.history
    real = np.float64 if torch.finfo(like.dtype).eps < 1e-10 else np.float32

    def column(read: Callable[[Sample], Any], dtype: type) -> np.ndarray:
        return np.array([read(sample) for sample in samples], dtype)

    with np.errstate(over="ignore"):
        x = column(lambda s: s.x, real)
        x = x.view(np.result_type(real, 1j * real(1))) if like.is_complex() else x
        columns = {
            "x": x.reshape(count, *shapes.sample),
            "status": column(lambda s: s.status, np.int64),
            "steps": column(lambda s: s.steps, np.int64),
            "evaluations": column(lambda s: len(s.history), np.int64),
            "residual_norm": column(lambda s: s.size, real),
            "step_length": column(lambda s: s.step_length, real),
            "singular_layer": np.full(count, -1),
            "singular_row": column(lambda s: s.singular_row, np.int64),
            "history": history.astype(real),
            "slope_error": column(lambda s: s.slope_error, real),
            "noise": column(lambda s: s.noise_level, real),
        }
    shaped: dict[str, Any] = {
        name: values.reshape(shapes.batch + values.shape[1:]) for name, values in columns.items()
    }
    solution = Solution(**shaped)
    return solution if is_numpy else solution._map(lambda v: torch.from_numpy(v).to(like.device))
