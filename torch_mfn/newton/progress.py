"""Where each sample of a solve stands: its point, its status, its counts and its history."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_mfn.kernels import Iterates

from .linearization import Linearization
from .problem import Problem
from .solution import Solution, Status
from .vectors import to_device

RUNNING = -1

_COUNTS = ("status", "steps", "evaluations", "singular_layer", "singular_row")
_SIZES = ("residual_norm", "step_length", "slope_error", "noise")
_FIELDS = np.dtype(
    [*[(name, np.int64) for name in _COUNTS], *[(name, np.float64) for name in _SIZES]]
)


class Progress:
    """The record from which a `Solution` is made. It lasts over every restart of a solve.

    Attributes:
        x: `(samples, n)`: the present points.
        largest: The largest size that each unknown has had.
        state: The other fields of `Solution`, on the host, with a record for each sample.
        limit: The steps after which a sample stops.
        history: The norms of the residuals, with a row for each sample and an entry for each step.
    """

    def __init__(self, start: Tensor, limit: int, iterates: Iterates | None = None) -> None:
        """With `iterates`, it goes on from where a back end's own loop has left the samples."""
        self._start = start
        self.limit = limit
        self.state: np.ndarray = np.empty(len(start), _FIELDS)
        self.state[:] = Status.STEP_LIMIT, 0, 0, -1, -1, np.nan, 1, np.nan, np.nan
        if iterates is None:
            self.x = start.clone(memory_format=torch.contiguous_format)
            self.history = np.full((len(start), 1), np.nan)
            return
        self.x, records, history = iterates
        for name in ("steps", "evaluations", "residual_norm", "step_length"):
            self.state[name] = records[name]
        self.status[records["converged"] > 0] = Status.CONVERGED
        steps = self.state["steps"]
        history[0, np.isnan(records["residual_norm"])] = np.nan
        history = history[: steps.max() + 1].T
        self.history = np.where(np.arange(history.shape[1]) <= steps[:, None], history, np.nan)

    @cached_property
    def largest(self) -> Tensor:
        return self._start.abs()

    @property
    def status(self) -> np.ndarray:
        return self.state["status"]

    def exhausted(self, samples: np.ndarray) -> np.ndarray:
        """Return whether each of these samples has reached the limit on its steps."""
        return self.state["steps"][samples] >= self.limit

    def evaluate(self, problem: Problem, samples: np.ndarray, x: Tensor) -> Tensor:
        """Return the residual of these samples, whose equations `problem` holds, and count it."""
        self.state["evaluations"][samples] += 1
        return problem.residual(x)

    def linearize(
        self, problem: Problem, samples: np.ndarray, x: Tensor
    ) -> tuple[Tensor, Linearization]:
        """Return the residual and the factorised Jacobian of a model, and count one evaluation."""
        self.state["evaluations"][samples] += 1
        residual, jacobian = problem.linearize(x)
        return residual, Linearization.of(jacobian, x, problem.is_limited)

    def move(self, samples: np.ndarray, x: Tensor, residual_norms: np.ndarray) -> None:
        """Make `x` the present point of these samples."""
        rows = slice(None) if len(samples) == len(self.x) else to_device(samples, x)
        self.x[rows] = x
        self.largest[rows] = self.largest[rows].fmax(x.abs())
        self.measure(samples, residual_norms)

    def measure(self, samples: np.ndarray, residual_norms: np.ndarray) -> None:
        """Note the residual at the present points."""
        self.state["residual_norm"][samples] = residual_norms
        places = self.state["steps"][samples]
        missing = places.max(initial=-1) + 1 - self.history.shape[1]
        if missing > 0:
            self.history = np.pad(self.history, ((0, 0), (0, missing)), constant_values=np.nan)
        self.history[samples, places] = residual_norms

    def converge(self, samples: np.ndarray, x: Tensor, residual_norms: np.ndarray) -> None:
        """Mark these samples as converged at `x`."""
        if len(samples):
            self.x[to_device(samples, x)] = x
            self.state["residual_norm"][samples] = residual_norms
            self.status[samples] = Status.CONVERGED

    def solution(self) -> Solution:
        """Return the solution, once no sample is running."""
        counts = np.array([self.state[name] for name in _COUNTS])
        counts[3:, counts[0] != Status.SINGULAR] = -1
        sizes = np.array([self.state[name] for name in _SIZES])
        columns = *to_device(counts, self.x).unbind(), *to_device(sizes, self.x).unbind()
        fields = dict(zip(_COUNTS + _SIZES, columns, strict=True))
        return Solution(self.x, **fields, history=to_device(self.history, self.x))
