"""A chain as a source of starts and of Jacobians, for all the samples of a batch at once."""

import copy
from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor

from torch_mfn.layers import Chain, Layer
from torch_mfn.layers.flow import Flow
from torch_mfn.layers.learned import QuasilinearLayer
from torch_mfn.linalg.formats import for_products
from torch_mfn.linalg.krylov import gmres
from torch_mfn.linalg.secants import Secants
from torch_mfn.linalg.sparse import Layout
from torch_mfn.newton.iteration import solve_model
from torch_mfn.newton.linearization import Linearization
from torch_mfn.newton.problem import Problem
from torch_mfn.newton.stopping.criteria import Tolerances
from torch_mfn.newton.vectors import as_real_array, from_real_array, to_device, to_host

from .jacobians import Jacobian, LinearSolver, Matrix
from .sample import Sample
from .sizes import norm
from .tasks import Request, Task

# The distance over which a model's Jacobian is not worth taking again, relative to x.
_HOLDS = 3e-3
# The most steps of GMRES, each of which keeps a vector.
_KRYLOV = 100
# The relative residual at which it stops. The model itself is seldom closer.
_ROUGH = 1e-3


class _OnHost(Layout):
    """A sparse pattern whose matrices are factorised as measured Jacobians are."""

    linear_solver: LinearSolver | None

    def fixed_pivots(self, values: Any) -> Iterator[Any]:
        yield from ()

    def factorise(self, values: np.ndarray) -> Any:
        sizes = np.ones(len(self.starts) - 1)
        matrix = Matrix(
            self.matrix(values.astype(np.float64)), sizes, sizes, "", self.linear_solver
        )

        def solve(columns: np.ndarray, _: str) -> np.ndarray:
            return np.stack([matrix.inverse(b.astype(np.float64)) for b in columns.T], 1)

        return SimpleNamespace(solve=solve)


def _as_guide(layer: Any, like: Tensor, linear_solver: LinearSolver | None) -> Layer:
    """Return a law with the dtype and the device of `like`, whose solves are made for speed."""
    if not isinstance(layer, Flow | QuasilinearLayer):
        return layer
    is_alike = all((p.dtype, p.device) == (like.dtype, like.device) for p in layer.parameters())
    layer = copy.copy(layer) if is_alike else copy.deepcopy(layer).to(like)
    if isinstance(layer, Flow):
        layer.is_refined = False
        return layer
    structure: Any = for_products(layer.pattern)
    layout = _OnHost(*structure.layout)
    layout.linear_solver = linear_solver
    layer._assembly = layer.assembled(structure._replace(layout=layout))
    return layer


class _LessIdentity(Linearization):
    """G' - I, for a model of G. It is solved by GMRES, as closely as a model deserves."""

    def multiply(self, v: Tensor) -> Tensor:
        return super().multiply(v) - v

    def solve(self, b: Tensor) -> Tensor:
        return gmres(self.multiply, b, min(b.shape[-1], _KRYLOV), _ROUGH)[0]


class Surrogate:
    """A model for the equations of the batch that a sample is in. It stays on their device.

    Attributes:
        is_stepper: Whether it is a `Flow`, which is inverted well enough by going back in time.
    """

    def __init__(self, sample: Sample, model: Layer, linear_solver: LinearSolver | None) -> None:
        problem = sample.problem
        layers = model._flattened()
        self.is_stepper = any(isinstance(layer, Flow) for layer in layers)
        if any(isinstance(layer, Flow | QuasilinearLayer) for layer in layers):
            model = Chain(*(_as_guide(layer, problem.y, linear_solver) for layer in layers))
        self.problem = problem._replace(model=model)
        self.is_fixed_point = sample.is_fixed_point

    def starts(self, rows: list[int]) -> np.ndarray:
        """Return the model's inverse at the targets of these samples."""
        return self._inverse(self._take(rows), None)

    def corrected(self, sample: Sample) -> np.ndarray:
        """Return where F would meet the target, if it differed from the model as it does at x."""
        problem = self._take([sample.row])
        x, residual = from_real_array(np.array(sample.point), problem.y)[:, None]
        defect = residual - problem.residual(x)
        return self._inverse(problem._replace(y=problem.y - defect), x)[0]

    def _inverse(self, problem: Problem, x0: Tensor | None) -> np.ndarray:
        """Invert the model, or return its own guess where the search for that went astray."""
        if self.is_stepper:
            return as_real_array(problem.start(None))
        problem = problem._replace(atol=0.0)
        found = solve_model(problem, x0, Tolerances.for_model(problem.y.dtype, 1e-5), 50)
        astray = ~found.converged & (found.residual_norm > found.history[:, 0])
        x = found.x
        if astray.any():
            x = problem.start(x0).where(astray[:, None], x)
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
        residuals = problem.residual(points) - self.is_fixed_point * points
        return np.split(as_real_array(residuals), ends[:-1])

    def linearize(self, requests: list[Request]) -> list["SurrogateJacobian"]:
        """Return the model's Jacobian at the one point of each request."""
        problem, points = self._points(requests)
        factors = Linearization.of(problem.linearize(points)[1], points)
        if self.is_fixed_point:
            factors = _LessIdentity(*factors)
        solve = partial(self._apply, factors, factors.solve)
        multiply = partial(self._apply, factors, factors.multiply)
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
        found = as_real_array(apply(from_real_array(vectors, self.problem.y)))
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
