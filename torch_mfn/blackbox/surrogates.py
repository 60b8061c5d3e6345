"""A chain as a source of starts and of Jacobians, for all the samples of a batch at once."""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torch_mfn.linalg.secants import Secants
from torch_mfn.solvers.iteration.criteria import Tolerances
from torch_mfn.solvers.iteration.linearization import Linearization
from torch_mfn.solvers.problem import Problem
from torch_mfn.solvers.steps.layer_by_layer import solve_model
from torch_mfn.solvers.vectors import as_real_array, from_real_array, to_device, to_host

from .jacobians import Jacobian
from .sample import Sample
from .sizes import norm
from .tasks import Request, Task

# The distance over which a model's Jacobian is not worth taking again, relative to x.
_HOLDS = 3e-3


class Surrogate:
    """The model of a problem. It stays on the problem's device."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def starts(self, rows: list[int]) -> np.ndarray:
        """Return the model's inverse, or its own guess where the search for that went astray."""
        problem = self._take(rows)._replace(atol=0.0)
        found = solve_model(problem, None, Tolerances.for_model(problem.y.dtype, 1e-5), 50)
        astray = ~found.converged & (found.residual_norm > found.history[:, 0])
        x = found.x
        if astray.any():
            x = problem.start(None).where(astray[:, None], x)
        return as_real_array(x)

    def typical_sizes(self) -> np.ndarray | float:
        """Return the usual size of each unknown, if the model has learned that, or else 0."""
        sizes = self.problem.model._typical_size(self.problem.y)
        return to_host(sizes) if isinstance(sizes, Tensor) else sizes

    def _take(self, rows: list[int]) -> Problem:
        context = self.problem.context
        if len(rows) == len(self.problem.y) and rows == [*range(len(rows))]:
            return self.problem
        index = to_device(np.array(rows), self.problem.y)
        context = None if context is None else context[index]
        bounds = self.problem.bounds and self.problem.bounds.take(index)
        return self.problem._replace(y=self.problem.y[index], context=context, bounds=bounds)

    def _points(self, requests: list[Request]) -> tuple[Problem, Tensor]:
        rows = [request.row for request in requests for _ in request.vectors]
        points = np.concatenate([request.vectors for request in requests])
        return self._take(rows), from_real_array(points, self.problem.y)

    def evaluate(self, requests: list[Request]) -> list[np.ndarray]:
        """Return the model's residuals at the points of each request."""
        problem, points = self._points(requests)
        ends = np.cumsum([len(request.vectors) for request in requests])
        return np.split(as_real_array(problem.residual(points)), ends[:-1])

    def linearize(self, requests: list[Request]) -> list["SurrogateJacobian"]:
        """Return the model's Jacobian at the one point of each request."""
        problem, points = self._points(requests)
        factors = Linearization.of(problem.linearize(points)[1], points)
        solve = partial(self._apply, factors, Linearization.solve)
        multiply = partial(self._apply, factors, Linearization.multiply)
        return [
            SurrogateJacobian(self, request.vectors[0], place, solve, multiply)
            for place, request in enumerate(requests)
        ]

    def _apply(self, factors: Linearization, apply: Any, requests: list[Request]) -> list[Any]:
        """Apply each sample's own matrix to the vectors of its request."""
        most = max(len(request.vectors) for request in requests)
        vectors = np.zeros((most, factors.size, requests[0].vectors.shape[1]))
        for request in requests:
            vectors[: len(request.vectors), request.row] = request.vectors
        found = as_real_array(apply(factors, from_real_array(vectors, self.problem.y)))
        return [found[: len(request.vectors), request.row].copy() for request in requests]


class SurrogateJacobian(Jacobian):
    """The Jacobian of a model for one sample, which is a place in a batch of factors."""

    source = "surrogate"

    def __init__(
        self,
        model: Surrogate,
        point: np.ndarray,
        place: int = 0,
        solve: Any = None,
        multiply: Any = None,
    ) -> None:
        self.model = model
        self.point = point
        self.place = place
        self._solve = solve
        self._multiply = multiply

    def solve(self, b: np.ndarray) -> Task[np.ndarray]:
        return (yield Request(self._solve, self.place, np.atleast_2d(b))).reshape(b.shape)

    def multiply(self, v: np.ndarray) -> Task[np.ndarray]:
        return (yield Request(self._multiply, self.place, np.atleast_2d(v))).reshape(v.shape)

    def is_far_from(self, x: np.ndarray) -> bool:
        return norm(x - self.point) > _HOLDS * norm(x)

    def at(self, sample: Sample) -> Task["SurrogateJacobian"]:
        """Return the model's Jacobian at the sample's point."""
        return (yield Request(self.model.linearize, sample.row, sample.x[None]))

    def restated(
        self, sample: Sample, visited: list[tuple[np.ndarray, np.ndarray]], weights: np.ndarray
    ) -> Task[tuple[np.ndarray, Secants]]:
        """Return J^-1 r, and the secants between these points and their residuals under J.

        They are secants of the difference between F and the model. So the curvature that the model
        knows is no error in them.
        """
        points, residuals = (np.array(part[-64:]) for part in zip(*visited, strict=True))
        misses = residuals - (yield Request(self.model.evaluate, sample.row, points))
        images = yield from self.solve(np.vstack([sample.residual, np.diff(misses, axis=0)]))
        secants = Secants(weights)
        for point, step, image in zip(points, np.diff(points, axis=0), images[1:], strict=False):
            secants.add(point, step, step + image)
        return images[0], secants
