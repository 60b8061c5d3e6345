"""What `root` does when its surrogate guides badly: it measures the Jacobian, or does without.

The Jacobian comes from finite differences. That takes one evaluation for each colour of the
surrogate's pattern, or if that does not help one for each unknown. Where neither can be afforded,
the guide is a multiple of the identity. Anderson acceleration is then a Krylov method, which on a
linear problem is GMRES (Walker and Ni, 2011).
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mfn.layers import Layer
from torch_mfn.layers.differentiation import irregular
from torch_mfn.linalg import Band, Jacobian
from torch_mfn.linalg.dense import Dense
from torch_mfn.solvers.iteration.restarts import RestartedSolve
from torch_mfn.solvers.problem import Problem
from torch_mfn.solvers.solution import Status
from torch_mfn.solvers.vectors import norms, to_device
from torch_mfn.sparsity.colouring import colour_greedily

# A Jacobian must leave a sample this many evaluations to use it.
_SPARE = 12
_FAILURES = (Status.STALLED, Status.SINGULAR, Status.NON_FINITE)
# The guides in the order that they are tried, and by how much each must lower the residual to be
# measured again. The surrogate's pattern may be too narrow, so more is asked of the first.
_COLOURS, _COLUMNS, _KRYLOV, _NONE = range(4)
_GAINS = (100, 2, np.inf)


class _Differences(NamedTuple):
    """A way to measure a Jacobian: the colour of each column, and the entries that it gives."""

    colours: Tensor
    rows: Tensor
    columns: Tensor
    matrix: Callable[[Tensor], Jacobian]


class _Frozen(Layer):
    """A linear model for each sample, whose index is the context."""

    def __init__(
        self, points: Tensor, values: Tensor, entries: Tensor, matrix: Callable[[Tensor], Jacobian]
    ) -> None:
        super().__init__()
        self.points, self.values, self.entries, self.matrix = points, values, entries, matrix

    def forward(self, x: Tensor, context: Any = None) -> Tensor:
        return self.linearize(x, context)[0]

    def linearize(self, x: Tensor, context: Any = None) -> tuple[Tensor, Jacobian]:
        rows = context[:, 0]
        jacobian = self.matrix(self.entries[rows])
        return self.values[rows] + jacobian._multiply(x - self.points[rows], False), jacobian


class Refresher:
    """Runs the samples that have failed again, guided by what F itself shows where they stopped."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n = problem, problem.y.shape[1]
        self.first = _COLOURS

    def cost(self, left: int) -> int:
        """Return the evaluations of a Jacobian, or 0 if so many as are left cannot buy one."""
        return self._choose(self.first, left)[1]

    def _choose(self, first: int, left: int) -> tuple[int, int]:
        """Return the first guide from this one on that can be afforded, and its Jacobian's cost."""
        if first == _COLOURS and self._coloured is not None:
            count = int(self._coloured.colours.max()) + 2
            if count <= min(left - _SPARE, self.n / 2):
                return _COLOURS, count
        if first <= _COLUMNS and self.n + 1 <= left - _SPARE:
            return _COLUMNS, self.n + 1
        return _KRYLOV if first <= _KRYLOV and left > _SPARE else _NONE, 0

    @cached_property
    def _coloured(self) -> _Differences | None:
        from torch_mfn.layers.compression import Assembly
        from torch_mfn.linalg.formats import choose_format

        pattern = self.problem.model._sparsity(self.n)
        if pattern is None or not self.n < pattern.nnz <= 200 * self.n:
            return None
        rows, columns = (part.astype(np.int64) for part in pattern.nonzero())
        assembly = Assembly(choose_format(pattern, self.n))
        places = assembly.arrange(rows, columns, np.arange(len(rows)), len(rows))
        colours = colour_greedily(pattern.T.tocsr(), np.arange(self.n))
        index = partial(torch.as_tensor, device=self.problem.y.device)

        def matrix(entries: Tensor) -> Jacobian:
            return assembly.jacobian(pad(entries, (0, 1))[:, index(places)])

        return _Differences(index(colours), index(rows), index(columns), matrix)

    def _differences(self, guide: int) -> _Differences | None:
        if guide != _COLUMNS:
            return self._coloured if guide == _COLOURS else None
        every = torch.arange(n := self.n, device=self.problem.y.device)
        places = every.repeat_interleave(n), every.repeat(n)
        return _Differences(every, *places, lambda entries: Dense(entries.unflatten(1, (n, n))))

    def rescue(self, solve: RestartedSolve, among: np.ndarray) -> None:
        """Run each of these samples that failed with one guide after another, until one works."""
        state, guides = solve.progress.state, np.where(among, _COLOURS, _NONE)
        while True:
            # Only a poor guide can have led to a bound that the root does not lie beyond.
            misled = solve.failed(Status.AT_BOUND) & ~(state["slope_error"] < 0.5)
            failed = (solve.failed(*_FAILURES) | misled) & np.isfinite(state["residual_norm"])
            for i in np.flatnonzero(failed):
                left = solve.progress.limit - state["evaluations"][i]
                guides[i] = self._choose(guides[i], left)[0]
            if (guide := guides[failed].min(initial=_NONE)) == _NONE:
                return
            chosen, before = failed & (guides == guide), state["residual_norm"].copy()
            self.first = guide
            self._restart(solve, chosen, self._differences(guide))
            # Krylov steps are no better than a Jacobian of every entry.
            useless = chosen & ~(state["residual_norm"] < before / _GAINS[guide])
            guides[useless] = _COLUMNS if guide == _COLOURS else _NONE

    def _restart(self, solve: RestartedSolve, chosen: np.ndarray, way: _Differences | None) -> None:
        whole, samples, start = self.problem, np.flatnonzero(chosen), solve.progress.x.clone()
        rows = to_device(samples, start)
        problem, x = whole.take(rows), start[rows]
        evaluate = partial(solve.progress.evaluate, problem, samples)
        residual, largest = evaluate(x), solve.progress.largest[rows]
        steps = _steps(problem, x, largest, solve.test.tolerances.precision)
        if way is None:
            # The size is that of the response, and the sign that of the Rayleigh quotient.
            change = evaluate(x + steps) - residual
            gain = (steps.conj() * change).sum(1).sgn() * norms(change)[0] / norms(steps)[0]
            entries = gain[:, None].expand(x.shape)
        else:
            colours = range(int(way.colours.max()) + 1)
            changes = torch.stack([evaluate(x + steps * (way.colours == c)) for c in colours], 1)
            changes = changes[:, way.colours[way.columns], way.rows] - residual[:, way.rows]
            entries = changes / steps[:, way.columns]

        def function(x: Tensor, places: Any) -> Tensor:
            assert whole.function is not None
            return whole.function(x, problem.take(places[:, 0]).context)

        places = rows.new_zeros(len(start), 1).index_copy(
            0, rows, torch.arange(len(x)).to(rows)[:, None]
        )
        # The test believes a model that agrees with F. Only a whole Jacobian has earned that.
        is_whole = way is not None and len(way.rows) == self.n**2
        values = problem.y + residual * is_whole
        model = _Frozen(x, values, entries, way.matrix if way else _diagonal)
        solve.test.problem = whole._replace(model=model, context=places, function=function)
        try:
            solve.restart(chosen, start)
        finally:
            solve.test.problem = whole


def _diagonal(entries: Tensor) -> Jacobian:
    return Band(entries[:, None], 0, 0)


def _steps(problem: Problem, x: Tensor, largest: Tensor, precision: float) -> Tensor:
    """Return an uneven step for each unknown, in proportion to its size, and within the bounds."""
    size = x.abs().maximum(1e-3 * largest) + problem.model._typical_size(x)
    size = size.where(size > 0, size.amax(1, keepdim=True))
    steps = precision ** (1 / 3) * size.where(size > 0, 1) * irregular(x.real[0]) / 3
    steps = (steps * (-1) ** (irregular(x.real[0]).flip(0) > 2)).to(x.dtype)
    steps = steps.where(problem.project(x + steps) == x + steps, -steps)
    return problem.project(x + steps) - x
