"""Zeros cost what other values do, and no slope is believed that F has not shown."""

import numpy as np
import pytest

import torch_mfn as mfn


def second_difference(u):
    return np.diff(np.pad(u, ((0, 0), (1, 1))), 2)


def test_rows_that_hold_a_boundary_at_zero_cost_little():
    def eliminated(u, load):
        return second_difference(u) * 100**2 + load * np.exp(u)

    def kept(u, load):
        return np.hstack([u[:, :1], eliminated(u, load)[:, 1:-1], u[:, -1:]])

    solvers = [mfn.Solver(residual, seconds=0) for residual in (eliminated, kept)]
    for load in np.linspace(1, 3, 12):
        inner = solvers[0].solve(0, np.zeros(99), context=load).x
        assert solvers[1].solve(0, np.zeros(101), context=load).x[1:-1] == pytest.approx(inner)
    assert solvers[1].evaluations < 1.5 * solvers[0].evaluations


def test_unknowns_that_vanish_by_symmetry():
    upper, kind = np.triu_indices(12), np.arange(12) % 3 == 0
    core = np.random.default_rng(0).normal(size=(12, 12))
    core = 0.3 * (core + core.T) * (kind[:, None] == kind) + np.diag(np.arange(12))

    def mean_field(x):
        density = np.zeros((12, 12))
        density[upper] = x
        orbitals = np.linalg.eigh(core - 0.3 * (density + np.triu(density, 1).T))[1][:, :4]
        return (orbitals @ orbitals.T)[upper] - x

    found = mfn.root(mfn.Simulator(mean_field), 0, x0=(np.eye(12) / 3)[upper])
    assert abs(mean_field(found.x)).max() < 1e-8
    assert found.evaluations < 60


@pytest.mark.parametrize("seed", [0, 1])
def test_unknowns_that_are_only_rounding_error_cost_no_jacobian(seed):
    random = np.random.default_rng(seed)
    upper, kind = np.triu_indices(12), np.arange(12) % 3 == 0
    core = random.normal(size=(12, 12))
    core = 0.3 * (core + core.T) * np.where(kind[:, None] == kind, 1, 1e-15) + np.diag(range(12))
    repulsion = random.uniform(0, 0.6, (12, 12))

    def mean_field(x, stretch):
        density = np.zeros((12, 12))
        density[upper] = x
        exchange = (repulsion + repulsion.T) * (density + np.triu(density, 1).T)
        orbitals = np.linalg.eigh(stretch * core - exchange)[1][:, :4]
        return (orbitals @ orbitals.T)[upper] - x

    solver = mfn.Solver(mfn.Simulator(mean_field), seconds=0)
    x = (np.eye(12) / 3)[upper]
    for stretch in np.linspace(1, 1.5, 6):
        x = solver.solve(0, x, context=stretch).x
        assert abs(mean_field(x, stretch)).max() < 1e-8
    assert solver.evaluations < 150


def test_a_triple_root_at_the_origin():
    found = mfn.root(lambda x: x * (x * x).sum(1, keepdims=True), 0, x0=[300.0, 300.0])
    assert abs(found.x).max() < 1e-3


def test_steps_at_a_steady_state_stay_cheap():
    def step(u):
        flux = np.pad(u + 0.3 * u**3, ((0, 0), (1, 1)), constant_values=((0, 0), (1.3, 0)))
        return u - old - 1.25 * np.diff(flux, 2)

    solver, old = mfn.Solver(step, seconds=0), np.zeros(5)
    for _ in range(150):
        old = solver.solve(0, old).x
    assert old + 0.3 * old**3 == pytest.approx(np.linspace(1.3, 0, 7)[1:-1])
    assert np.mean([record.evaluations for record in solver.log[-30:]]) <= 4


def test_trace_species_are_found_to_their_own_digits():
    @np.errstate(divide="ignore", invalid="ignore")
    def equilibrium(amounts):
        co, co2, o2, o = np.log(amounts / amounts.sum(1, keepdims=True)).T
        atoms = amounts @ np.array([[1, 1, 0, 0], [1, 2, 2, 1]]).T - [1, 2.5]
        return np.c_[atoms, co + o2 / 2 - co2 + 46.1, 2 * o - o2 - 16 + 61000 / 600]

    found = mfn.root(equilibrium, 0, x0=np.full(4, 0.25), bounds=(0, None))
    assert found.x == pytest.approx([2.13063662e-20, 1, 0.25, 1.39683369e-19], rel=1e-4, abs=0)


def test_the_slope_behind_a_kink_excuses_nothing():
    found = mfn.root(lambda x: x - 1 + 1e8 * np.maximum(x - 2, 0), 0, x0=[5.0])
    assert found.x == pytest.approx(1)


@pytest.mark.parametrize("n", [3, 12, 50])
def test_a_weakly_felt_unknown_has_settled_too(n):
    def residual(x):
        return 300 + np.append(np.ones(n - 1), 1e-6) * (x + 0.1 * x**3)

    root = np.linspace(1, 2, n)
    assert mfn.root(residual, residual(root), x0=np.ones(n)).x == pytest.approx(root, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_kept_jacobian_does_not_excuse_an_unknown_that_has_since_become_weak(seed):
    def residual(x, gain):
        u = np.hstack([1.5 + gain * (x[:, :1] - 1.5), x[:, 1:]])
        return u + 0.2 * u**3 - 10 * second_difference(u)

    solver, random = mfn.Solver(residual, seconds=0), np.random.default_rng(seed)
    root = random.uniform(1, 2, 40)
    for gain in (1, 1, 1, 1e-2, 1e-4, 1e-6):
        root = root * (1 + 0.03 * random.normal(size=40))
        found = solver.solve(residual(root[None], gain)[0], 1.5, context=gain, check=False)
        assert not found.converged or found.x == pytest.approx(root, rel=1e-3)


@pytest.mark.parametrize("coupling", [0.003, 0.1])
def test_an_unknown_in_doubt_does_not_hide_another_that_is_weak(coupling):
    def residual(x, gain):
        u = 1 + gain * (x - 1)
        return u + 0.1 * u**3 + coupling * np.roll(u, 1, -1)

    root = np.full(6, 2.0)
    solver = mfn.Solver(residual, seconds=0)
    solver.solve(residual(root, 1), root + 0.1, context=np.ones(6))
    # The kept Jacobian is now ten times too steep in one unknown, and far more so in the next.
    gain = np.array([1, 1, 1, 1, 0.1, 1e-7])
    start = root + np.array([0, 0, 0, 0, 0, 0.01])
    found = solver.solve(residual(root, gain), start, context=gain, warm_start=False, check=False)
    assert not found.converged or found.x == pytest.approx(root, rel=1e-3)


@pytest.mark.parametrize("start", [-2, 0.5])
def test_no_unknown_inherits_a_size_through_a_row_that_has_since_become_steep(start):
    def residual(x, gain):
        u, v = x[:, :1], x[:, 1:]
        return np.hstack([u * abs(u) + 0.2 * (u - v), gain * np.sinh(v)])

    root = np.float32([[2, 1]])
    solver = mfn.Solver(residual, seconds=0)
    for gain in np.float32([1e-3, 1e6]):
        y = residual(root, gain)[0]
        found = solver.solve(y, np.float32([start, 1]), context=gain, warm_start=False)
        assert found.x == pytest.approx(root[0], rel=1e-3)


def test_a_surrogate_that_is_too_steep_in_one_unknown_does_not_excuse_it():
    def residual(x):
        return 300 + np.array([2e-6, 1]) * x

    near = np.array([1.8, 1.4])

    def steep(x):
        return x.new_tensor(residual(near)) + x.new_tensor([1000, 1]) * (x - x.new_tensor(near))

    root = np.array([2.0, 1.5])
    found = mfn.root(residual, residual(root), mfn.FunctionLayer(steep, 0, 0), check=False)
    assert not found.converged or found.x == pytest.approx(root, rel=1e-3)


def test_curvature_far_from_zero_is_not_taken_for_rounding_in_float32():
    def residual(x):
        return np.c_[1e4 * (x[:, 0] - 1.3), 1e-4 * (2 + np.sin(x[:, 1]))].astype(np.float32)

    for start in np.geomspace(1000, 3000, 24):
        x0 = np.float32([2, start])
        solution = mfn.root(residual, 0 * x0, x0=x0, bounds=(0, 5000), check=False)
        assert not solution.converged


@pytest.mark.parametrize("offset", [1e6, 3e6])
def test_curvature_far_from_zero_is_not_taken_for_noise(offset):
    def residual(x):
        u = x - offset
        own = np.c_[np.sinh(u[:, 0]), np.arctan(u[:, 1]), u[:, 2] ** 3]
        return own + 0.3 * u + 0.1 * np.roll(u, 1, axis=1) - [1, 0.5, -1]

    starts = offset + np.random.default_rng(0).normal(0, 2, (40, 3))
    solutions = [mfn.root(residual, np.zeros(3), x0=start, check=False) for start in starts]
    found = np.array([solution.x for solution in solutions if solution.converged])
    assert len(found) >= 36
    assert abs(residual(found)).max() < 1e-5


def test_a_bend_within_a_finite_difference_is_not_taken_for_a_huge_slope():
    def residual(x):
        with np.errstate(over="ignore"):
            return np.cosh(x - np.float32(6000))

    for start in np.linspace(5997, 6003, 12, dtype=np.float32):
        assert not mfn.root(residual, 0, x0=start[None], check=False).converged


def test_an_underflow_in_float32_is_no_root():
    ones = np.ones(1, np.float32)
    assert not mfn.root(np.exp, 0 * ones, x0=ones, check=False).converged


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_prediction_that_has_underflowed_is_no_root(dtype, n):
    def residual(x, p):
        return np.hstack([np.exp(-x[:, :1]) - p[:, :1], np.sinh(x[:, 1:]) - p[:, 1:]])

    # The roots are evenly spaced, and the next in line lies where exp(-x) is zero.
    spacing = -0.4 * np.log(np.finfo(dtype).tiny)
    solver = mfn.Solver(residual, seconds=0)
    for k, level in enumerate([1, np.exp(-spacing), np.exp(-2 * spacing), 0]):
        context = np.array([level, 1 + k / 10], dtype)
        start = np.ones(n, dtype)
        solution = solver.solve(0, start, context=context, max_evaluations=2000, check=False)
        assert solution.converged == (level > 0)


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("offset", [3e3, 3e4, 1e6])
def test_a_slope_that_has_fallen_by_decades_since_a_probe_is_not_believed(offset, n):
    def solve(level):
        def residual(x):
            return np.hstack([np.exp(x[:, :1] - offset) - level, np.sinh(x[:, 1:]) - 1])

        return mfn.root(residual, np.zeros(n), x0=np.r_[offset, np.ones(n - 1)], check=False)

    solution = solve(1e-25)
    assert solution.converged
    assert solution.x[0] == pytest.approx(offset + np.log(1e-25), rel=5e-6)
    assert not solve(0).converged


@pytest.mark.parametrize("seed", range(3))
def test_hundreds_of_unknowns_that_vanish_together_cost_what_the_shifted_problem_does(seed):
    random = np.random.default_rng(seed)
    couplings = 0.015 * random.normal(size=(2, 400, 400))
    others = random.normal(size=400)
    offset = 0.1 * random.normal(size=800)

    def evaluations(shift):
        root = np.r_[others, np.full(400, shift)]

        def residual(x):
            error = (x - root).reshape(-1, 2, 400)
            return (np.tanh(np.einsum("cij,kcj->kci", couplings, error)) - error).reshape(x.shape)

        solution = mfn.root(residual, np.zeros(800), x0=root + offset)
        assert solution.x == pytest.approx(root, abs=1e-7)
        return solution.evaluations

    assert evaluations(0.0) <= evaluations(1.0) + 5


def test_a_slope_from_far_out_on_a_plateau_does_not_loosen_the_test():
    def residual(x):
        return np.c_[1e-11 * np.arctan(x[:, 0]), 1e10 * x[:, 1]]

    solutions = [
        mfn.root(residual, [-0.64e-11, 1e10], x0=[start, 2.0], check=False)
        for start in np.geomspace(30, 600, 80)
    ]
    found = [solution.x[0] for solution in solutions if solution.converged]
    assert len(found) > 24
    assert found == pytest.approx([np.tan(-0.64)] * len(found), abs=1e-7)


def test_steps_along_a_row_that_is_too_steep_do_not_bear_it_out():
    def residual(x):
        u, v = (x - 1).T
        return np.c_[1e6 * (np.sinh(u) + 0.3 * v), 1e-6 * (0.4 * u + v)].astype(np.float32)

    def jacobian(x):
        return np.array([[1e6 * np.cosh(x[0] - 1), 3e5], [4, 10]])

    for start in np.random.default_rng(0).normal(1, 0.3, (60, 2)).astype(np.float32):
        solver = mfn.Solver(residual, jacobian=jacobian, seconds=0)
        solution = solver.solve(np.zeros(2, np.float32), start, check=False, max_evaluations=20)
        assert not solution.converged or solution.x == pytest.approx(1, abs=1e-2)
