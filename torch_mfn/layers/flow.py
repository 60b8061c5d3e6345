"""A time stepper: the state to which a learned law carries its input in unit time."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torch_mfn.checks import as_count
from torch_mfn.domain import Grid
from torch_mfn.linalg import Jacobian, Product
from torch_mfn.linalg.sparse import add_at, take

from .base import Layer
from .learned import QuasilinearLayer

Function = Callable[[Tensor], Tensor]
# Each of these gains about two digits, if the steps are short enough to be accurate.
_MOST_REFINEMENTS = 30


def runge_kutta(stages: Sequence[Function], u: Tensor, h: float) -> Tensor:
    """Take one step of the classical method, with a function for each of its four stages."""
    slope = stages[0](u)
    total = u.add(slope, alpha=h / 6)
    times = h / 2, h / 2, h
    weights = h / 3, h / 3, h / 6
    for stage, time, weight in zip(stages[1:], times, weights, strict=True):
        slope = stage(u.add(slope, alpha=time))
        total = total.add(slope, alpha=weight)
    return total


class Flow(Layer):
    """The solution at time 1 of u' = f(u), by so many `steps` of Runge and Kutta's method.

    Its Jacobian is a product with a factor for each step. A solve with one is a step back in time,
    which iterative refinement makes exact. So no matrix is ever factorised, on any mesh.

    Attributes:
        is_refined: Whether solves are exact. A preconditioner does without that.
    """

    is_refined = True

    def __init__(self, layer: QuasilinearLayer, steps: int) -> None:
        super().__init__()
        if not isinstance(layer, QuasilinearLayer):
            raise TypeError(f"layer is a {type(layer).__name__}, but must be a QuasilinearLayer.")
        self.layer = layer
        self.steps = as_count("steps", steps, 1)

    def extra_repr(self) -> str:
        return f"steps={self.steps}"

    def advanced(self, u: Tensor, context: Tensor | None, steps: int) -> Tensor:
        """Return the state after so many steps, which go back in time if that is negative."""
        h = (1 if steps > 0 else -1) / self.steps
        for _ in range(abs(steps)):
            u = runge_kutta([partial(self.layer, context=context)] * 4, u, h)
        return u

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        return self.advanced(x, context, self.steps)

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        entries = []

        def rate(u: Tensor) -> Tensor:
            value, slopes = self.layer.evaluate(u, context, True)
            entries.append(slopes)
            return value

        rows, columns = (part.to(x.device) for part in self.layer.places)
        factors = []
        for _ in range(self.steps):
            x = runge_kutta([rate] * 4, x, 1 / self.steps)
            factors.append(_Step(entries[-4:], rows, columns, x.shape[-1], self))
        return x, Product(factors)

    def initial_guess(self, y: Tensor, context: Tensor | None) -> Tensor:
        return self.advanced(y, context, -self.steps)

    def _resized(self, old: Grid, new: Grid) -> Layer:
        return Flow(self.layer._resized(old, new), self.steps)

    @property
    def _has_exact_jacobian(self) -> bool:
        return True


class _Step(Jacobian):
    """The Jacobian of one step, from the entries of the law's Jacobian at each stage."""

    def __init__(
        self, stages: list[Tensor], rows: Tensor, columns: Tensor, n: int, flow: Flow
    ) -> None:
        self.n = n
        self.batch_shape = stages[0].shape[:-1]
        self._like = stages[0]
        self._stages = stages
        self._places = rows, columns
        self._h = 1 / flow.steps
        self._is_refined = flow.is_refined

    def _step(self, v: Tensor, transposed: bool, direction: int) -> Tensor:
        """The method is its own adjoint, if its stages are taken in reverse."""
        rows, columns = self._places[:: -1 if transposed else 1]

        def multiply(entries: Tensor, v: Tensor) -> Tensor:
            return add_at(entries * take(v, columns), rows, self.n)

        stages = self._stages[:: -direction if transposed else direction]
        return runge_kutta([partial(multiply, part) for part in stages], v, direction * self._h)

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        return self._step(v, transposed, 1)

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        x = self._step(b, transposed, -1)
        if not self._is_refined:
            return x, False
        for _ in range(_MOST_REFINEMENTS):
            correction = self._step(b - self._multiply(x, transposed), transposed, -1)
            x = x + correction
            rounding = 16 * torch.finfo(b.dtype).eps * x.abs().amax(-1, True)
            is_unsettled = (correction.abs() > rounding).any(-1, True)
            if not is_unsettled.any():
                break
        return x.masked_fill(is_unsettled, torch.nan), False

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        sign, logarithm = torch.linalg.slogdet(self.to_dense())
        return sign, logarithm
