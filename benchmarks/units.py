"""A million small solves, with a random unit for each unknown and each equation.

Each system is drawn in natural units, where its root is known, and is handed to the solver in the
random ones. For a fifth of the solves, one equation is replaced by one that has no root.
The black-box solver also gets systems of up to 40 unknowns, of which one is weakly felt. It has
either a surrogate with wrong slopes, or a Jacobian that it kept from when that one was not weak.
Last, each small system is posed as the fixed point of a relaxed iteration.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor

import torch_mfn as mfn

from .measure import DTYPES, table

Function = Callable[[Tensor], Tensor]
# Each increases, so a system of them with a dominant diagonal has one root.
LAWS: tuple[Function, ...] = (
    lambda u: u,
    lambda u: u**3,
    torch.sinh,
    torch.exp,
    torch.atan,
    lambda u: u + 2 * u.tanh(),
    lambda u: u * u.abs(),
)
# None is zero for any real u.
ROOTLESS: tuple[Function, ...] = (
    lambda u: u**2 + 1,
    lambda u: (u - 1) ** 2 + 0.01,
    torch.cosh,
    torch.exp,
    lambda u: u.exp() + 0.1,
    lambda u: u.atan() - 2,
    lambda u: 2 + u.sin(),
    lambda u: u.abs() + 0.1,
    lambda u: u + torch.where(u > 0, 0.5, -0.5),
)
# For each dtype: the decades that units span on each side of 1, and the error of a wrong answer.
DECADES, WRONG = {torch.float64: 12, torch.float32: 5}, {torch.float64: 1e-5, torch.float32: 1e-2}
# The least slope of a weak unknown, and the error of a wrong answer where there is one.
WEAKEST = {torch.float64: 1e-6, torch.float32: 1e-2}
WRONG_IF_WEAK = {torch.float64: 1e-3, torch.float32: 1e-1}
# For each way of solving, the samples of each system that has a root.
SAMPLES = {
    "invert": 20_000,
    "invert, traced": 5_000,
    "root": 200,
    "Solver": 200,
    "wrong surrogate": 100,
    "kept Jacobian": 100,
    "fixed point": 200,
}
_SYSTEMS = 20
# The solvers were developed on the systems of smaller seeds.
_FIRST_SEED = 2900


class System(NamedTuple):
    """Equation i is `law(u_i)` plus couplings to the other unknowns, or else `rootless(u_i)`."""

    laws: list[Function]
    couplings: Tensor
    rootless: tuple[int, Function] | None

    def natural(self, u: Tensor) -> Tensor:
        own = torch.stack([law(u[..., i]) for i, law in enumerate(self.laws)], -1)
        return own + (self.couplings.to(u) * u[..., None, :]).sum(-1)

    def __call__(self, x: Tensor, context: Tensor, error: float = 0.0) -> Tensor:
        """In the units of the context. With an `error` this is a surrogate for the system."""
        x_unit, y_unit, constant, gain = context.chunk(4, -1)
        u = weakened(x / x_unit, gain)
        value = self.natural(u) - constant
        if self.rootless:
            i, function = self.rootless
            value = value.where(torch.arange(len(self.laws)) != i, function(u[..., i, None]))
        if error:
            value = (1 + error * torch.arange(len(self.laws)).cos()) * value + error * u.tanh() / 2
        return y_unit * value

    def relaxed(self, x: Tensor, context: Tensor) -> Tensor:
        """Return a map whose fixed point is the root."""
        x_unit, y_unit, *_ = context.chunk(4, -1)
        return x - 0.3 * x_unit * (self(x, context) / y_unit)


def weakened(u: Tensor, gain: Tensor) -> Tensor:
    return u.where(gain == 1, 1 + gain * (u - 1))


def _pick(options: tuple) -> Function:
    return options[torch.randint(len(options), ())]


def trial(solver: str, dtype: torch.dtype, has_root: bool, seed: int, samples: int) -> Counter[str]:
    """Solve one random system for many roots, units and starts."""
    torch.manual_seed(seed)
    f64 = torch.float64
    is_hard = solver in ("wrong surrogate", "kept Jacobian")
    n = _pick((3, 12, 20, 40) if is_hard else (2, 2, 3, 4, 6, 10))
    couplings = torch.randn(n, n, dtype=f64) * (torch.rand(n, n) < _pick((0, 0.3, 1))) / n
    couplings = couplings.fill_diagonal_(0) + (1.2 * couplings.abs().sum(1)).diag()
    rootless = None if has_root else (int(torch.randint(n, ())), _pick(ROOTLESS))
    system = System([_pick(LAWS) for _ in range(n)], couplings, rootless)

    root = (0.2 + 2 * torch.rand(samples, n, dtype=f64)) * torch.randn(samples, n).sign()
    # Some roots have an unknown that is exactly zero.
    root[:, 0] *= torch.rand(samples) > 0.1
    units = (10 ** (DECADES[dtype] * (2 * torch.rand(2, samples, n, dtype=f64) - 1))).to(dtype)
    gain = torch.ones(samples, n, dtype=f64)
    if is_hard and has_root:
        gain[:, -1] = WEAKEST[dtype] ** (torch.rand(samples) * (torch.rand(samples) < 0.5))
    starts = 2 * torch.randn(samples, n)
    if solver == "kept Jacobian":
        # These are a sweep, in one set of units, and the weak unknown alone strays from its course.
        units = units[:, :1].expand(-1, samples, -1)
        root = root[0] * (1 + 0.1 * torch.linspace(0, 1, samples, dtype=f64)[:, None].square())
        root[:, -1] *= 1 + 0.03 * torch.randn(samples)
        starts = starts[:1].expand(samples, -1)
    # Half of the systems are written as F(x) = y, and half as F(x) = 0.
    value = system.natural(weakened(root, gain))
    target = value * (torch.rand(samples, 1) < 0.5)
    if rootless:
        target[:, rootless[0]] = 0
    context = torch.cat([*units, (value - target).to(dtype), gain.to(dtype)], -1)
    y, x0 = (units[1] * target).to(dtype), units[0] * starts.to(dtype)

    def layer(error: float) -> mfn.Layer:
        return mfn.FunctionLayer(lambda x, p: system(x, p, error), n - 1, n - 1, context=True)

    if solver == "invert":
        solution = mfn.invert(layer(0), y, x0, context=context, check=False)
    elif solver == "invert, traced":
        # This runs in the compiled loop, and the same system as a function in the general one.
        model = mfn.trace(lambda x, p: system(x, p), x0[0], context=context[0])
        solution = mfn.invert(model, y, x0, context=context, check=False)
    elif solver == "Solver":
        # Samples in unlike units have nothing to teach each other, which it has to find out.
        solution = mfn.root(system, y, x0=x0, context=context, check=False)
    elif solver == "fixed point":
        # The target goes into the context, as a fixed point has none.
        context = torch.cat([*units, value.to(dtype), gain.to(dtype)], -1)
        solution = mfn.root(system.relaxed, x0=x0, context=context, fixed_point=True, check=False)
    elif solver == "kept Jacobian":
        solution = _one_by_one(system, y, x0, context)
    elif solver == "wrong surrogate":
        # It does not know that any unknown is weak, and some of its equations are far too steep.
        steepness = 1e3 ** (torch.rand(n) < 0.2).to(dtype)

        def wrong(x: Tensor, p: Tensor) -> Tensor:
            return steepness * system(x, torch.cat([p[..., : 3 * n], 1 + 0 * x], -1), 0.2)

        surrogate = mfn.FunctionLayer(wrong, n - 1, n - 1, context=True)
        solution = mfn.root(
            system, y, surrogate, x0, context=context, check=False, max_evaluations=600
        )
    else:
        solution = mfn.root(system, y, layer(0.2), x0, context=context, check=False)
    error = (solution.x / units[0] - root).abs() / root.abs().where(root != 0, 1)
    allowed = torch.where((gain < 1).any(-1, True), WRONG_IF_WEAK[dtype], WRONG[dtype])
    is_wrong = solution.converged & ~((error <= allowed).all(-1) & has_root)
    if solver == "fixed point" and rootless:
        # Far out, x - exp(x) rounds to x. Such a point is as fixed as any can be.
        moved = (system.relaxed(solution.x, context) / solution.x - 1)[:, rootless[0]]
        is_wrong &= moved.abs() > 4 * torch.finfo(dtype).eps
    return Counter(
        {
            "solves": samples,
            "with a root": samples * has_root,
            "solved": int((solution.converged & ~is_wrong).sum()) * has_root,
            "wrongly marked converged": int(is_wrong.sum()),
        }
    )


def _one_by_one(system: System, y: Tensor, x0: Tensor, context: Tensor) -> SimpleNamespace:
    solver = mfn.Solver(system, seconds=0, progress=False)
    found = [solver.solve(y[i], x0[i], context=context[i], check=False) for i in range(len(y))]
    return SimpleNamespace(
        x=torch.stack([solution.x for solution in found]),
        converged=torch.stack([solution.converged for solution in found]),
    )


@torch.no_grad()
def tally(solver: str, dtype: torch.dtype, seeds: Iterable[int], samples: int) -> Counter[str]:
    counts: Counter[str] = Counter()
    for seed, has_root in itertools.product(seeds, (True, False)):
        counts.update(trial(solver, dtype, has_root, seed, samples if has_root else samples // 4))
    return counts


def run() -> str:
    rows = []
    for solver, (name, dtype) in itertools.product(SAMPLES, DTYPES.items()):
        first = _FIRST_SEED + len(rows) * _SYSTEMS
        counts = tally(solver, dtype, range(first, first + _SYSTEMS), SAMPLES[solver])
        rows.append([solver, name, *(f"{count:,}" for count in counts.values())])
    return table(["solver", "dtype", *counts], rows)
