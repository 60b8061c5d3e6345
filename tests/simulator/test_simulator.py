"""Simulators of one sample, their cache, and runs that are killed."""

import os
import threading

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
import torch
from helpers import randn, smooth
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.surrogate.training import budget, checkpoint


class Killed(BaseException):
    pass


def dying(function, calls):
    """The function, which counts its calls and is killed at the one with this number."""

    def wrapped(*arguments):
        wrapped.calls += 1
        if wrapped.calls == calls:
            raise Killed
        return function(*arguments)

    wrapped.calls = 0
    return wrapped


def test_workers_give_the_values_in_order_and_survive_errors_and_crashes():
    def function(x, p):
        if x[0] == 1:
            os._exit(1)
        if x[0] == 2:
            raise ArithmeticError("no mesh")
        return None if x[0] == 3 else np.append(p * x[:2], os.getpid())

    x, p = torch.arange(8.0).double()[:, None].repeat(1, 3), randn(8, 1)
    simulator = mfn.Simulator(function, workers=2)
    with pytest.warns(UserWarning, match="failed on a sample"):
        y = simulator(x, p)
    good = [0, 4, 5, 6, 7]
    assert y[1:4].isnan().all()
    assert_close(y[good, :2], (p * x[:, :2])[good])
    assert os.getpid() not in y[good, 2]
    assert (simulator.evaluations, simulator.failures) == (8, 3)


def test_a_simulator_is_fitted_and_solved_and_its_failures_are_counted():
    def function(x):
        if x[0] > 50:
            raise ValueError("out of range")
        x *= 2
        return x + 0.3 * np.sin(np.roll(x, 1))

    x, simulator = randn(48, 8), mfn.Simulator(function)
    x[:2] += 100
    with pytest.warns(UserWarning, match="out of range|2 of 48"):
        surrogate = mfn.fit(x, simulator, steps=60, progress=False)
    assert surrogate.report.failed_samples == simulator.failures == 2
    assert surrogate.report.evaluations == simulator.evaluations
    assert_close(mfn.root(simulator, simulator(x[2:6]), surrogate).x, x[2:6])


@pytest.mark.parametrize(
    ("function", "workers", "words"),
    [
        (lambda x: x.tanh(), 0, "every sample, first with AttributeError"),
        (lambda x: x[1:], 0, r"\(3,\) to \(2,\)"),
        (lambda x: 1j * x, 0, "complex"),
        (lambda x, lock=threading.Lock(): x, 1, "cannot be sent"),  # noqa: B008
    ],
)
def test_a_function_that_cannot_work_is_an_error(function, workers, words):
    with pytest.raises((RuntimeError, TypeError, ValueError), match=words):
        mfn.Simulator(function, workers=workers)(randn(2, 3))


def test_a_killed_batch_keeps_its_values_and_a_changed_function_is_caught(tmp_path):
    x, path = randn(10, 3), tmp_path / "cache"
    with pytest.raises(Killed):
        mfn.Simulator(dying(np.sinh, 7), cache=path)(x)
    again = mfn.Simulator(np.sinh, cache=path, verify=False)
    assert_close(again(x), x.sinh())
    assert again.evaluations == 4
    with pytest.raises(ValueError, match="no longer gives"):
        mfn.Simulator(np.sin, cache=path)(x)
    path.write_bytes(b"someone's notes" * 99)
    with pytest.raises(ValueError, match="holds no evaluations"):
        mfn.Simulator(np.sinh, cache=path)


def test_a_fit_that_is_killed_again_and_again_ends_as_if_it_never_was(tmp_path, monkeypatch):
    x, gain = randn(80, 8), torch.linspace(1, 2, 8)

    def fit(residual=lambda x: gain * smooth(x), steps=120, **options):
        return mfn.fit(x, residual, steps=steps, progress=False, **options)

    whole, count_step = fit(), budget.Budget.count_step
    fit(all_at_once := dying(lambda x: gain * smooth(x), 0), 1, checkpoint=tmp_path / "other")
    with pytest.raises(Killed):
        fit(dying(lambda x: gain * smooth(x), 4), checkpoint=tmp_path)
    monkeypatch.setattr(checkpoint, "_INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "_PATIENCE", 0)
    residual = dying(lambda x: gain * smooth(x), 0)
    for steps in (20, 55, 40):
        monkeypatch.setattr(budget.Budget, "count_step", dying(count_step, steps))
        with pytest.raises(Killed):
            fit(residual, checkpoint=tmp_path)
    monkeypatch.setattr(budget.Budget, "count_step", counter := dying(count_step, 0))
    resumed = fit(residual, checkpoint=tmp_path)
    # Three calls had ended before the first kill, and each run checks one old value.
    assert residual.calls == all_at_once.calls - 3 + 4
    assert counter.calls < 40
    assert resumed.report.history == whole.report.history
    assert_close(resumed(x), whole(x), rtol=0, atol=0)
    with pytest.raises(ValueError, match="other options"):
        fit(steps=121, checkpoint=tmp_path)


def test_the_preconditioner_is_the_inverse_jacobian_and_speeds_up_scipy():
    def stiff(u):
        return u + u**3 + 100 * (2 * u - u.roll(1, -1) - u.roll(-1, -1))

    model, x, y = mfn.FunctionLayer(stiff, 1, 1, periodic=True), randn(40), randn(40).numpy()
    operator = mfn.as_preconditioner(model, x.numpy())
    dense = mfn.testing.dense_jacobian(stiff, x).numpy()
    assert np.allclose(operator @ dense, np.eye(40))
    assert np.allclose(dense.T @ operator.rmatvec(y), y)
    solved, info = scipy.sparse.linalg.gmres(dense, y, M=operator, restart=2, maxiter=1, atol=0)
    assert (info, np.allclose(dense @ solved, y)) == (0, True)

    calls = []
    for inner in (operator, None):
        residual = dying(lambda u: stiff(torch.tensor(u)).numpy() - y, 0)
        scipy.optimize.newton_krylov(residual, x.numpy(), inner_M=inner, f_tol=1e-9)
        calls.append(residual.calls)
    assert 3 * calls[0] < calls[1]


def test_a_first_sample_that_fails_does_not_end_a_solvers_batch():
    simulator = mfn.Simulator(lambda x, p: x[: 3 - int(p[0])] ** 3 + x[0])
    context, y = np.array([[1.0], [0.0], [0.0]]), np.full((3, 3), 2.0)
    with pytest.warns(UserWarning, match="failed on a sample"):
        solution = mfn.root(simulator, y, x0=y, context=context, check=False)
    assert solution.converged.tolist() == [False, True, True]
    with pytest.raises(RuntimeError, match="every sample"):
        mfn.root(mfn.Simulator(lambda x: 1 / 0), y)
