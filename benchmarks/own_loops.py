"""Fixed points and continuation, with the defaults, beside what an expert would do."""

from functools import partial

import numpy as np

import torch_mfn as mfn

from . import jobs
from .measure import table


def fixed_point(name):
    """Solve a job whose residual is G(x) - x, by giving the solver G."""
    expert = jobs.measure(jobs.JOBS[name](), "expert")
    job = jobs.JOBS[name]()
    function = mfn.Simulator(lambda x, p: x + job.residual(x, p))
    solver = mfn.Solver(function, fixed_point=True, progress=False)
    x = job.x0
    for (p, _), expected in zip(job.cases(), expert.answers, strict=True):
        x = solver.solve(x0=x, context=p).x
        job.accept(x, p)
        assert abs(x - expected).max() < 1e-5
    return [
        f"{name}, as a fixed point",
        str(len(expert.answers)),
        solver.evaluations,
        expert.evaluations,
    ]


def fold(side=31):
    """Follow the branch of the job `fold`, which the expert has bordered by hand."""
    job = jobs.JOBS["fold"]()
    expert = jobs.measure(job, "expert")
    function = mfn.Simulator(lambda u, load: job.residual(np.append(u, load), [0])[:-1])
    solver = mfn.Solver(function, sparsity=jobs.heat.stencil(side, side), progress=False)
    loads = expert.answers[:, -1]
    branch = solver.follow(np.zeros(side**2), loads[0], 8)
    assert 0 < branch.folds[0] - loads.max() < 0.05
    points = f"{len(branch.x)} and the fold / {len(loads)}"
    return ["fold, by `follow`", points, branch.evaluations, expert.evaluations]


def run():
    rows = [row() for row in (partial(fixed_point, "scf"), partial(fixed_point, "tube"), fold)]
    return table(["", "solutions", "`Solver`", "the expert"], ([*map(str, row)] for row in rows))
