"""Ask and tell: a solve that stops at each call of F, and lets its user make that call."""

import contextvars
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torch_mfn.modes import host_by_default, untracked
from torch_mfn.newton.solution import Solution
from torch_mfn.newton.vectors import as_real_array, from_real_array
from torch_mfn.precision import full_precision
from torch_mfn.simulator.black_box import checked_value

from .tasks import Call, Calls

if TYPE_CHECKING:
    from .calls import Residual


@contextmanager
def solving(like: Tensor) -> Iterator[None]:
    """Set torch's modes as the solver's own work on such tensors needs them."""
    with untracked(), full_precision(like), host_by_default():
        yield


class Run:
    """One solve from `Solver.begin`. Call `ask` and `tell` in turn until it is `done`."""

    def __init__(
        self, calls: Calls[Callable[[], Solution]], residual: "Residual", check: bool
    ) -> None:
        self._calls = calls
        self._residual = residual
        self._check = check
        self._call: Call | None = None
        self._asked_at: float | None = None
        self._finish: Callable[[], Solution] | None = None
        # What the solve sets for itself must not reach the user's code between two of its steps.
        self._variables = contextvars.copy_context()
        self._close = weakref.finalize(self, self._variables.run, calls.close)
        self._resume(None)

    @property
    def done(self) -> bool:
        """Whether the run needs no more values."""
        return self._call is None

    @property
    def solution(self) -> Solution:
        """What `solve` would have returned, or raised."""
        if not self.done:
            raise RuntimeError("This run is not done yet. Call ask and tell until it is.")
        if self._finish is None:
            raise RuntimeError("This run was closed, or ended by an error. Begin another.")
        return self._finish()._checked(self._check)

    def ask(self) -> tuple[Any, ...]:
        """Return the residual's arguments: a batch of points, and their context if there is one.

        It gives the same again until `tell` has taken their values.
        """
        call = self._open_call()
        if self._asked_at is None:
            self._asked_at = time.perf_counter()
        tensors = [self._points(call)] + ([] if call.context is None else [call.context])
        copies = [tensor.detach().clone() for tensor in tensors]
        return tuple(copy.numpy() if self._residual.is_numpy else copy for copy in copies)

    def tell(self, values: Any) -> None:
        """Take the residual's result for those arguments. NaN says that an evaluation failed."""
        call = self._open_call()
        if self._asked_at is None:
            raise RuntimeError("tell came before ask, so these values are for no known points.")
        checked = as_real_array(checked_value(values, self._points(call)))
        self._residual.journal.seconds += time.perf_counter() - self._asked_at
        self._resume(checked)

    def close(self) -> None:
        """Give the run up. The solver keeps what it has learned, and can begin another."""
        self._call = None
        self._close()

    def _open_call(self) -> Call:
        if self._call is None:
            raise RuntimeError("This run is done. Read its solution, or begin another.")
        return self._call

    def _points(self, call: Call) -> Tensor:
        return from_real_array(call.x, self._residual.like).unflatten(1, self._residual.shape)

    def _resume(self, values: np.ndarray | None) -> None:
        def step() -> Call:
            with solving(self._residual.like):
                return self._calls.send(values)  # type: ignore[arg-type]

        self._call = None
        self._asked_at = None
        try:
            self._call = self._variables.run(step)
        except StopIteration as stop:
            self._finish = stop.value
