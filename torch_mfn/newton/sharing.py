"""Solving one batch on several ranks."""

from collections.abc import Callable

from torch import Tensor

from ..ranks import Ranks
from .problem import Problem
from .solution import Solution


def shared(
    solve: Callable[[Problem, Tensor | None], Solution],
    problem: Problem,
    x0: Tensor | None,
    ranks: Ranks,
) -> Solution:
    """Each rank solves every `size`-th sample, since hard ones tend to lie together."""
    weights = [value for value in problem.model.state_dict().values() if isinstance(value, Tensor)]
    given = problem.y, problem.context, x0, *(problem.bounds or ())
    ranks.check_same("targets, starts or models", *given, *weights)
    rows = [slice(rank, None, ranks.size) for rank in range(ranks.size)]

    def own() -> Solution:
        part = rows[ranks.rank]
        solution = solve(problem.take(part), None if x0 is None else x0[part])
        return solution._map(lambda field: field.detach().cpu())

    whole = Solution._blank(problem.y.new_empty(problem.y.shape))
    for part, solution in zip(rows, ranks.gather(own), strict=True):
        whole = whole._overwritten(part, solution._map(lambda field: field.to(problem.y.device)))
    return whole
