"""A run of targets for one black box, and what `Solver` and its rivals spend on it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
import torch
from numpy.linalg import norm

import torch_mfn as mfn

from . import domains, experts, fields, problems, rivals

TOLERANCE, TARGETS = 1e-8, 32


def _on_a_line(name: str) -> fields.FieldProblem:
    problem = problems.PROBLEMS[name]

    def draw(count: int, random: np.random.Generator) -> Any:
        seed = int(random.integers(2**31))
        x, context = problem.inputs(count, seed).numpy(), problem.context(count, seed)
        return x if context is None else (x, context.numpy())

    return fields.FieldProblem(lambda *given: problem(*map(torch.from_numpy, given)).numpy(), draw)


def load(name: str, **options: Any) -> fields.FieldProblem:
    """Return any of the reference problems, on flat NumPy vectors."""
    if name in problems.PROBLEMS:
        return _on_a_line(name)
    return domains.flattened(domains.PROBLEMS[name](**options))


class Sweep:
    """Fresh targets for a problem, with the mean of 128 inputs as the start.

    Attributes:
        calls: The evaluations of F so far, and `seconds` the time that they really took.
    """

    def __init__(self, problem: fields.FieldProblem, seed: int, count: int = TARGETS) -> None:
        self.problem, self.calls, self.seconds, self.clock = problem, 0, 0.0, time.perf_counter
        inputs = domains.draw(problem, 128, seed)[0]
        self.x0, self.h = inputs.mean(0), 1e-6 * inputs.std(0).mean()
        truth, *self.known = domains.draw(problem, count, 1_000_000 + seed)
        self.y = problem.residual(truth, *self.known)
        scales = norm(self.y, axis=1)
        self.rtol = TOLERANCE
        if self.known and problem.is_sweep:
            at_start = problem.residual(np.tile(self.x0, (count, 1)), *self.known)
            sizes = norm(at_start, axis=1)
            self.y, scales[:] = 0 * truth, np.median(sizes)
            # `Solver` measures by the residual at a start, and must meet the rivals' tolerance.
            self.rtol *= np.median(sizes) / sizes.max()
        self.tolerances = TOLERANCE * scales

    def residual(self, x: np.ndarray, *context: np.ndarray) -> np.ndarray:
        """Return F for a batch, and count and time that."""
        start, values = self.clock(), self.problem.residual(x, *context)
        self.calls, self.seconds = self.calls + len(x), self.seconds + self.clock() - start
        return values

    def error(self, x: np.ndarray, k: int) -> np.ndarray:
        """Return F(x) - y for one target."""
        return self.residual(x[None], *(p[k : k + 1] for p in self.known))[0] - self.y[k]

    @contextmanager
    def measured(self, delay: float = 0.0) -> Iterator[dict[str, Any]]:
        """Time a run, on a clock by which each evaluation takes `delay` seconds, if that is set."""
        self.calls, self.seconds, start, found = 0, 0.0, self.clock(), dict[str, Any]()

        def slowed() -> float:
            return self.clock() + delay * self.calls - self.seconds

        with mock.patch("time.perf_counter", slowed if delay else self.clock):
            yield found
        found |= {"seconds": self.clock() - start, "inside": self.seconds}

    def by_rival(self, variant: str) -> dict[str, Any]:
        """Return the evaluations for each target, and the time in all and inside F.

        A variant whose name ends in "from y" starts from the target, as suits a time stepper.
        """
        targets, starts = None if self.known else self.y, self.y if "from y" in variant else None
        with self.measured() as found:
            costs = rivals.run(
                variant.split()[0],
                self.error,
                self.x0,
                list(self.tolerances),
                self.h,
                targets=targets,
                starts=starts,
            )
        return found | {"costs": costs.tolist()}

    def by_expert(self, order: int) -> dict[str, Any]:
        """Return the same for `experts.lagged`, which is given the pattern for nothing."""
        n = len(self.x0)
        point = self.x0 + 1e5 * self.h * np.random.default_rng(0).uniform(-1, 1, n)
        value = self.error(point, 0)
        slopes = abs(np.stack([self.error(point + self.h * e, 0) - value for e in np.eye(n)], 1))
        large = slopes > 1e-5 * slopes.max(1, keepdims=True)
        job = experts.Job(
            lambda x, k: self.error(x, int(k[0])),
            self.x0,
            experts.lagged,
            parameters=range(len(self.y)),
            pattern=scipy.sparse.csr_matrix(large | large.T),
            typical=1e6 * self.h,
        )
        job.colours = experts.colour(job.pattern)
        with self.measured() as found:
            solves = experts.lagged(job, job.residual, list(self.tolerances), order)
            costs = experts.costs(solves, lambda: self.calls, len(self.y))
        return found | {"costs": costs}

    def by_solver(
        self, delay: float = 0.0, each: Callable[..., None] | None = None,
        progress: bool = False, **options: Any,
    ) -> dict[str, Any]:  # fmt: skip
        """Return the same for a `Solver` with these options. Each answer is checked afresh."""
        solutions: list[Any] = []
        costs = []
        with self.measured(delay) as found:
            solver = mfn.Solver(self.residual, progress=progress, **options)
            for k, y in enumerate(self.y):
                context, before = self.known[0][k] if self.known else None, self.calls
                solution = solver.solve(y, self.x0, context=context, rtol=self.rtol, check=False)
                solutions.append(solution)
                costs.append(self.calls - before)
                if each:
                    each(solver, solutions[-1])
        if solver.evaluations != self.calls or costs != [s.evaluations for s in solutions]:
            raise RuntimeError("What the solver reports is not what the residual saw.")
        left = [norm(self.error(solution.x, k)) for k, solution in enumerate(solutions)]
        solved = np.array([s.converged for s in solutions]) & (left <= self.tolerances)
        return found | {"costs": np.where(solved, costs, np.inf).tolist()}
