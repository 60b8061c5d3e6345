"""The time that `root` spends outside F on one target, beside the rival that spends least."""

from functools import partial

import numpy as np

import torch_mfn as mfn
from training import rivals, sweeps

from .measure import table

_TARGETS = 16
_COPIES = 16
_CASES = {
    "burgers, 64": ("burgers", {}),
    "radiation, 64": ("radiation", {}),
    "front, 24 by 24": ("front", {"size": 24}),
}


def run() -> str:
    rows = []
    for title, (name, size) in _CASES.items():
        sweep = sweeps.Sweep(problem := sweeps.load(name, **size), 0, _TARGETS)
        inputs = problem.draw(32, np.random.default_rng(0))
        surrogate = mfn.fit(inputs, problem.residual, seconds=30, progress=False)

        def ours(k: int, sweep: sweeps.Sweep = sweep, **given: object) -> None:
            found = mfn.root(sweep.residual, sweep.y[k], **given)  # type: ignore[arg-type]
            assert found.residual_norm <= sweep.tolerances[k]

        def theirs(k: int, variant: str, sweep: sweeps.Sweep = sweep) -> None:
            error, tolerance = lambda x, _: sweep.error(x, k), [sweep.tolerances[k]]
            assert rivals.run(variant, error, sweep.x0, tolerance, sweep.h)[0] < np.inf

        methods = [partial(ours, surrogate=surrogate), partial(ours, x0=sweep.x0)]
        methods += [partial(theirs, variant=variant) for variant in rivals.VARIANTS[:2]]
        times = np.full((_TARGETS, len(methods)), np.inf)
        for _, k, i in np.ndindex(2, *times.shape):
            with sweep.measured() as found:
                methods[i](k)
            times[k, i] = min(times[k, i], 1e3 * (found["seconds"] - found["inside"]))
        fitted, plain, *others = np.median(times, 0)
        with sweep.measured() as found:
            mfn.root(sweep.residual, np.tile(sweep.y, (_COPIES, 1)), surrogate)
        in_batch = 1e3 * (found["seconds"] - found["inside"]) / (_COPIES * _TARGETS)
        rows.append([title, *(f"{ms:.1f}" for ms in (fitted, in_batch, plain, min(others)))])
    header = ["ms outside F", "with a surrogate", "each of a batch of 256", "without", "the rival"]
    return table(header, rows)
