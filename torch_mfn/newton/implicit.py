"""Derivatives of a solution, by the implicit function theorem."""

import torch
from torch import Tensor

from .problem import Problem


def differentiable(problem: Problem, x: Tensor, solved: Tensor) -> Tensor:
    """`x` unchanged, but with the derivatives of the true solution in its `solved` samples.

    A Newton step from the solution goes nowhere, yet its first derivative is the solution's, and a
    second step makes that so up to the third.
    """
    rows = solved.nonzero()[:, 0]
    problem, point = problem.take(rows), x[rows]
    for _ in range(2):
        residual, jacobian = problem.linearize(point)
        point = point - jacobian._solve(residual - residual.detach(), False)[0]
    return torch.index_copy(x, 0, rows, point)
