"""`Solver`: choosing, for each target, where to start and by which method to go on."""

import os
from collections.abc import Callable
from typing import Any

from torch_mfn.bars import progress_bar
from torch_mfn.checks import as_count, check_allowance, check_state
from torch_mfn.domain import Graph, Grid
from torch_mfn.layers import Chain, Layer, base
from torch_mfn.layers.field_chain import FieldChain
from torch_mfn.modes import eager, host_by_default, untracked
from torch_mfn.precision import full_precision
from torch_mfn.solvers.arrays import OnArrays, as_tensors, is_numpy
from torch_mfn.solvers.black_box import check_residual
from torch_mfn.solvers.corrections import attach
from torch_mfn.solvers.iteration.criteria import Tolerances
from torch_mfn.solvers.problem import as_problem, check_tolerance
from torch_mfn.solvers.solution import Solution

from .journal import Journal

# The points of the curve of the total cost, and the time until a bar is shown.
_MOST_TOTALS, _QUIET_SECONDS = 2048, 3


class Solver:
    """Solves `residual(x) = y` for one target after another, and gets cheaper as it goes.

    It needs no training set. It starts as Anderson acceleration, measures a Jacobian once that
    would have paid for itself, and trains a surrogate on its own solutions if F is slow enough to
    repay the time. It uses the surrogate only while that takes fewer evaluations. Every answer
    passes the test of `root` on evaluations of its own, so a residual that changes or is noisy
    costs evaluations, and never gives a false answer.

    Args:
        residual: As for `root`. It gets NumPy arrays if the first target or start is one.
        surrogate: A model to begin with, such as one from `fit` or an earlier solver.
        domain: The `Grid` or the `Graph` of the unknowns. Samples then have its shape.
        bounds: `(low, high)`, outside of which the residual is never called, as for `root`.
        seconds: A limit on all its training. By default it trains no longer than the residual has
            run. With 0 it never trains.
        steps: A limit on all its optimiser steps. Alone, it makes a run repeatable.
        seed: Seeds the probes and the first weights.
        checkpoint: A folder that keeps each evaluation and each model. If the same program is run
            again, it goes on from where a killed one stopped.
        progress: Whether to show a bar, once the solves have taken some seconds.

    Example:
        >>> import numpy as np
        >>> solver = Solver(lambda x: x + np.sinh(x))
        >>> [solver.solve(np.array([y])).x.round(4) for y in (1.0, 2.0)]
        [array([0.4901]), array([0.93])]
    """

    def __init__(
        self,
        residual: Callable[..., Any],
        surrogate: Layer | None = None,
        *,
        domain: Grid | Graph | None = None,
        bounds: tuple[Any, Any] | None = None,
        seconds: float | None = None,
        steps: int | None = None,
        seed: int = 0,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool = True,
    ) -> None:
        check_residual(residual)
        if surrogate is not None:
            base.check_layer_type("surrogate", surrogate)
        if not isinstance(domain, Grid | Graph | None):
            raise TypeError(
                f"domain is {domain!r}, but must be a torch_mfn.Grid or a torch_mfn.Graph."
            )
        check_allowance(seconds or None, steps or None)
        self._residual, self._given, self._domain, self._bounds = (
            residual,
            surrogate,
            domain,
            bounds,
        )
        self._allowance, self._journal = (seconds, steps, seed), Journal(checkpoint)
        # This tells the shape of a sample. Nothing else is known before the first target.
        is_shaped = isinstance(surrogate, FieldChain) or domain is None
        self._template = (surrogate or Chain()) if is_shaped else FieldChain(domain=domain)  # type: ignore[arg-type]
        self._strategy: Any = None
        # Counts of targets, and the evaluations until then. They are thinned to stay few.
        self._totals = [(0, 0)]
        layout = "solve {n} targets{postfix} [{elapsed}]"
        self._bar = progress_bar(layout, True, delay=_QUIET_SECONDS) if progress else None

    @property
    def evaluations(self) -> int:
        """Every evaluation of the residual so far, with probes and those of a killed run."""
        return self._strategy.evaluator.count if self._strategy else 0

    @property
    def surrogate(self) -> Layer | None:
        """The present model, which `save` takes: a trained one, a frozen Jacobian, or None."""
        model = self._strategy and self._strategy.best_model()
        if model is None or (domain := self._strategy.domain) is None:
            return model or self._given
        shaped = FieldChain(*model._layers, domain=domain)
        shaped.report = model.report
        return shaped

    @eager
    def solve(
        self,
        y: Any,
        x0: Any = None,
        *,
        context: Any = None,
        rtol: float | None = None,
        atol: Any = None,
        max_evaluations: int | None = None,
        check: bool = True,
    ) -> Solution:
        """Solve for one target or a batch of them, and learn from that.

        Args:
            y: The targets, `(..., n)` or in the shape of the domain. A number will do if `x0` is
                given. Where y is zero, the residual at the first starts stands in for `|y|`.
            x0: The starts, which are zero by default. They are a hint, as the solver takes an
                interpolation of its earlier solutions instead while that has been closer.
            context: Known parameters, `(..., p)`, which the residual gets as a second argument.
            rtol: By default 1e-8 in float64 and 1e-5 in float32.
            atol: For the residual. It is 0 by default, and may broadcast against `y`.
            max_evaluations: The limit for each sample, with any probes that are made on its way.
                By default it is 600 + n.
            check: Whether a failed sample raises `ConvergenceError`.

        Returns:
            A `Solution`, of NumPy arrays if `y` is one. Its `evaluations` include the probes.
        """
        # These stand on SciPy's sparse matrices, which take long to import.
        from .strategy import Strategy
        from .waves import assemble

        check_tolerance("rtol", rtol)
        numpy, (y, x0, context) = is_numpy(y, x0), as_tensors(y, x0, context)
        check_state("y", y)
        problem, hints, shapes = as_problem(
            self._template, y, x0, context, "x0", atol, self._bounds
        )
        limit = 600 + problem.y.shape[1] if max_evaluations is None else max_evaluations
        limit = as_count("max_evaluations", limit, 1)
        if self._strategy is None:
            residual = OnArrays.wrap(self._residual) if numpy else self._residual
            domain = self._domain
            if isinstance(self._template, FieldChain):
                domain = self._template._domain_of(shapes.sample)
            given = problem.model if self._template is self._given else self._given
            self._strategy = Strategy(
                residual, given, domain, problem, shapes.sample, self._journal, *self._allowance
            )
        tolerances = Tolerances.for_black_box(y.dtype, rtol, self._strategy.evaluator.noise)
        samples = self._strategy.prepare(problem, tolerances, limit)

        def solution() -> Solution:
            return assemble(samples, problem.y, shapes, numpy)

        try:
            with untracked(), full_precision(y), host_by_default():
                for done in self._strategy.solve(samples, hints, problem):
                    self._count(done)
        except BaseException as error:
            attach(error, solution())
            raise
        return solution()._checked(check)

    def _count(self, solved: int) -> None:
        if len(self._totals) > _MOST_TOTALS:
            del self._totals[1::2]
        self._totals.append((self._strategy.solves, self.evaluations))
        if self._bar is not None:
            self._bar.set_postfix_str(f"{self.evaluations} evaluations", refresh=False)
            self._bar.update(solved)
