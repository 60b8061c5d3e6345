"""Random programs for the tracer, held against eager torch and dense autograd."""

import random
from collections import Counter
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

import torch_mfn as mfn

from .measure import table

Program = Callable[[Tensor], Tensor]
# No slope is above 1, so a tenth of any of these leaves a statement invertible.
OPERATIONS: tuple[Callable[[Tensor, Tensor], Tensor], ...] = (
    lambda a, b: a.relu(),
    lambda a, b: a.clamp(-0.4, 0.7),
    lambda a, b: torch.minimum(a, b),
    lambda a, b: torch.maximum(a, -b),
    lambda a, b: torch.where(a > 0.1, b, a.sin()),
    lambda a, b: functional.softplus(a),
    lambda a, b: a.tanh() * b.cos(),
    lambda a, b: (a - b / 2).abs(),
    lambda a, b: a.sigmoid() + b.atan(),
    lambda a, b: (1 + a * a).sqrt(),
)
_PROGRAMS = 2000


def _statement(draw: random.Random, n: int) -> Program:
    """Return an update of one site, of a slice with a stride, or of a whole ring."""
    operation = draw.choice(OPERATIONS)
    kind = draw.choice(["site", "site", "slice", "ring"])
    shift = draw.choice([-2, -1, 1, 2])
    site = draw.choice([2, n // 2, n - 3]) - shift * draw.randrange(2)
    stride = draw.randint(1, 3)

    def statement(u: Tensor) -> Tensor:
        if kind == "ring":
            return u + 0.1 * operation(u.roll(shift), u)
        own = site if kind == "site" else slice(2, n - 2, stride)
        other = site + shift if kind == "site" else slice(2 + shift, n - 2 + shift, stride)
        other = other % n if isinstance(other, int) else other
        v = u.clone()
        v[own] = u[own] + 0.1 * operation(u[other], u[own])
        return v

    return statement


def program(seed: int) -> tuple[Program, Tensor]:
    """Return a program of a few statements, and a batch of points for it."""
    draw = random.Random(seed)
    n = draw.choice([7, 18, 33])
    statements = [_statement(draw, n) for _ in range(draw.randint(1, 4))]

    def run(u: Tensor) -> Tensor:
        for statement in statements:
            u = statement(u)
        return u

    shape = draw.choice([1, 3, 9]), n
    dtype = draw.choice([torch.float64, torch.float32])
    return run, torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def is_right(seed: int) -> bool:
    """Return whether the traced program has the value and the Newton step of the eager one."""
    run, points = program(seed)
    model = mfn.trace(run, points[0])
    values = torch.stack([run(x) for x in points])
    dense = torch.stack([torch.autograd.functional.jacobian(run, x) for x in points])
    with torch.no_grad():
        found = torch.stack([model(points), mfn.newton_step(model, points)])
    expected = torch.stack([values, torch.linalg.solve(dense, -values)])
    return bool((found - expected).abs().max() < 1e3 * torch.finfo(points.dtype).eps)


def run() -> str:
    counts = Counter(map(is_right, range(_PROGRAMS)))
    return table(["programs", "wrong"], [[f"{_PROGRAMS:,}", str(counts[False])]])
