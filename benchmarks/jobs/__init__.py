"""Eleven jobs of many solves: `Solver` beside the method of an expert.

Each run has a process of its own, so that its peak of memory can be read. Every call of F counts,
and every answer is compared with the expert's. `python -m benchmarks.jobs NAME` runs one job.
"""

import ctypes
import statistics
import sys
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

import torch_mfn as mfn

from ..measure import in_a_process, megabytes, table
from . import flows, heat, libraries

JOBS = {
    "rubber": libraries.rubber,
    "cavity": flows.cavity,
    "reactors": libraries.reactors,
    "scf": libraries.scf,
    "tube": flows.tube,
    "fold": heat.fold,
    "scattered": partial(heat.conduction, 40, 40, count=40, scattered=True),
    "scattered40k": partial(heat.conduction, 200, 200, count=12, scattered=True),
    "plate40k": partial(heat.conduction, 200, 200),
    "plate250k": partial(heat.conduction, 500, 500, count=4),
    "block33k": partial(heat.conduction, 32, 32, 32, count=4),
}


class Run(NamedTuple):
    """What a method found for a job, and its evaluations, seconds outside F and megabytes."""

    answers: np.ndarray
    evaluations: int
    seconds: float
    megabytes: float = 0.0


def by_solver(job, residual, tolerances, told, jacobian=None, seconds=0):
    """Yield the answers of a `Solver`, which may be told what the expert knows."""

    def batch(points, contexts=None):
        contexts = [None] * len(points) if contexts is None else contexts
        return np.array([residual(x, p) for x, p in zip(points, contexts, strict=True)])

    known = {"sparsity": job.pattern, "scale": job.typical, "linear_solver": job.linear_solver}
    solver = mfn.Solver(
        batch, jacobian=jacobian, seconds=seconds, progress=False, **(known if told else {})
    )
    x = job.x0
    for (p, y), tolerance in zip(job.cases(), tolerances, strict=True):
        test = {}
        if told:
            test = {"until": lambda _, r, tolerance=tolerance: norm(r) <= tolerance}
        elif job.tolerance:
            test = {"rtol": 0, "atol": tolerance / len(x) ** 0.5}
        x = solver.solve(y, x, context=p, **test).x
        yield x


def measure(job, method):
    """Run "expert", "told", "untold", "trained" or "tangent" on a job, and check each residual."""
    seconds_inside = []

    def residual(x, p):
        start = time.process_time()
        value = job.residual(x, p)
        seconds_inside.append(time.process_time() - start)
        return value

    tolerances = job.tolerances()
    if method == "expert":
        solves = job.expert(job, residual, tolerances)
    else:
        jacobian = job.tangent if method == "tangent" else None
        training = 60 * (method == "trained")
        solves = by_solver(job, residual, tolerances, method != "untold", jacobian, training)
    answers = []
    seconds = 0.0
    for (p, y), tolerance in zip(job.cases(), tolerances, strict=True):
        start = time.process_time()
        answers.append(next(solves))
        seconds += time.process_time() - start
        # Where y is zero, the default test has a scale of its own.
        assert norm(job.residual(answers[-1], p) - y) <= tolerance or method == "untold"
        job.accept(answers[-1], p)
    return Run(np.array(answers), len(seconds_inside), seconds - sum(seconds_inside))


def _measure_by_name(name, method):
    """Run a job, and add how far it raises the resident memory. This needs Linux."""
    # Neither side is charged for importing modules.
    measure(heat.conduction(4, 4, 4, count=1), method.replace("tangent", "told"))
    job = JOBS[name]()
    # The memory that building the job has freed, and its peak, would hide that of a small run.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes("VmRSS")
    return measure(job, method)._replace(megabytes=megabytes("VmHWM") - before)


def compare(name):
    """Return the run of each method, once their answers have been seen to agree."""
    runs = {}
    for method in ("expert", "told", "untold", "trained", "tangent")[: 4 + (name == "rubber")]:
        runs[method] = in_a_process(_measure_by_name, name, method)
        expected = runs["expert"].answers
        assert abs(runs[method].answers - expected).max() <= 1e-4 * abs(expected).max()
    return runs


def run(names=JOBS):
    rows = []
    ratios = []
    for name in names:
        runs = compare(name)
        expert = runs["expert"]
        ours = [runs[method] for method in ("told", "untold", "trained")]
        ratios.append([each.evaluations / expert.evaluations for each in ours])
        timed = expert, runs["told"], runs["trained"]
        rows.append(
            [
                name,
                f"{expert.answers.shape[1]:,}",
                *(f"{each.evaluations:,}" for each in (expert, *ours)),
                " / ".join(f"{each.seconds:.2f}" for each in timed),
                " / ".join(f"{each.megabytes:.0f}" for each in timed),
            ]
        )
        if tangent := runs.get("tangent"):
            rows.append([f"{name}, with its tangent", "", "", str(tangent.evaluations), *[""] * 4])
        print(rows[-1], file=sys.stderr, flush=True)
    means = [f"{statistics.geometric_mean(column):.2f}" for column in zip(*ratios, strict=True)]
    rows.append(["geometric mean of the ratio", "", "", *means, "", ""])
    header = ["job", "n", "the expert", "told", "told nothing", "told, `seconds=60`"]
    return table([*header, "seconds outside F", "MB"], rows)
