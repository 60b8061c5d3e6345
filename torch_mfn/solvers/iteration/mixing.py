"""Catching a residual whose rows affect each other, by evaluating one row again on its own."""

import numpy as np
import torch
from torch import Tensor

from torch_mfn.solvers.problem import Problem
from torch_mfn.solvers.solution import Solution, Status
from torch_mfn.solvers.vectors import to_device

from .criteria import Tolerances
from .linearization import Linearization


class MixingError(ValueError):
    """The value of a residual for one row depends on the other rows of its batch."""


class BatchRecord:
    """For each sample, a point and its residual from the call that was likeliest to mix it.

    That is the last of the calls on the most rows. Rows that are all alike can mix unseen, so such
    a call counts for less than any other on several rows.
    """

    def __init__(self, like: Tensor) -> None:
        self.x, self.residual = torch.stack([like, torch.zeros_like(like)])
        self.width = like.new_zeros(len(like), dtype=torch.int64)

    def add(self, samples: np.ndarray, x: Tensor, residual: Tensor) -> None:
        if len(x) < 2:
            return
        places, width = to_device(samples, x), torch.where((x == x[0]).all(), 1, len(x))
        chosen = residual.isfinite().all(-1) & (self.width[places] <= width)
        for kept, new in ((self.x, x), (self.residual, residual)):
            kept[places] = new.where(chosen[:, None], kept[places])
        self.width[places] = width.where(chosen, self.width[places])


def sample_to_check(
    evaluations: np.ndarray, residual_norms: np.ndarray, status: np.ndarray, limit: int
) -> int | None:
    """Return the sample that is likeliest to show mixing, or None if none is worth an evaluation.

    Mixing slows the samples that it touches, and may spare the first and the last row.
    """
    usable, converged = np.isfinite(residual_norms), status == Status.CONVERGED
    if not converged.any():
        # No answer is at stake, so the limit on evaluations is not worth passing.
        usable &= evaluations < limit
    if not usable.any():
        return None
    places = np.arange(len(usable))
    inner = np.minimum(places, len(usable) - places)
    return int(np.lexsort((inner, evaluations, evaluations < limit, usable))[-1])


def check_sample(
    problem: Problem, record: BatchRecord, sample: int, tolerances: Tolerances, calls: list[int]
) -> None:
    """Raise `MixingError` if the sample's residual is another when it is evaluated alone.

    That takes one evaluation, and a second if the values differ, to rule out noise. It takes none
    if F gave the value of the surrogate, which keeps rows apart. Each is appended to `calls`.
    """
    rows, eps = slice(sample, sample + 1), tolerances.eps
    problem, x, residual = problem.take(rows), record.x[rows], record.residual[rows]
    predicted, jacobian = problem._replace(function=None).linearize(x)
    size = Linearization.of(jacobian, x).terms(x) + (residual + problem.y).abs() + problem.y.abs()
    if ((residual - predicted).abs() <= 16 * eps * size).all() | (record.width[sample] == 0):
        return

    def alone() -> Tensor:
        calls.append(sample)
        return problem.residual(x)

    # A product of matrices may round differently for another size of batch, even in float32.
    relative = max(tolerances.norm, 1e-6 if eps < 1e-10 else 1e-4)
    allowed = problem.atol + relative * size + 16 * eps * residual.abs().max()
    difference = ((first := alone()) - residual).abs()
    if not (difference > allowed).any():
        return
    if (differs := difference > allowed + 100 * (alone() - first).abs().max()).any():
        raise mixing_error(difference[0], differs[0])


def mixing_error(difference: Tensor, differs: Tensor) -> MixingError:
    """Return the error for a row whose values alone differ by so much, too much where marked."""
    return MixingError(
        f"The residual mixes the rows of a batch: output {int(differs.nonzero()[0, 0])} of one "
        f"row changes by {float(difference[differs][0]):.3g} when that row is evaluated alone. "
        "It gets a (k, n) batch, and must act along the last axis only, as "
        "np.roll(u, 1, axis=-1) does. Wrap a function of one sample in torch_mfn.Simulator."
    )


def with_checks_counted(solution: Solution, sample: int, before: int, calls: int) -> Solution:
    """Count the calls that checked a sample, after the `before` that solved it."""
    if calls:
        solution = solution._with_history(before + calls)
        solution.history[sample, before : before + calls] = solution.residual_norm[sample]
        solution.evaluations[sample] += calls
    return solution
