import numpy as np
import pytest
import torch
from helpers import neighbour, randn, smooth
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn import Status

SURROGATE = mfn.FunctionLayer(smooth, 1, 2)


def truth(x):
    """The surrogate, with an error whose Jacobian is dense."""
    return smooth(x) + 0.2 * x.mean(-1, keepdim=True).sin() + 0.05 * neighbour(x, -3).tanh()


class Counted:
    def __init__(self, function):
        self.function, self.rows = function, []

    def __call__(self, x):
        self.rows.append(len(x))
        return self.function(x)


def test_a_good_surrogate_needs_few_evaluations_and_counts_them_truly(backend):
    x, residual = randn(3, 5, 20), Counted(truth)
    y = truth(x)
    solution = mfn.root(residual, y, SURROGATE)
    assert ((truth(solution.x) - y).norm(dim=-1) <= 1e-8 * y.norm(dim=-1)).all()
    assert_close(solution.residual_norm, (truth(solution.x) - y).norm(dim=-1))
    assert solution.evaluations.sum() == sum(residual.rows)
    assert solution.evaluations.max() <= len(residual.rows) <= 9


def test_an_exact_surrogate_needs_a_value_and_a_slope():
    # The first sample also pays for the check that rows do not mix.
    assert mfn.root(smooth, randn(4, 20), SURROGATE).evaluations.tolist() == [3, 2, 2, 2]


@pytest.mark.parametrize("gain", [0.05, 1, 30, -1])
def test_a_poor_surrogate_still_ends_in_the_right_answer(gain):
    x = randn(6, 20)
    solution = mfn.root(truth, truth(x), mfn.FunctionLayer(lambda x: gain * x, 0, 0))
    assert_close(solution.x, x, rtol=1e-6, atol=1e-6)


def test_the_residual_may_change_its_argument_and_reuse_an_array():
    buffer = np.empty((4, 20))

    def careless(x):
        buffer[: len(x)] = truth(x).numpy()
        x.zero_()
        return buffer[: len(x)]

    x = randn(4, 20)
    assert_close(mfn.root(careless, truth(x), SURROGATE).x, x, rtol=1e-6, atol=1e-6)


def test_a_zero_target_and_float32_have_reachable_defaults():
    shifted = mfn.root(lambda x: truth(x) - 1, 0 * randn(20), SURROGATE)
    assert (truth(shifted.x) - 1).norm() < 1e-7
    exact = mfn.FunctionLayer(lambda x: truth(x) - 1, 19, 19)
    assert mfn.root(exact, 0 * randn(20), exact).evaluations == 2
    assert mfn.root(truth, torch.randn(5, 20), SURROGATE).x.dtype == torch.float32


def test_it_backs_off_from_the_edge_of_the_domain():
    y = torch.linspace(-6, 2, 9, dtype=torch.float64)[:, None]
    solution = mfn.root(
        torch.log, y, mfn.FunctionLayer(lambda x: x - 1, 0, 0), torch.ones_like(y) * 3
    )
    assert_close(solution.x, y.exp(), rtol=1e-6, atol=1e-6)


def test_samples_that_cannot_be_solved_get_true_statuses_and_spoil_no_other():
    def residual(x, kind):
        value = truth(x) + (kind == 1) * 1e-4 * torch.randn_like(x)
        return value.where(kind != 2, torch.nan)

    y, kind = randn(4, 20), torch.arange(4)[:, None]
    y[3, 0] = torch.nan
    solution = mfn.root(residual, y, SURROGATE, context=kind, check=False)
    expected = [Status.CONVERGED, Status.STALLED, Status.NON_FINITE, Status.NON_FINITE]
    assert solution.status.tolist() == expected
    assert (truth(solution.x[1]) - y[1]).norm() < 2e-3
    assert solution.evaluations[3] == 0
    with pytest.raises(mfn.ConvergenceError, match="limit"):
        mfn.root(truth, y[0], SURROGATE, max_evaluations=2)


@pytest.mark.parametrize("stop", [KeyboardInterrupt, ZeroDivisionError])
def test_progress_survives_an_exception(stop):
    def fragile(x):
        if len(residual.rows) == 6:
            raise stop
        return truth(x)

    residual, y = Counted(fragile), randn(3, 20)
    with pytest.raises(stop) as caught:
        mfn.root(residual, y, SURROGATE)
    solution = caught.value.solution
    assert solution.evaluations.sum() == sum(residual.rows[:5])
    assert (truth(solution.x) - y).norm() < 1e-2


@pytest.mark.parametrize(
    ("residual", "error", "words"),
    [
        (lambda x: x[:, 1:], ValueError, "shape"),
        (lambda x: None, TypeError, "NoneType"),
        (lambda x: x.long(), TypeError, "int64"),
    ],
)
def test_a_bad_residual_is_named(residual, error, words):
    with pytest.raises(error, match=words):
        mfn.root(residual, randn(2, 20), SURROGATE)


@pytest.mark.parametrize(
    "coupling",
    [
        lambda u: np.roll(u, 1),
        lambda u: u.mean(),
        lambda u: 0.1 * np.cumsum(u).reshape(u.shape),
        lambda u: u[::-1],
    ],
)
@pytest.mark.parametrize("rows", [2, 5])
def test_a_residual_that_mixes_the_rows_is_refused_and_works_in_a_simulator(coupling, rows):
    def one_sample(u):
        u = np.asarray(u)
        return u + 0.3 * np.tanh(u + coupling(u))

    x, surrogate = randn(rows, 16), mfn.FunctionLayer(lambda u: 1.2 * u, 0, 0)
    y = torch.tensor(np.stack([one_sample(row) for row in x]))
    with pytest.raises(ValueError, match=r"mixes the rows.*Simulator") as caught:
        mfn.root(one_sample, y, surrogate, torch.zeros(16).double(), check=False)
    assert not caught.value.solution.converged.any()
    simulator = mfn.Simulator(one_sample, progress=False)
    solution = mfn.root(simulator, y, surrogate)
    assert_close(solution.x, x, rtol=1e-6, atol=1e-6)
    assert solution.evaluations.sum() == simulator.evaluations


def test_noise_is_not_taken_for_mixing_and_every_evaluation_has_its_history():
    residual, x = Counted(lambda x: truth(x) + 1e-4 * torch.randn_like(x)), randn(4, 20)
    solution = mfn.root(residual, truth(x), SURROGATE, rtol=1e-3)
    assert_close(solution.x, x, rtol=0, atol=1e-2)
    assert solution.evaluations.sum() == sum(residual.rows)
    assert torch.equal((~solution.history.isnan()).sum(1), solution.evaluations)
