"""A killed run of a `Solver` goes on from its checkpoint."""

import numpy as np
import pytest

import torch_mfn as mfn
from training import sweeps

PROBLEM = sweeps.load("plate", size=12)
TARGETS = PROBLEM.residual(PROBLEM.draw(8, np.random.default_rng(0)))


class KilledError(Exception):
    pass


def run(folder, seen, most=np.inf, gain=1.0):
    def residual(x):
        if len(seen) + len(x) > most:
            raise KilledError
        seen.extend(row.tobytes() for row in x)
        return gain * PROBLEM.residual(x)

    solver = mfn.Solver(residual, steps=40, checkpoint=folder)
    return np.array([solver.solve(y).x for y in TARGETS]), solver


def test_however_often_it_is_killed_it_repeats_only_one_call_for_each_answer(tmp_path):
    whole, seen = [], []
    expected, reference = run(None, whole)
    assert reference.surrogate.report
    stops = [5, len(whole) // 3, len(whole) * 2 // 3, len(whole) - 4]
    for most in stops:
        with pytest.raises(KilledError):
            run(tmp_path, seen, most)
    found, solver = run(tmp_path, seen)
    assert np.array_equal(found, expected)
    assert solver.evaluations == len(whole)
    assert set(seen) == set(whole)
    assert len(seen) <= len(whole) + len(stops) * len(TARGETS)


def test_a_residual_that_has_changed_is_not_answered_from_the_checkpoint(tmp_path):
    run(tmp_path, [])
    with pytest.warns(UserWarning, match="starts afresh"):
        found, _ = run(tmp_path, [], gain=1.1)
    assert 1.1 * PROBLEM.residual(found) == pytest.approx(TARGETS, rel=1e-5)


def test_a_damaged_checkpoint_is_named(tmp_path):
    (tmp_path / "solver.json").write_text("{")
    with pytest.raises(ValueError, match=r"solver\.json is damaged"):
        mfn.Solver(np.sinh, checkpoint=tmp_path)
