"""Traced programs on one thread, beside what an engineer would write by hand."""

import tempfile
import time
from functools import partial

import numpy as np
import torch

import torch_mfn as mfn

from . import by_hand, programs
from .measure import OURS, duration, figure, table, time_agreeing
from .process import numbers_from

_START = """
import time, torch
start = time.perf_counter()
import torch_mfn as mfn
from benchmarks.programs import burgers
x = 0.1 + 0.3 * torch.sin(torch.arange(1024, dtype=torch.float64) / 9)
model = mfn.trace(lambda u: burgers(u, {steps}), x)
traced = time.perf_counter()
mfn.invert(model, burgers(x, {steps}))
print(traced - start, time.perf_counter() - start)
"""


def _field(samples, n):
    return 0.3 * torch.sin(torch.arange(n) / 9 + torch.rand(samples, 1, dtype=torch.float64) * 6)


def _diffusion(n):
    return mfn.Band(torch.tensor([[-0.2], [1.4], [-0.2]], dtype=torch.float64).repeat(1, n), 1, 1)


def _row(title, ours, hand, krylov=None):
    contenders = {OURS: ours, "hand": hand} | ({"JAX": krylov} if krylov else {})
    times = time_agreeing(contenders, 1e-8)
    ratio = figure(times[OURS] / times["hand"])
    cells = [duration(times[name]) if name in times else "" for name in (OURS, "hand", "JAX")]
    return [title, *cells, ratio]


def _inverted(model, y, *start, **options):
    return lambda: mfn.invert(model, y, *start, **options).x


def _burgers():
    model = mfn.trace(programs.burgers, _field(1, 1024)[0])
    one, many = (model(_field(samples, 1024)) for samples in (1, 64))
    hand, krylov = (
        partial(f, one.numpy(), one.numpy()) for f in (by_hand.numba_step, by_hand.jfnk_step)
    )
    yield _row("Burgers, one step", partial(mfn.newton_step, model, one, one), hand, krylov)
    for y, title in ((one, "Burgers"), (many, "Burgers, batch 64")):
        peers = (partial(f, y.numpy()) for f in (by_hand.numba_invert, by_hand.jfnk_invert))
        yield _row(title, _inverted(model, y), *peers)


def _others():
    zeros = torch.zeros(256, 1000, dtype=torch.float64)
    strength = torch.linspace(0.5, 3, 256, dtype=torch.float64)[:, None] / 1001**2
    model = mfn.trace(programs.bratu, zeros[0], context=strength[0])
    peers = (
        partial(f, zeros.numpy(), strength.numpy())
        for f in (by_hand.numba_bratu, by_hand.jax_bratu)
    )
    yield _row(
        "Bratu, n = 1,000, batch 256", _inverted(model, zeros, zeros, context=strength), *peers
    )

    speed = 1 + 0.5 * np.cos(np.arange(1025) / 40)
    options = {"steps": 200, "dt": 0.005}
    model = mfn.trace(
        partial(programs.river, speed=torch.tensor(speed), **options), _field(1, 1024)[0]
    )
    step = partial(by_hand.numba_river, speed=speed, **options)
    for samples, title in ((1, "river"), (64, "river, batch 64")):
        y = model(_field(samples, 1024))
        yield _row(title, _inverted(model, y), partial(by_hand.numba_invert, y.numpy(), step))

    band = _diffusion(1024)
    model = mfn.trace(partial(programs.implicit_diffusion, matrix=band), _field(1, 1024)[0])
    reaction = mfn.FunctionLayer(
        lambda u: u - 0.01 * u**3, 0, 0, jacobian=lambda u: (1 - 0.03 * u * u)[..., None, :]
    )
    y, chain = model(_field(1, 1024)), mfn.Chain(reaction, mfn.Inverse(_Product(band))) * 20
    yield _row("implicit diffusion", _inverted(model, y), _inverted(chain, y))


class _Product(mfn.Layer):
    """The product with a constant band, which is factorised once."""

    _is_affine = True

    def __init__(self, band):
        super().__init__()
        self.matrix = band.lu()

    def forward(self, x):
        return self.matrix @ x

    def linearize(self, x):
        return self.matrix @ x, self.matrix


def _growth():
    sizes, rows = (1_000, 10_000, 100_000), []
    makers = {
        "Burgers": lambda n: programs.burgers,
        "implicit diffusion": lambda n: partial(programs.implicit_diffusion, matrix=_diffusion(n)),
        "a mean in each of 5 steps": lambda n: programs.with_a_mean,
        "x - Φ(x), 50 steps": lambda n: programs.periodic_state,
    }
    for title, make in makers.items():
        rows.append([title])
        for n in sizes:
            program, x, start = make(n), _field(1, n)[0], time.perf_counter()
            model, traced = mfn.trace(program, x), time.perf_counter() - start
            # No dense step exists at these sizes, so the check is that J dx = -F(x).
            value, change = torch.func.jvp(program, (x,), (mfn.newton_step(model, x),))
            assert (value + change).norm() < 1e-8 * value.norm()
            seconds = time_agreeing({OURS: partial(mfn.newton_step, model, x)}, 0)[OURS]
            rows[-1].append(duration(seconds / n))
        rows[-1].append(duration(traced))
    return table(
        ["a step, for each unknown", *(f"n = {n:,}" for n in sizes), "tracing there"], rows
    )


def _start():
    with tempfile.TemporaryDirectory() as cache:
        runs = {
            title: numbers_from(_START.format(steps=steps), NUMBA_CACHE_DIR=cache)
            for title, steps in (("empty cache", 200), ("warm", 200), ("warm, 5 steps", 5))
        }
    rows = [[title, *map(duration, times)] for title, times in runs.items()]
    return table(["Burgers in a new process", "traced", "and solved once"], rows)


@torch.no_grad()
def run():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        header = ["`invert`", OURS, "by hand", "JAX", "ours / by hand"]
        return "\n\n".join([table(header, [*_burgers(), *_others()]), _growth(), _start()])
    finally:
        torch.set_num_threads(threads)
