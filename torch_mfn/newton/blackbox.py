"""Calling a user's residual, and checking that it keeps the rows of a batch apart."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .convergence import ConvergenceTest
from .linearization import Linearization
from .problem import to_device, to_host
from .solution import Status


class RowByRow:
    """The base of residuals that take one row at a time, and so cannot mix the rows."""


def call_residual(function: Callable[..., Any], x: Tensor, context: Tensor | None) -> Tensor:
    """Its value at `(k, n)` points. It gets copies, and may reuse the array that it returns."""
    arguments = [tensor.detach().clone() for tensor in (x, context) if tensor is not None]
    value = function(*arguments)
    if not isinstance(value, Tensor):
        array = np.array(value)
        if array.dtype.kind not in "fiuc":
            raise TypeError(
                f"The residual returned a {type(value).__name__}, but must return a tensor or an "
                "array of numbers."
            )
        value = torch.from_numpy(array)
    if value.shape != x.shape:
        raise ValueError(
            f"The residual mapped shape {tuple(x.shape)} to {tuple(value.shape)}. "
            "It must give n values for each row of n unknowns."
        )
    if not (value.is_complex() if x.is_complex() else value.is_floating_point()):
        kind = "complex numbers, as x is complex" if x.is_complex() else "real floats"
        raise TypeError(f"The residual returned dtype {value.dtype}, but must return {kind}.")
    return value.detach().to(x, copy=True)


def check_rows_apart(test: ConvergenceTest) -> None:
    """Raise if a row that was evaluated in a batch has another value when it is alone.

    That costs one evaluation, and a second if the values differ, to rule out noise. It costs none
    if the surrogate, which keeps rows apart, gave the same values as F.
    """
    problem, progress = test.problem, test.progress
    if progress.batch is None:
        return
    samples, x, residual = progress.batch
    problem = problem.take(to_device(samples, x))
    predicted, jacobian = problem._replace(function=None).linearize(x)
    size = Linearization.of(jacobian, x).terms(x) + (residual + problem.y).abs() + problem.y.abs()
    eps, usable = test.tolerances.eps, to_host(residual.isfinite().all(-1))
    if not (progress.status[samples] == Status.CONVERGED).any():
        usable &= progress.may_evaluate(samples)
    if not usable.any() or ((residual - predicted).abs() <= 16 * eps * size).all():
        return
    # Mixing slows the samples that it touches, and may spare the first and the last row.
    places = np.arange(len(samples))
    preference = np.minimum(places, len(samples) - places), progress.state["evaluations"][samples]
    row = np.lexsort((*preference, progress.may_evaluate(samples), usable))[-1]
    sample, rows = samples[row : row + 1], slice(row, row + 1)

    def alone() -> Tensor:
        value = progress.evaluate(problem.take(rows), sample, x[rows])[0]
        progress.log(sample, progress.state["residual_norm"][sample])
        return value

    # A product of matrices may round differently for another size of batch, even in float32.
    relative = max(test.tolerances.norm, 1e-6 if eps < 1e-10 else 1e-4)
    allowed = relative * size[row] + 16 * eps * residual[row].abs().max()
    first = alone()
    difference = (first - residual[row]).abs()
    if not (difference > allowed + torch.as_tensor(problem.take(rows).atol).to(size)).any():
        return
    noise = (alone() - first).abs()
    if (differs := difference > allowed + 100 * noise.max()).any():
        # No answer that such a residual gave can be believed.
        progress.status[progress.status == Status.CONVERGED] = Status.STALLED
        raise ValueError(
            f"The residual mixes the rows of a batch: output {int(differs.nonzero()[0])} of one "
            f"row changes by {float(difference[differs][0]):.3g} when that row is evaluated alone. "
            "It gets a (k, n) batch, and must act along the last axis only, as "
            "np.roll(u, 1, axis=-1) does. Wrap a function of one sample in torch_mfn.Simulator."
        )
