"""`Solver`: the public face of the method, which checks the arguments and keeps what is learned."""

import os
import warnings
import weakref
from collections.abc import Callable
from functools import partial
from numbers import Number
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from torch_mfn.bars import progress_bar
from torch_mfn.checks import REAL, REAL_OR_COMPLEX, as_count, check_allowance, check_state
from torch_mfn.distributed import ProcessGroup
from torch_mfn.domain import Graph, Grid, check_domain
from torch_mfn.layers import Chain, Layer, base
from torch_mfn.layers.field_chain import FieldChain
from torch_mfn.modes import eager, is_tracked
from torch_mfn.newton.problem import Problem, as_problem, check_tolerance, solve_distributed
from torch_mfn.newton.solution import Branch, Shapes, Solution
from torch_mfn.simulator.black_box import check_residual

from .journal import Journal
from .log import Record
from .run import Run, solving
from .tasks import Calls

if TYPE_CHECKING:
    from .sample import Sample
    from .strategy import Strategy

# The points that are kept of the curve of the total cost.
_MOST_TOTALS = 2048
# The time until a bar is shown, so that a short run prints nothing.
_QUIET_SECONDS = 3


class Options(NamedTuple):
    """What one call asks for.

    Attributes:
        at_once: Whether the whole batch is one wave, as there is nothing to learn between two.
    """

    rtol: float | None
    atol: Any
    until: Callable[[Any, Any], Any] | None
    warm_start: bool
    limit: int | None
    differentiable: bool
    at_once: bool = False


class _Batch(NamedTuple):
    """The equations of one call, checked and flattened."""

    problem: Problem
    starts: Tensor | None
    shapes: Shapes
    is_numpy: bool


class Solver:
    """Solves `residual(x) = y` for one target after another, and gets cheaper as it goes.

    It needs no training set. It is Anderson acceleration under a Jacobian, which it measures again
    only when that pays, from starts that it predicts. If F is slow enough to repay the time, it
    also trains a surrogate on its own evaluations. Tell it what you know of F, and it spends no
    evaluations on finding that out.

    Args:
        residual: As for `root`. It gets NumPy arrays unless the first target or start is a tensor.
            It is None if you make the calls yourself, through `begin`.
        surrogate: A model to begin with, such as one from `fit` or an earlier solver.
        sparsity: An `(n, n)` sparse or dense matrix, whose nonzero or stored entries are where the
            Jacobian may be nonzero. It is checked, and widened with a warning if it is wrong.
        jacobian: `jacobian(x)` or `jacobian(x, context)` for one sample, which returns a sparse or
            a dense matrix. It may be rough.
        linear_solver: Takes a SciPy CSC matrix, and returns an object with `solve(b)` for one
            vector, as `splu` does. It may be inexact.
        scale: The typical size of each unknown, as a number or an array. An unknown far below its
            scale is held to the absolute accuracy of one at its scale.
        fixed_point: With True the residual is a map G, and the solver finds x = G(x), to a
            tolerance relative to x. The surrogate, `sparsity` and `jacobian` are then those of G.
        domain: The `Grid` or the `Graph` of the unknowns. Samples then have its shape.
        bounds: `(low, high)`, outside of which the residual is never called, as for `root`.
        seconds: The time that is set aside for all its training. By default it trains only where
            that costs less time than the calls that it spares. With 0 it never trains.
        steps: A limit on all its steps of training. Alone, it makes a run repeatable.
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
        residual: Callable[..., Any] | None,
        surrogate: Layer | None = None,
        *,
        sparsity: Any = None,
        jacobian: Callable[..., Any] | None = None,
        linear_solver: Callable[[Any], Any] | None = None,
        scale: Any = None,
        fixed_point: bool = False,
        domain: Grid | Graph | None = None,
        bounds: tuple[Any, Any] | None = None,
        seconds: float | None = None,
        steps: int | None = None,
        seed: int = 0,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool = True,
    ) -> None:
        if residual is not None:
            check_residual(residual)
        if surrogate is not None:
            base.check_layer_type("surrogate", surrogate)
        _check_function("jacobian", jacobian, "of x. For a constant matrix, pass lambda x: matrix")
        _check_function("linear_solver", linear_solver, "of a matrix, such as SciPy's splu")
        check_domain(domain)
        check_allowance(seconds or None, steps or None)
        self._residual = residual
        self._given = surrogate
        self._knowledge = sparsity, jacobian, linear_solver
        self._scale = scale
        self._is_fixed_point = fixed_point
        self._domain = domain
        self._bounds = bounds
        self._allowance = seconds, steps, seed
        self._journal = Journal(checkpoint)
        self._progress = progress
        self._bar: Any = None
        # This tells the shape of a sample. Nothing else is known before the first target.
        self._template = Chain() if surrogate is None else surrogate
        if domain is not None and not isinstance(surrogate, FieldChain):
            self._template = FieldChain(domain=domain)
        self._strategy: Strategy | None = None
        self._kind = ""
        self._run: weakref.ref[Run] | None = None
        # Counts of targets, and the evaluations until then. They are thinned to stay few.
        self._totals = [(0, 0)]

    def __getstate__(self) -> dict[str, Any]:
        self._check_no_open_run()
        return vars(self) | {"_bar": None, "_run": None}

    @property
    def evaluations(self) -> int:
        """Every evaluation of the residual so far, with probes and those of a killed run."""
        return self._strategy.residual.count if self._strategy else 0

    @property
    def log(self) -> list[Record]:
        """A record of each of the last 1,000 solves, oldest first.

        Each has `status`, `evaluations`, `spent` with those by their purpose, the kind of `start`,
        the source of the `jacobian`, and `training_seconds`.
        """
        return list(self._strategy.log) if self._strategy else []

    @property
    def surrogate(self) -> Layer | None:
        """The present model, which `save` takes: a trained one, a frozen Jacobian, or None."""
        model = self._strategy.best_model() if self._strategy else None
        if model is None:
            return self._given
        if self._strategy is None or self._strategy.domain is None:
            return model
        shaped = FieldChain(*model._flattened(), domain=self._strategy.domain)
        shaped.report = model.report
        return shaped

    @eager
    def solve(
        self,
        y: Any = None,
        x0: Any = None,
        *,
        context: Any = None,
        rtol: float | None = None,
        atol: Any = None,
        until: Callable[[Any, Any], Any] | None = None,
        warm_start: bool = True,
        max_evaluations: int | None = None,
        differentiable: bool = False,
        check: bool = True,
    ) -> Solution:
        """Solve for one target or a batch of them, and learn from that.

        Args:
            y: The targets, `(..., n)` or in the shape of the domain. A number will do if `x0` is
                given. Where y is zero, the residual at the start stands in for `|y|`, or that at
                the solver's first start if it was larger. A fixed point has no target.
            x0: The starts, which are zero by default. One that repeats the last start or the last
                answer is only a hint, and gives way to a prediction from the earlier solutions.
            context: Known parameters, `(..., p)` or a number, which the residual gets as a second
                argument.
            rtol: By default 1e-8 in float64 and 1e-5 in float32.
            atol: For the residual. It is 0 by default, and may broadcast against `y`.
            until: `until(x, r)` for one sample, where r is F(x) - y. It says whether x is a
                solution, in place of the default test, and costs no evaluation.
            warm_start: With False, the solve starts from `x0` and nowhere else. It still uses the
                Jacobian, the secants and the surrogate that the solver has.
            max_evaluations: The limit for each sample, with any probes that are made on its way.
                By default it is 600 + n.
            differentiable: With True, x has first derivatives with respect to y and the context.
                They come from a Jacobian that is measured at x, whose evaluations count.
            check: Whether a failed sample raises `ConvergenceError`.

        Returns:
            A `Solution`, of tensors if `y` is one and otherwise of NumPy arrays. Its `evaluations`
            include the probes.
        """
        options = Options(rtol, atol, until, warm_start, max_evaluations, differentiable)
        return self._solve(y, x0, context, options)._checked(check)

    @eager
    def begin(
        self,
        y: Any = None,
        x0: Any = None,
        *,
        context: Any = None,
        rtol: float | None = None,
        atol: Any = None,
        until: Callable[[Any, Any], Any] | None = None,
        warm_start: bool = True,
        max_evaluations: int | None = None,
        differentiable: bool = False,
        check: bool = True,
    ) -> Run:
        """Begin a solve in which you make each call of the residual. It takes what `solve` does.

        Example:
            >>> run = Solver(None).begin([2.0], [0.0])
            >>> while not run.done:
            ...     (x,) = run.ask()
            ...     run.tell(x + x**3)
            >>> run.solution.x.round(6)
            array([1.])
        """
        options = Options(rtol, atol, until, warm_start, max_evaluations, differentiable)
        batch = self._batch(y, x0, context, options)
        calls = self._calls(batch, options)
        run = Run(calls, self._strategy_for(batch).residual, check)
        self._run = weakref.ref(run)
        return run

    @eager
    def follow(
        self,
        x0: Any,
        start: float,
        stop: float,
        *,
        y: Any = 0,
        rtol: float | None = None,
        atol: Any = None,
        until: Callable[[Any, Any], Any] | None = None,
        max_evaluations: int | None = None,
    ) -> Branch:
        """Follow the solutions of F(x, p) = y round any folds, until p leaves an interval.

        This is the pseudo-arclength continuation of Keller (1977). The residual gets p as a context
        of one number.

        Args:
            x0: A start for the one solution at p = `start`.
            start: The end of the interval at which the branch begins.
            stop: Its other end.
            y: The one target.
            rtol: As for `solve`, and so are `atol` and `until`.
            max_evaluations: The limit for the whole branch. By default it is 20 (600 + n).

        Example:
            >>> branch = Solver(lambda x, p: x**3 - 3 * x - p).follow([-2.0], -3, 3)
            >>> branch.folds.round(6)
            array([ 2., -2.])
        """
        from .arclength import Path, check_interval

        start, stop = check_interval(start, stop)
        options = Options(rtol, atol, until, False, max_evaluations, False)
        batch = self._batch(y, x0, start, options)
        strategy = self._ready_to_call(batch)
        if batch.shapes.batch or batch.problem.y.is_complex():
            raise ValueError(
                "follow takes one start of real numbers. Call it for each sample of a batch, and "
                "make the two parts of a complex number unknowns of their own."
            )
        (sample,) = self._samples(batch, options)
        path = Path(strategy, sample, start, stop, max_evaluations or 20 * sample.limit)
        with solving(batch.problem.y):
            try:
                strategy.residual.drive(strategy.solve([sample], False, False, self._count))
                path.follow()
            except BaseException as error:
                error.solution = path.branch()  # type: ignore[attr-defined]
                raise
        return path.branch()

    def _solve(
        self, y: Any, x0: Any, context: Any, options: Options, distributed: bool = False
    ) -> Solution:
        batch = self._batch(y, x0, context, options)
        residual = self._ready_to_call(batch).residual

        def solve(batch: _Batch) -> Solution:
            calls = self._calls(batch, options)
            with solving(batch.problem.y):
                finish = residual.drive(calls)
            return finish()

        def solve_shard(problem: Problem, starts: Tensor | None) -> Solution:
            shapes = Shapes(problem.y.shape[:1], problem.y.shape[1:])
            return solve(_Batch(problem, starts, shapes, False))

        if not distributed:
            return solve(batch)
        with solving(batch.problem.y):
            whole = solve_distributed(solve_shard, *batch[:2], ProcessGroup.of(True))
        whole = whole._reshaped(batch.shapes)
        return whole._as_numpy() if batch.is_numpy else whole

    def _batch(self, y: Any, x0: Any, context: Any, options: Options) -> _Batch:
        """Check the arguments of one call."""
        # This stands on SciPy's sparse matrices, which take long to import.
        from . import conversion

        self._check_no_open_run()
        check_tolerance("rtol", options.rtol)
        _check_function("until", options.until, "of x and the residual")
        if self._is_fixed_point:
            if x0 is None or not (y is None or (isinstance(y, Number) and y == 0)):
                raise TypeError("A fixed point has a start and no target. Call solve(x0=start).")
            y = 0
        elif y is None:
            raise TypeError("Give the target y. For x = G(x), use Solver(G, fixed_point=True).")
        y, x0, context, is_numpy = conversion.as_tensors(y, x0, context)
        may_be_complex = self._allowance[0] == 0 and not options.differentiable
        check_state("y", y, REAL_OR_COMPLEX if may_be_complex else REAL)
        found = as_problem(self._template, y, x0, context, "x0", options.atol, self._bounds)
        if options.differentiable and is_numpy:
            raise TypeError("differentiable=True needs tensors. Give y, or else x0, as one.")
        for name, given in {"y": y, "The context": context}.items():
            is_lost = given is not None and given.requires_grad and is_tracked(given)
            if is_lost and not options.differentiable:
                warnings.warn(
                    f"{name} requires a gradient, but none will flow through x. Pass "
                    "differentiable=True, or detach it.",
                    stacklevel=5,
                )
        return _Batch(*found, is_numpy)

    def _samples(self, batch: _Batch, options: Options) -> "list[Sample]":
        from .conversion import as_samples

        limit = 600 + batch.problem.y.shape[1] if options.limit is None else options.limit
        limit = as_count("max_evaluations", limit, 1)
        residual = self._strategy_for(batch).residual
        return as_samples(*batch[:2], residual, options.rtol, options.until, limit, self._scale)

    def _calls(self, batch: _Batch, options: Options) -> Calls[Callable[[], Solution]]:
        """Return the work of one call. Its result makes the solution, under the user's modes."""
        from . import sensitivities
        from .conversion import assemble

        problem = batch.problem
        strategy = self._strategy_for(batch)
        samples = self._samples(batch, options)
        solution = partial(assemble, samples, problem.y, batch.shapes, batch.is_numpy)
        wanted = sensitivities.wanted(problem) if options.differentiable else None

        def calls() -> Calls[Callable[[], Solution]]:
            try:
                yield from strategy.solve(samples, options.warm_start, options.at_once, self._count)
                if wanted is None:
                    return solution
                slopes = yield from sensitivities.measure(strategy, samples, wanted)
            except BaseException as error:
                # Evaluations are costly, so whatever stops the run carries away what was found.
                error.solution = solution()  # type: ignore[attr-defined]
                raise
            return lambda: slopes.attached(solution(), problem)

        return calls()

    def _check_no_open_run(self) -> None:
        run = self._run and self._run()
        if run and not run.done:
            raise RuntimeError(
                "This Solver has an open run, and takes one at a time. Go on with its ask and tell "
                "until it is done, or give it up with run.close()."
            )

    def _ready_to_call(self, batch: _Batch) -> "Strategy":
        if self._residual is None:
            raise TypeError(
                "This Solver has no residual to call. Give it one, or use begin, ask and tell."
            )
        return self._strategy_for(batch)

    def _strategy_for(self, batch: _Batch) -> "Strategy":
        """Return the solver's state, which its first target creates."""
        from . import conversion
        from .calls import Residual
        from .learner import Learner
        from .sources import Sources
        from .strategy import Strategy

        problem, _, shapes, is_numpy = batch
        y = problem.y
        p = 0 if problem.context is None else problem.context.shape[1]
        kind = f"n = {y.shape[1]}, a context of {p} numbers and {y.dtype} on {y.device}"
        if self._strategy is not None:
            if kind != self._kind:
                raise ValueError(
                    f"This Solver has learned a problem with {self._kind}, but now got {kind}. "
                    "Make a new Solver for it."
                )
            return self._strategy

        domain = self._domain
        if isinstance(self._template, FieldChain):
            domain = self._template._domain_of(shapes.sample)
        like = y.new_empty(0, y.shape[1])
        residual = Residual(
            self._residual, self._journal, shapes.sample, like, is_numpy, self._is_fixed_point
        )
        sparsity, jacobian, linear_solver = self._knowledge
        new_sources = partial(
            Sources,
            y.shape[1] * (1 + y.is_complex()),
            None if sparsity is None else conversion.as_pattern(sparsity, residual),
            jacobian and partial(conversion.call_jacobian, jacobian, residual),
            linear_solver,
            None if y.is_complex() else domain,
            self._allowance[2],
        )
        given = problem.model if self._template is self._given else self._given
        new_learner = partial(Learner, y.shape[1], *self._allowance, residual)
        self._kind = kind
        self._strategy = Strategy(residual, new_sources, new_learner, given, domain, p)
        return self._strategy

    def _count(self, solved: int) -> None:
        assert self._strategy is not None
        if len(self._totals) > _MOST_TOTALS:
            del self._totals[1::2]
        self._totals.append((self._strategy.solves, self.evaluations))
        if self._progress:
            if self._bar is None:
                layout = "solve {n} targets{postfix} [{elapsed}]"
                self._bar = progress_bar(layout, True, delay=_QUIET_SECONDS)
            self._bar.set_postfix_str(f"{self.evaluations} evaluations", refresh=False)
            self._bar.update(solved)


def _check_function(name: str, value: object, arguments: str) -> None:
    if value is not None and not callable(value):
        raise TypeError(f"{name} is a {type(value).__name__}, but must be a function {arguments}.")
