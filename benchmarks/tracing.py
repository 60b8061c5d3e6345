"""Traced programs: the planned step beside the two fixed orders, and beside dense autograd."""

import time
from functools import partial

import torch

import torch_mfn as mfn

from . import programs
from .measure import duration, figure, table, time_agreeing

# Each program's batch has about this many numbers, and there is a second run on one sample.
_NUMBERS = 2**12


def _field(samples, n):
    return 0.3 * torch.sin(torch.arange(n) / 9 + torch.rand(samples, 1, dtype=torch.float64) * 6)


def _dense_step(program, x):
    def function(point):
        return (value := program(point.clone())), value

    jacobian, value = torch.func.vmap(torch.func.jacfwd(function, has_aux=True))(x)
    return torch.linalg.solve(jacobian, -value)


def _multiplied_out(model, x):
    with torch.no_grad():
        value, jacobian = model.linearize(x)
        return torch.linalg.solve(jacobian.to_dense(), -value)


def _row(name, program, n):
    start = time.perf_counter()
    planned = mfn.trace(program, _field(1, n)[0])
    traced = time.perf_counter() - start
    fixed = [mfn.trace(program, _field(1, n)[0], strategy=s) for s in ("factorise", "accumulate")]
    rows = []
    for samples in sorted({1, _NUMBERS // n if n < 1000 else 1}):
        x = _field(samples, n)
        steps = {k: partial(mfn.newton_step, m, x) for k, m in enumerate([planned, *fixed])}
        steps |= {"dense": partial(_dense_step, program, x)}
        if n < 1000:
            steps["multiplied"] = partial(_multiplied_out, fixed[0], x)
        times = time_agreeing(steps, 1e-8)
        first = min(times[2], times.get("multiplied", times[2]))
        ratios = times[0] / min(times[1], first), times["dense"] / times[0]
        durations = map(duration, (times[0], times[1], first))
        rows.append([f"{n:,}", str(samples), duration(traced), *durations, *map(figure, ratios)])
        print(name, rows[-1], flush=True)
    return [[name, *rows[0]], *(["", *row] for row in rows[1:])]


def run():
    header = ["program", "n", "batch", "tracing", "planned", "factorise first", "accumulate first"]
    header += ["planned / better", "dense / planned"]
    rows = [row for name, own in programs.all_programs().items() for row in _row(name, *own)]
    return table(header, rows)
