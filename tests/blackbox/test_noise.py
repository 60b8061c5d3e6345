"""Residuals that print few digits, or are noisy."""

import re
from functools import partial

import numpy as np
import pytest
import scipy.special

import torch_mfn as mfn


def exact(u):
    return 7 * u + u**3 / 5 - 3 * (np.roll(u, 1, -1) + np.roll(u, -1, -1))


def six_digits(u):
    return np.vectorize(lambda value: float(f"{value:.6g}"))(exact(u))


def shaky(u, random=np.random.default_rng(0)):  # noqa: B008
    return exact(u) * (1 + 2e-6 * random.normal(size=u.shape))


@pytest.mark.filterwarnings("ignore:This surrogate will be of little help")
@pytest.mark.parametrize("function", [six_digits, shaky])
@pytest.mark.parametrize("fitted", [False, True])
def test_the_tolerance_that_can_be_had_is_named_soon_and_is_then_met(function, fitted):
    x, inputs = np.split(np.random.default_rng(1).normal(size=(22, 20)), [6])
    model = mfn.fit(inputs, function, steps=10, progress=False) if fitted else None
    failed = mfn.root(function, exact(x), model, check=False)
    assert set(failed.status) == {
        mfn.Status.STALLED if function is shaky else mfn.Status.PRECISION_LIMIT
    }
    assert 1e-6 < failed.noise[-1] < 2e-5
    assert np.median(failed.evaluations) < 60
    assert failed.evaluations.max() < 200
    rtol = float(re.search(r"rtol=([\d.e-]+)", failed.explain(5))[1])
    assert abs(mfn.root(function, exact(x), model, rtol=rtol).x - x).max() < 20 * rtol


@pytest.mark.parametrize(("n", "is_told"), [(5, False), (20, False), (100, True)])
@pytest.mark.parametrize("seed", range(4))
def test_noise_that_swamps_the_usual_differences_does_not_prevent_a_solution(n, is_told, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=n)
    pattern = exact(np.eye(n)) != 0 if is_told else None
    found = mfn.root(partial(shaky, random=random), exact(x), sparsity=pattern, rtol=1e-4)
    assert abs(found.x - x).max() < 2e-3
    assert found.evaluations < 200


def test_single_precision_inside_a_function_of_doubles_is_found():
    def hidden(x):
        return exact(x.astype(np.float32)).astype(np.float64) * np.pi

    x = np.random.default_rng(0).normal(size=80)
    pattern = exact(np.eye(80)) != 0
    found = mfn.root(hidden, np.pi * exact(x), x0=np.full(80, 0.1), sparsity=pattern, rtol=1e-5)
    assert abs(found.x - x).max() < 1e-3
    assert found.evaluations < 80


def test_an_exact_residual_with_no_root_is_not_called_noisy():
    solution = mfn.root(lambda x: x**2 + 1.001, np.ones(3), x0=np.full(3, 0.5), check=False)
    assert not solution.converged
    assert np.isnan(solution.noise)


def test_round_numbers_at_the_start_are_not_taken_for_few_digits():
    y, x0 = np.array([2.5, 3.0]), np.array([1.255, 1.5])
    assert (
        mfn.root(lambda x: 2 * x, y, x0=x0, max_evaluations=1, check=False).status
        == mfn.Status.STEP_LIMIT
    )
    assert mfn.root(lambda x: 2 * x, y, x0=x0).x == pytest.approx(y / 2, 1e-8)


@pytest.mark.parametrize("bounds", [(0, 1), None])
@pytest.mark.parametrize("gap", [1e-4, 1e-5, 1e-6])
@pytest.mark.parametrize("function", [scipy.special.logit, lambda x: 1 / (1 - x)])
def test_a_smooth_function_is_not_taken_for_noisy_beside_a_pole(function, gap, bounds):
    x = np.array([1 - gap])
    found = mfn.root(function, function(x), x0=np.array([0.5]), bounds=bounds)
    assert 1 - found.x == pytest.approx(gap, rel=1e-5)
