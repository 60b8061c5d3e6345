"""Where each sample of a solve stands: its point, its status, its counts and its history."""

import numpy as np
import torch
from torch import Tensor

from torch_mfn.solvers.noise import Noise
from torch_mfn.solvers.problem import Problem
from torch_mfn.solvers.solution import Solution, Status
from torch_mfn.solvers.vectors import norms, to_device, to_host

from .linearization import Linearization
from .mixing import BatchRecord

RUNNING = -1

_FIELDS = np.dtype(
    [
        *[(name, np.int64) for name in ("status", "steps", "evaluations")],
        *[(name, np.float64) for name in ("residual_norm", "step_length", "slope_error", "noise")],
        *[(name, np.int64) for name in ("singular_layer", "singular_row")],
    ]
)


class Progress:
    """The record from which a `Solution` is made. It lasts over every restart of a solve.

    The cost of a solve is its evaluations for a black box, and its steps for a model. The limit is
    on that cost, and the history has an entry for each unit of it.

    Attributes:
        x: `(samples, n)`: the present points.
        largest: The largest size that each unknown has had.
        state: The other fields of `Solution`, on the host, with a record for each sample.
        limit: The cost at which a sample stops.
        batches: For a black box, what it gave in batches, to check later that it kept rows apart.
    """

    def __init__(self, problem: Problem, start: Tensor, limit: int, noise: Noise) -> None:
        self.noise = noise
        self.x, self.largest = start.clone(memory_format=torch.contiguous_format), start.abs()
        self.black_box, self.limit = problem.function is not None, limit
        self.batches = BatchRecord(start) if self.black_box else None
        self.state: np.ndarray = np.zeros(len(start), _FIELDS)
        self.state[:] = Status.STEP_LIMIT, 0, 0, np.nan, 1, np.nan, np.nan, -1, -1
        self._history = np.full((len(start), 0 if self.black_box else 1), np.nan)
        # Entries of the history that are still on the device, with their samples and places.
        self._pending: list[tuple[np.ndarray, np.ndarray, Tensor]] = []

    @property
    def status(self) -> np.ndarray:
        return self.state["status"]

    @property
    def history(self) -> np.ndarray:
        """The norms of the residuals, with a row for each sample."""
        if self._pending:
            (samples, places, sizes), self._pending = zip(*self._pending, strict=True), []
            self._write(np.concatenate(samples), np.concatenate(places), to_host(torch.cat(sizes)))
        return self._history

    def exhausted(self, samples: np.ndarray) -> np.ndarray:
        """Return whether each of these samples has reached the limit on its cost."""
        return self.state["evaluations" if self.black_box else "steps"][samples] >= self.limit

    def may_evaluate(self, samples: np.ndarray) -> np.ndarray:
        """Return whether each of these samples can afford another evaluation."""
        return ~(self.exhausted(samples) & self.black_box)

    def evaluate(self, problem: Problem, samples: np.ndarray, x: Tensor) -> Tensor:
        """Return the residual of these samples, whose equations `problem` holds, and count it."""
        self.state["evaluations"][samples] += 1
        if not (self.batches and problem.function):
            residual = problem.residual(x)
        else:
            self.noise.observe(values := problem.function(x, problem.context))
            residual = values - problem.y
            self.batches.add(samples, x, residual)
            size = norms(residual)[0].nan_to_num(torch.inf, torch.inf)
            self._pending.append((samples, self.state["evaluations"][samples] - 1, size))
        return residual

    def linearize(
        self, problem: Problem, samples: np.ndarray, x: Tensor
    ) -> tuple[Tensor, Linearization]:
        """Return the residual and the factorised Jacobian of a model, and count one evaluation."""
        self.state["evaluations"][samples] += 1
        residual, jacobian = problem.linearize(x)
        return residual, Linearization.of(jacobian, x, problem.is_limited)

    def log(self, samples: np.ndarray, residual_norms: np.ndarray) -> None:
        """Write the history's entry for the cost that these samples have reached."""
        state = self.state
        places = state["evaluations"][samples] - 1 if self.black_box else state["steps"][samples]
        self._write(samples, places, residual_norms)
        # A method that has fetched the norms of its trial spares `history` a wait for the device.
        if self._pending and self._pending[-1][0] is samples:
            self._pending.pop()

    def _write(self, samples: np.ndarray, places: np.ndarray, residual_norms: np.ndarray) -> None:
        if (missing := places.max(initial=-1) + 1 - self._history.shape[1]) > 0:
            self._history = np.pad(self._history, ((0, 0), (0, missing)), constant_values=np.nan)
        self._history[samples, places] = residual_norms

    def move(self, samples: np.ndarray, x: Tensor, residual_norms: np.ndarray) -> None:
        """Make `x` the present point of these samples."""
        rows = slice(None) if len(samples) == len(self.x) else to_device(samples, x)
        self.x[rows], self.largest[rows] = x, self.largest[rows].fmax(x.abs())
        self.measure(samples, residual_norms)

    def measure(self, samples: np.ndarray, residual_norms: np.ndarray) -> None:
        """Note the residual at the present points."""
        self.state["residual_norm"][samples] = residual_norms
        if not self.black_box:
            self.log(samples, residual_norms)

    def converge(self, samples: np.ndarray, x: Tensor, residual_norms: np.ndarray) -> None:
        """Mark these samples as converged at `x`."""
        if len(samples):
            self.x[to_device(samples, x)] = x
            self.state["residual_norm"][samples] = residual_norms
            self.status[samples] = Status.CONVERGED

    def solution(self) -> Solution:
        """Return the solution so far, in which a running sample has the status STEP_LIMIT."""
        state = self.state.copy()
        state["status"][state["status"] == RUNNING] = Status.STEP_LIMIT
        for name in ("singular_layer", "singular_row"):
            state[name][state["status"] != Status.SINGULAR] = -1
        fields = {name: to_device(state[name].copy(), self.x) for name in _FIELDS.names or ()}
        return Solution(self.x, **fields, history=to_device(self.history, self.x))
