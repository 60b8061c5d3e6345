"""A solve whose calls the user makes, against the one in which the solver makes them."""

import gc
import pickle

import numpy as np
import pytest
import torch

import torch_mfn as mfn
from training import steppers

FRONT = steppers.front(12)


def cubic(x, load=0.0):
    return x + x**3 + 0.3 * np.roll(x, 1, -1) - load


def finish(run, function, asked=None):
    while not run.done:
        arguments = run.ask()
        if asked is not None:
            asked.append(arguments[0].tobytes())
        run.tell(function(*arguments))
    return run.solution


def test_it_makes_the_same_calls_and_gives_the_same_bits_as_solve_with_training_too():
    called, asked = [], []

    def residual(x):
        called.append(x.tobytes())
        return FRONT.residual(x)

    options = {"domain": FRONT.domain, "steps": 40}
    solver, told = mfn.Solver(residual, **options), mfn.Solver(None, **options)
    targets = FRONT.residual(FRONT.draw(4, np.random.default_rng(0)))
    for y in (targets[0], targets[1], targets[2:]):
        expected = solver.solve(y, y)
        told = pickle.loads(pickle.dumps(told))
        found = finish(told.begin(y, y), FRONT.residual, asked)
        assert np.array_equal(found.x, expected.x)
        assert np.array_equal(found.evaluations, expected.evaluations)
    assert asked == called
    assert told.surrogate.report


def test_a_mistake_is_named_and_loses_nothing():
    solver = mfn.Solver(None)
    run = solver.begin(0, np.zeros(5), context=2.0)
    with pytest.raises(RuntimeError, match="before ask"):
        run.tell(np.zeros((1, 5)))
    x, load = run.ask()
    run.ask()[0][:] = 7
    for wrong, words in ((x[0], "shape"), (None, "NoneType"), (x.astype(int), "dtype")):
        with pytest.raises((ValueError, TypeError), match=words):
            run.tell(wrong)
    for call in (lambda: run.solution, lambda: solver.begin(np.ones(5)), solver.__getstate__):
        with pytest.raises(RuntimeError, match="ask and tell"):
            call()
    run.tell(cubic(x, load))
    expected = mfn.Solver(cubic).solve(0, np.zeros(5), context=2.0)
    assert np.array_equal(finish(run, cubic).x, expected.x)
    with pytest.raises(RuntimeError, match="is done"):
        run.tell(x)
    with pytest.raises(TypeError, match="use begin"):
        solver.solve(0, np.zeros(5), context=2.0)


def test_nan_is_a_failed_evaluation():
    def logarithm(x):
        return np.log(np.where(x > 0, x, np.nan))

    assert finish(mfn.Solver(None).begin([-3.0], [1.0]), logarithm).x == pytest.approx(np.exp(-3))
    with pytest.raises(mfn.ConvergenceError, match="non-finite"):
        finish(mfn.Solver(None).begin([1.0]), lambda x: x * np.nan)


def test_a_run_that_is_closed_or_dropped_frees_its_solver_and_leaves_torchs_modes_alone():
    solver, y = mfn.Solver(None), torch.ones(3)
    run = solver.begin(y)
    assert torch.is_grad_enabled()
    run.close()
    solver.begin(y).ask()
    gc.collect()
    assert torch.allclose(finish(solver.begin(y), torch.sinh).x, y.asinh())


def test_with_a_checkpoint_each_process_may_make_just_one_call(tmp_path):
    def program(folder, asked, most):
        solver, found = mfn.Solver(None, checkpoint=folder), []
        for y in ([1.0, 2.0], [1.5, 2.5]):
            run = solver.begin(y)
            while not run.done:
                if len(asked) == most:
                    return None
                (x,) = run.ask()
                asked.append(x.tobytes())
                run.tell(cubic(x))
            found.append(run.solution.x)
        return found

    whole, asked = [], []
    expected = program(None, whole, -1)
    found = [program(tmp_path, asked, most + 1) for most in range(len(whole))]
    assert asked == whole
    assert np.array_equal(found[-1], expected)


@pytest.mark.parametrize("kind", [np.array, torch.from_numpy], ids=["numpy", "torch"])
def test_a_run_keeps_its_problem_when_the_user_reuses_the_arguments(kind):
    y, x0, context = (kind(np.array(values)) for values in ([2.0, 10.0], [0.5, 0.5], [1.0]))
    run = mfn.Solver(None).begin(y, x0, context=context)
    while not run.done:
        x, p = run.ask()
        run.tell(p * (x + x**3))
        for buffer in (y, x0, context):
            buffer += 1
    assert run.solution.x.tolist() == pytest.approx([1, 2], rel=1e-5)
