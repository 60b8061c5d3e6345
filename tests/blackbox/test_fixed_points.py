"""x = G(x), against closed forms, dense solves and the method of an expert."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import torch_mfn as mfn
from benchmarks.jobs import flows, measure
from training import steppers


def test_the_first_step_is_that_of_the_plain_iteration():
    points = []

    def cosine(x):
        points.append(x.item())
        return np.cos(x)

    assert mfn.root(cosine, x0=[1.0], fixed_point=True).x == pytest.approx(0.7390851332151607)
    assert points[:2] == pytest.approx([1, np.cos(1)], rel=1e-15)


@given(st.integers(0, 1000), st.integers(1, 30), st.sampled_from([0.5, 0.99, 3.0]))
def test_each_unknown_is_accurate_in_its_own_unit_even_where_the_iteration_diverges(seed, n, gain):
    random = np.random.default_rng(seed)
    turn = np.linalg.qr(random.normal(size=(n, n)))[0]
    matrix = turn * gain * random.uniform(-1, 0.3, n) @ turn.T
    truth, units = random.uniform(1, 2, n), 10 ** random.uniform(-5, 5, n)

    def function(x):
        return units * (truth + (x / units - truth) @ matrix)

    solution = mfn.Solver(function, fixed_point=True).solve(x0=units)
    assert solution.x / units == pytest.approx(truth, rel=1e-5)


def test_a_fixed_point_at_the_origin_and_one_that_does_not_exist():
    solver = mfn.Solver(lambda x, shift: shift * x + shift // 1, fixed_point=True)
    assert not solver.solve(x0=np.ones(3), context=0.5).x.any()
    assert not solver.solve(x0=np.ones(3), context=1.0, check=False).converged


def test_what_the_user_knows_is_of_the_map_and_so_is_the_surrogate():
    shift = scipy.sparse.eye(40, k=1).tocsr()

    def function(x):
        return 1 + 1.1 * (shift @ x.T).T

    expected = np.linalg.solve(np.eye(40) - 1.1 * shift, np.ones(40))
    for known in ({"sparsity": shift}, {"jacobian": lambda _: 1.1 * shift}):
        solver = mfn.Solver(function, fixed_point=True, **known)
        assert solver.solve(x0=np.ones(40)).x == pytest.approx(expected)
        again = mfn.root(function, None, solver.surrogate, 0.9 * expected, fixed_point=True)
        assert again.x == pytest.approx(expected)
        assert again.evaluations < 10


def test_a_coupled_tube_takes_about_what_an_expert_does():
    expert = measure(flows.tube(12), "expert")
    job = flows.tube(12)
    solver = mfn.Solver(mfn.Simulator(lambda x, p: x + job.residual(x, p)), fixed_point=True)
    x = job.x0
    for (p, _), expected in zip(job.cases(), expert.answers, strict=True):
        x = solver.solve(x0=x, context=p).x
        job.accept(x, p)
        assert x == pytest.approx(expected, abs=1e-6)
    assert solver.evaluations <= 1.5 * expert.evaluations


def test_a_spin_up_is_led_by_a_model_of_the_stepper():
    problem = steppers.spin_up(24, 0.1)
    solver = mfn.Solver(problem.residual, fixed_point=True, domain=problem.domain, steps=40)
    x = solver.solve(x0=np.zeros((24, 24))).x
    assert problem.residual(x[None])[0] == pytest.approx(x, abs=1e-7)
    assert solver.log[0].jacobian == "surrogate"
    assert solver.evaluations < 30


def test_a_target_is_refused_and_so_is_none_without_the_option():
    with pytest.raises(TypeError, match=r"solve\(x0=start\)"):
        mfn.Solver(np.cos, fixed_point=True).solve(np.ones(2))
    with pytest.raises(TypeError, match="fixed_point=True"):
        mfn.Solver(np.cos).solve(x0=np.ones(2))


@pytest.mark.parametrize(("dtype", "trace"), [(np.float64, 1e-12), (np.float32, 1e-3)])
def test_a_trace_far_below_the_other_unknowns_is_not_taken_for_rounding_error(dtype, trace):
    def step(x, rate):
        temperature, share = x[:, :1], x[:, 1:] / dtype(trace)
        return np.hstack([750 + temperature / 2, dtype(trace) * (share + (rate - share**3) / 20)])

    solver = mfn.Solver(step, fixed_point=True, seconds=0)
    for rate in dtype([1, 2, 3, 5]):
        found = solver.solve(x0=dtype([1400, 2 * trace]), context=rate)
        assert found.x == pytest.approx([1500, trace * np.cbrt(rate)], rel=2e-3, abs=0)


@pytest.mark.parametrize("drift", [lambda u: np.exp(u) + 0.1, lambda u: np.arctan(u) - 2])
def test_a_steady_drift_is_no_fixed_point_however_far_it_has_carried_x(drift):
    def step(x):
        with np.errstate(over="ignore"):
            return x - np.float32(0.3) * np.c_[np.sinh(x[:, 0]) - 1, drift(x[:, 1])]

    for start in np.random.default_rng(0).normal(0, 2, (24, 2)).astype(np.float32):
        found = mfn.root(step, x0=start, fixed_point=True, check=False, max_evaluations=100)
        # Very far out, the drift is lost in the rounding of x.
        assert not found.converged or step(found.x[None])[0] == pytest.approx(found.x, rel=5e-7)
