"""One target of a batch: its equations, its best point so far, and the evaluations it has had."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_mfn.newton.problem import Problem
from torch_mfn.newton.solution import Status
from torch_mfn.simulator.noise import Noise

from .sizes import field_sizes, norm, sizes_of
from .tasks import Request, Task

# The numbers in the points of one request, at most.
_NUMBERS = 2**21
# A step that would cross a bound leaves this fraction of the gap, as F is often singular there.
_GAP = 0.01
# Fewer unknowns than these are too few to be taken for a field.
_FIELD = 16
# The part of a field's size by which its tails are measured.
_TAIL = 1e-2
# An entry below this fraction of both its neighbours stands alone.
_ALONE = 1e-6
# The error of a long computation, in units of its dtype's epsilon.
_ROUNDING = 1e3


class Point(NamedTuple):
    """A point, and F - y there."""

    x: np.ndarray
    residual: np.ndarray


class OutOfEvaluations(Exception):
    """A sample has reached its limit."""


@dataclass(eq=False)
class Sample:
    """The equations F(x; context) = y, in real float64 on the host.

    Attributes:
        problem: The whole batch as tensors, and `row` its place there.
        given_context: Its row of the context as the user gave it, and `context` that on the host.
        atol: One absolute tolerance, or one for each equation.
        bounds: The lower and the upper ones, if there are any.
        until: The user's test, which replaces the default.
        limit: The evaluations that it may have.
        dtype: The real type in which F gets its points.
        noise: What is known of the errors in F, which all samples share.
        is_fixed_point: Whether F(x) is G(x) - x, and y is zero.
        scale: The size of each unknown, if the user has given it.
        typical: The size below which an unknown is as good as zero, where that is known.
        observe: It is shown each secant, and whether that is one of a Jacobian's probes.
        reference: Where y is zero, the norm that stands in for it.
        x: The present point, and `residual` and `size` F - y there and its norm.
        sizes: The size of each unknown at the start, or the scale.
        estimate: The solution after one more step, for which F has not been called.
        history: The norm of the residual at each evaluation. A probe repeats the last.
        spent: The evaluations, by what they were for.
        start: The name of the start, and `source` that of the last Jacobian.
    """

    problem: Problem
    row: int
    y: np.ndarray
    x0: np.ndarray
    has_x0: bool
    given_context: Tensor | None
    context: np.ndarray
    rtol: float
    atol: float | np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None
    until: Callable[[np.ndarray, np.ndarray], bool] | None
    limit: int
    dtype: type
    noise: Noise
    is_fixed_point: bool = False
    scale: np.ndarray | None = None
    typical: float | np.ndarray = 0.0
    earlier_sizes: tuple[Any, Any] = (0.0, 0.0)
    centre: Callable[[np.ndarray], np.ndarray | None] = lambda _: None
    observe: Callable[["Sample", Point, Point, bool], None] = lambda *_: None
    reference: float = 0.0
    size: float = math.inf
    best_size: float = math.inf
    status: Status = Status.STEP_LIMIT
    steps: int = 0
    step_length: float = 1.0
    singular_row: int = -1
    slope_error: float = math.nan
    noise_level: float = math.nan
    history: list[float] = field(default_factory=list)
    spent: Counter[str] = field(default_factory=Counter)
    start: str = ""
    source: str = ""
    training_seconds: float = 0.0

    def __post_init__(self) -> None:
        self.x = self.estimate = self.x0
        self.residual = self.sizes = self.largest = np.full(len(self.y), math.nan)
        self.origin = self.best = Point(self.x, self.residual)
        self.eps = float(np.finfo(self.dtype).eps)

    @property
    def left(self) -> int:
        """The evaluations that it may still have."""
        return self.limit - len(self.history)

    @property
    def point(self) -> Point:
        """The present point, with its residual."""
        return Point(self.x, self.residual)

    @property
    def target(self) -> np.ndarray:
        """What the user's function must give at the present point: y, or for a fixed point x."""
        return self.x if self.is_fixed_point else self.y

    @property
    def began_at_x0(self) -> bool:
        """Whether the present run set out from the user's start, and not from one of our own."""
        return np.array_equal(self.origin.x, self.inside(self.x0))

    @property
    def precision(self) -> float:
        """The relative error of F's values, to which finite differences are sized."""
        return max(self.eps, self.noise.relative)

    def set_context(self, p: float) -> None:
        """Make the context one number."""
        self.context = np.array([p])
        self.given_context = self.problem.y.new_tensor([p])

    def forget(self) -> None:
        """Forget the points that it has been to, but not what they cost."""
        self.limit += len(self.history)
        self.size = self.best_size = math.inf
        self.steps = 0

    def charge(self, count: int, purpose: str) -> None:
        """Count evaluations that do not move it."""
        self.history += [self.size] * count
        self.spent[purpose] += count

    def try_point(self, x: np.ndarray) -> Task[np.ndarray]:
        """Return the residual at a point that it may move to."""
        if self.left < 1:
            raise OutOfEvaluations
        residual = (yield Request(None, self.row, x[None]))[0] - self.y
        self.history.append(norm(residual))
        self.spent["steps"] += 1
        self.observe(self, self.point, Point(x, residual), False)
        return residual

    def probe(
        self,
        points: Iterable[np.ndarray],
        purpose: str,
        count: int | None = None,
        start: Point | None = None,
        is_jacobian: bool = False,
    ) -> Task[np.ndarray]:
        """Return the residuals at some points. If their `count` is given, they are taken lazily.

        Each is observed as a secant from `start`, if that is given.
        """
        if count is None:
            points = list(points)
            count = len(points)
        found = np.empty((count, len(self.y)))
        chunk = 1 + _NUMBERS // len(self.y)
        remaining = iter(points)
        for first in range(0, count, chunk):
            if self.left < count - first:
                raise OutOfEvaluations
            some = self.inside(np.array([*islice(remaining, chunk)]))
            residuals = (yield Request(None, self.row, some)) - self.y
            found[first : first + chunk] = residuals
            self.charge(len(some), purpose)
            if start is not None:
                for end in map(Point, some, residuals):
                    self.observe(self, start, end, is_jacobian)
        return found

    def move(self, x: np.ndarray, residual: np.ndarray) -> None:
        """Make this the present point."""
        was_zero = not self.x.any()
        self.x = self.estimate = x
        self.residual = residual
        self.size = norm(residual)
        self.largest = np.maximum(self.largest, abs(x))
        if self.is_fixed_point:
            self.reference = norm(np.maximum(abs(x), self.typical)) or self.size
        if was_zero and self.best_size < math.inf:
            self.measure_sizes()
        if self.size < self.best_size:
            self.best = Point(x, residual)
            self.best_size = self.size

    def return_to_best(self) -> None:
        if self.best_size < self.size:
            self.move(*self.best)

    def measure_sizes(self) -> None:
        """Take the sizes of the unknowns from the present point, unless they were given."""
        sizes = sizes_of(self.x) if self.scale is None else self.scale
        if self.bounds:
            width = self.bounds[1] - self.bounds[0]
            sizes = np.where(width > 0, np.minimum(sizes, width), sizes)
        self.sizes = np.maximum(sizes, self.earlier_sizes[0])
        self.largest = np.maximum(sizes, self.earlier_sizes[1])
        if self.x.any():
            self.earlier_sizes = self.sizes, self.largest
        elif np.any(self.earlier_sizes[0]):
            self.sizes, self.largest = self.earlier_sizes

    def faint_unknowns(self) -> np.ndarray:
        """Return which unknowns of a fixed point are no larger than rounding errors at the start.

        A symmetry leaves such unknowns, as all are outputs of one computation.
        """
        x, residual = self.origin
        sizes = abs(x) + abs(residual)
        is_faint = (sizes > 0) & (sizes <= _ROUNDING * self.eps * sizes.max())
        return is_faint & (self.is_fixed_point and self.scale is None)

    def rounding_errors(self) -> np.ndarray | float:
        """Return the error allowed in each unknown that is only rounding error, and else zero.

        That is far above its size at the start, since the steps amplify it.
        """
        if not self.noise.faint_outputs_are_rounding:
            return 0.0
        return self.faint_unknowns() * self.eps ** (2 / 3) * abs(self.x).max()

    def tail_sizes(self) -> np.ndarray | float:
        """Return the least size by which to measure each unknown where a field fades out.

        It is zero unless both the start and the present point look like fields. An entry far below
        both its neighbours is in no tail, and may have a unit of its own.
        """
        if len(self.x) < _FIELD:
            return 0.0
        fields = field_sizes(self.x)
        relative = np.concatenate([[math.inf], abs(self.x) / fields, [math.inf]])
        is_alone = relative[1:-1] < _ALONE * np.minimum(relative[:-2], relative[2:])
        return _TAIL * np.minimum(self.sizes, fields) * ~(is_alone & (self.x != 0))

    def inside(self, x: np.ndarray) -> np.ndarray:
        """Return the nearest point within the bounds that F's dtype can hold."""
        if self.bounds:
            x = x.clip(*self.bounds)
        return x if self.dtype is np.float64 else x.astype(self.dtype).astype(np.float64)

    def inwards(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return a short step from x as it will be rounded, reversed where it would leave."""
        if self.bounds:
            step = np.where((x + step).clip(*self.bounds) == x + step, step, -step)
        return self.inside(x + step) - x

    def advance(self, step: np.ndarray) -> np.ndarray:
        """Return x plus the step, where an unknown that would cross a bound stops short of it."""
        trial = self.x + step
        if self.bounds:
            nearest = trial.clip(*self.bounds)
            trial = np.where(nearest == trial, trial, nearest + _GAP * (self.x - nearest))
        return self.inside(trial)

    def is_on_a_bound(self) -> bool:
        """Return whether some unknown is within a trace of its size from a bound."""
        if not self.bounds:
            return False
        low, high = self.bounds
        gap = np.minimum(self.x - low, high - self.x)
        return bool(((gap <= self.eps**0.25 * self.sizes) & (low < high)).any())
