"""Full-batch BFGS, one step at a time (Nocedal and Wright, "Numerical Optimization", 2006).

These networks are small and their data is nearly free of noise, so curvature pays: BFGS gets many
times further than Adam in the same time. Torch has only the limited-memory form, which forgets too
much here, and cannot stop at a deadline or back off from NaN.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Objective = Callable[[Tensor], tuple[float, Tensor]]

# Above this many weights, updating a dense matrix would cost more than a gradient.
_DENSE_LIMIT = 2500
# The pairs that limited-memory BFGS keeps in its place.
_MEMORY = 100
# The trials of one line search.
_TRIALS = 12


class _Dense:
    """The whole approximation of the inverse Hessian, with the self-scaling of Al-Baali (1998)."""

    def __init__(self) -> None:
        self.matrix: Tensor | None = None

    def apply(self, gradient: Tensor) -> Tensor | None:
        return None if self.matrix is None else self.matrix @ gradient

    def update(self, step: Tensor, change: Tensor) -> None:
        curvature = step @ change
        if self.matrix is None:
            self.matrix = (curvature / (change @ change)).expand(len(step)).diag()
        image = self.matrix @ change
        # BFGS is slow to enlarge a matrix that is too small, so that is done at once.
        scale = float(curvature / (change @ image))
        if scale > 1:
            image = scale * image
            self.matrix *= scale
        other = (step * ((1 + change @ image / curvature) / 2) - image) / curvature
        self.matrix.addmm_(torch.stack([step, other], 1), torch.stack([other, step]))


class _Limited:
    """The compact form of Byrd, Nocedal and Schnabel (1994), on a ring of recent pairs."""

    def __init__(self, like: Tensor) -> None:
        self.steps, self.changes = like.new_zeros(2, _MEMORY, len(like))
        self.products = like.new_zeros(_MEMORY, _MEMORY)
        self.count = torch.tensor(0)
        self.scale = like.new_ones(())

    def apply(self, gradient: Tensor) -> Tensor | None:
        count = int(self.count)
        if not count:
            return None
        order = torch.arange(max(0, count - _MEMORY), count) % _MEMORY
        triangle = self.products[order][:, order].triu()
        spread = gradient.new_zeros(_MEMORY)
        solve = torch.linalg.solve_triangular
        first = solve(triangle, (self.steps @ gradient)[order, None], upper=True)[:, 0]
        spread[order] = first
        direction = self.scale * (gradient - spread @ self.changes)
        rest = triangle.diagonal() * first - (self.changes @ direction)[order]
        spread[order] = solve(triangle.mT, rest[:, None], upper=False)[:, 0]
        return direction + spread @ self.steps

    def update(self, step: Tensor, change: Tensor) -> None:
        slot = int(self.count) % _MEMORY
        self.count = self.count + 1
        self.steps[slot] = step
        self.changes[slot] = change
        self.products[:, slot] = self.steps @ change
        self.scale = step @ change / (change @ change)


class BFGS:
    """Minimises a function that returns its value and its gradient.

    Attributes:
        point: The best point so far, and `value` the function's value there.
        stuck: Whether even steepest descent gains nothing.
    """

    def __init__(self, objective: Objective, state: dict[str, Tensor]) -> None:
        """`state` is an earlier run's, whose tensors this takes over, or just a `point`."""
        self.objective = objective
        self.point = state["point"]
        self.stuck = False
        self.value, self.gradient = objective(self.point)
        self._forget()
        self.length = float(state.get("length", 1.0))
        vars(self.curvature).update(
            {k: v for k, v in state.items() if k not in ("point", "length")}
        )

    def _forget(self) -> None:
        dense = len(self.point) <= _DENSE_LIMIT
        self.length = 1.0
        self.curvature = _Dense() if dense else _Limited(self.point)

    def state(self) -> dict[str, Tensor]:
        """Return all that is needed to go on from here, on this objective or on a similar one."""
        curvature = {k: v for k, v in vars(self.curvature).items() if v is not None}
        return curvature | {"point": self.point, "length": self.point.new_tensor(self.length)}

    def step(self) -> None:
        """Take one step. If none can be found, forget the curvature."""
        direction = self.curvature.apply(self.gradient)
        steepest = direction is None
        if direction is None:
            direction = 0.1 * self.gradient / self.gradient.norm()
        found = self._search(-direction)
        if found is None:
            self.stuck = steepest
            self._forget()
            return
        point, self.value, gradient = found
        step = point - self.point
        change = gradient - self.gradient
        if step @ change > 1e-8 * step.norm() * change.norm():
            self.curvature.update(step, change)
        self.point = point
        self.gradient = gradient

    def _search(self, direction: Tensor) -> tuple[Tensor, float, Tensor] | None:
        """Return a point that meets the weak Wolfe conditions, or else any sufficient decrease."""
        slope = float(self.gradient @ direction)
        found = None
        # A direction that had to be cut short last time probably has to be again.
        short = 0.0
        length = min(1.0, 1.5 * self.length)
        long = math.inf
        for _ in range(_TRIALS if slope < 0 else 0):
            point = self.point + length * direction
            value, gradient = self.objective(point)
            new_slope = float(gradient @ direction)
            if value < self.value + 1e-4 * length * slope and math.isfinite(new_slope):
                found = point, value, gradient
                short = length
                if new_slope >= 0.9 * slope:
                    break
            else:
                long = length
            length = 3 * length if long == math.inf else short + (long - short) / 3
        self.length = short or 1.0
        return found
