"""The verdict "converged" is true in any units, for `invert` and for `root`."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import F64, neighbour, randn, shaken
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_mfn as mfn
from benchmarks import units
from torch_mfn import Status
from torch_mfn.linalg.estimates import absolute_product

F32 = torch.float32
both_solvers = pytest.mark.parametrize("solver", ["invert", "root"])
both_dtypes = pytest.mark.parametrize("dtype", [F64, F32])


def solve(solver, function, y, x0, width=0, **options):
    """`root` gets a surrogate that is a tenth too steep."""
    if solver == "invert":
        return mfn.invert(mfn.FunctionLayer(function, width, width), y, x0, check=False, **options)
    surrogate = mfn.FunctionLayer(lambda x: 1.1 * function(x), width, width)
    return mfn.root(function, y, surrogate, x0, check=False, **options)


def beside_a_large_unknown(function, size):
    return lambda x: torch.cat([x[..., :1] - size, function(x[..., 1:])], -1)


def laplacian(u):
    return 2 * u - neighbour(u, 1) - neighbour(u, -1)


@both_solvers
@both_dtypes
@settings(max_examples=3)
@given(st.integers(1000, 10**6))
def test_random_units_give_no_wrong_answer_and_few_failures(solver, dtype, seed):
    with torch.no_grad():
        counts = units.trial(solver, dtype, True, seed, 20)
    assert counts["wrongly marked converged"] == 0
    assert counts["solved"] >= 19


@both_solvers
@pytest.mark.parametrize("which", range(len(units.ROOTLESS)))
def test_a_large_unknown_does_not_hide_an_equation_with_no_root(solver, which):
    dtype, size = (F32, 1e7) if which % 2 else (F64, 1e14)
    x0 = torch.tensor([[size, 3], [size, -0.7], [0, 25]], dtype=dtype)
    function = beside_a_large_unknown(units.ROOTLESS[which], size)
    limit = {"max_evaluations": 40} if solver == "root" else {"max_steps": 60}
    assert not solve(solver, function, 0 * x0, x0, **limit).converged.any()


@both_solvers
@pytest.mark.parametrize(("dtype", "start"), [(F64, -700), (F32, -80)])
@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_residual_that_underflows_to_zero_is_no_root(solver, dtype, start, unit):
    x0 = torch.tensor([[start], [start + 0.4], [start + 0.7]], dtype=dtype)
    assert not solve(solver, lambda x: unit * x.exp(), 0 * x0, x0).converged.any()
    assert not solve(solver, lambda x: unit * x.exp(), 0 * x0[0], x0[0]).converged


@both_solvers
@both_dtypes
def test_a_jump_to_where_f_underflows_is_no_root_but_one_to_the_edge_of_a_plateau_is(solver, dtype):
    x0 = torch.tensor([[0.0], [0.01], [-0.003]], dtype=dtype)
    limit = {"max_evaluations" if solver == "root" else "max_steps": 40}
    assert not solve(solver, lambda x: (-x * x).exp(), 0 * x0, x0, **limit).converged.any()
    assert solve(solver, lambda x: (x - 1).relu(), 0 * x0[0], x0[0] + 3).converged


@both_solvers
def test_a_voltage_beside_a_carrier_density_is_right(solver):
    def junction(x):
        density, voltage = x.unbind(-1)
        return torch.stack([density - 1e16, 1e10 * (voltage / 0.025).exp() - density], -1)

    x0 = torch.tensor([1e16, 1.0], dtype=F64)
    solution = solve(solver, junction, 0 * x0, x0, 1)
    assert solution.converged
    assert solution.x[1] == pytest.approx(0.025 * math.log(1e6), 1e-8)


@both_solvers
@both_dtypes
def test_cube_roots_of_very_different_sizes_are_each_right(solver, dtype):
    y = torch.tensor([1e-6, 1e6, -1e-15], dtype=dtype)
    solution = solve(solver, lambda x: x**3, y, torch.ones_like(y))
    assert solution.converged
    assert_close(solution.x, y.new_tensor([1e-2, 1e2, -1e-5]), rtol=1e-4, atol=0)


@both_solvers
def test_an_unknown_that_is_a_small_part_of_every_equation_must_still_settle(solver):
    def function(x):
        return torch.stack([x[..., 0], x[..., 0] + 1e-9 * x[..., 1].sinh()], -1)

    x = torch.tensor([1.0, 0.5], dtype=F64)
    solution = solve(solver, function, function(x), x * 3, 1)
    assert not solution.converged or abs(solution.x[1] - 0.5) < 1e-3


def test_a_large_unknown_does_not_hide_a_group_that_rounding_blurs():
    matrix = torch.tensor([[1, 1], [1, 1.000003]]) * 0.7
    function = beside_a_large_unknown(lambda x: (x[..., None, :] * matrix).sum(-1) + 0.1, 1e7)
    x = torch.cat([torch.full((50, 1), 1e7), 1 + torch.rand(50, 2)], 1)
    y = function(x.double()).float()
    solution = solve("invert", function, y, x * 1.5, 1)
    # Rounding may also happen to leave no residual, or one that needs no correction.
    assert set(solution.status.tolist()) <= {Status.CONVERGED, Status.PRECISION_LIMIT}
    assert (~solution.converged[solution.residual_norm > 0]).float().mean() > 0.5


def test_a_far_start_does_not_loosen_the_test_for_a_zero_target():
    zero, starts = torch.zeros(1, dtype=F64), torch.tensor([[3.0], [25.0], [60.0]], dtype=F64)
    x = mfn.root(lambda x: x.sinh() - 1, zero, mfn.FunctionLayer(torch.sinh, 0, 0), starts).x
    assert_close(x, torch.full_like(x, math.asinh(1)), rtol=1e-8, atol=0)


@pytest.mark.parametrize("steepness", [1e4, 1e12, 1e20])
def test_a_surrogate_that_is_far_too_steep_gives_no_false_answer(steepness):
    surrogate, x0 = mfn.FunctionLayer(lambda x: steepness * (x - 3), 0, 0), 3 + 0 * randn(2)
    solution = mfn.root(lambda x: x - 1, 0 * x0, surrogate, x0, check=False)
    assert not solution.converged or torch.allclose(solution.x, torch.ones_like(x0))


def fields(n):
    s = torch.linspace(-1, 1, n, dtype=F64)
    wave = (math.pi * s).sin()
    shapes = (
        (wave - wave.flip(0)) / 2,
        torch.arange(n) % 3 - 1,
        s.abs() < 0.3,
        (-40 * s.abs()).exp(),
    )
    return torch.stack([shape.double() for shape in shapes])


FIELD_EQUATIONS = {
    "cubic": lambda u: u + 0.3 * laplacian(u) + u**3,
    "uncoupled": lambda u: u + u**3,
    "cancelling": lambda u: 80 * laplacian(u) + (1 + u) ** 4 - 1,
    "fixed ends": lambda u: torch.cat(
        [u[..., :1], (laplacian(u) + u.sinh())[..., 1:-1], u[..., -1:].tanh()], -1
    ),
}


@both_solvers
@both_dtypes
@pytest.mark.parametrize("name", FIELD_EQUATIONS)
def test_fields_that_cross_zero_or_rest_on_it_converge(solver, dtype, name):
    function, x = FIELD_EQUATIONS[name], fields(33).to(dtype)
    solution = solve(solver, function, function(x), torch.full_like(x, 0.01), 1)
    assert solution.converged.all()
    assert_close(solution.x, x, rtol=0, atol=1e-7 if dtype == F64 else 1e-3)


@both_dtypes
def test_a_tail_far_below_the_rounding_of_f_converges(dtype):
    def function(u):
        return 0.3 * laplacian(u) + u.exp() - 1

    x = (-torch.linspace(-12, 12, 129, dtype=dtype).square()).exp()
    solution = solve("invert", function, function(x), torch.full_like(x, 0.01), 1)
    assert solution.converged
    assert_close(solution.x, x, rtol=0, atol=1e-12 if dtype == F64 else 1e-5)


@both_solvers
def test_atol_may_differ_by_entry_and_by_sample(solver):
    y, x0 = torch.tensor([1.0, 0.0], dtype=F64), torch.ones(2, dtype=F64)
    function = lambda x: torch.stack([x[..., 0] ** 3, x[..., 1].exp()], -1)  # noqa: E731
    atol = torch.tensor([[0, 2.0], [2.0, 0]])
    limit = {"max_evaluations" if solver == "root" else "max_steps": 30}
    solution = solve(solver, function, y, 2 * x0, atol=atol, **limit)
    assert solution.converged.tolist() == [True, False]
    assert solution.x[0, 0] == pytest.approx(1, 1e-8)
    with pytest.raises(ValueError, match="atol holds -1"):
        solve(solver, function, y, x0, atol=torch.tensor([0.0, -1]))


@both_solvers
@pytest.mark.parametrize(
    ("function", "y", "x0", "size"),
    [
        (torch.square, [4, 9], [0, 0], [2, 3]),
        (torch.sqrt, [2, 3], [0, 1], [4, 9]),
        (torch.relu, [2, 3], [-1, 1], [2, 3]),
        (lambda x: (-x).sqrt(), [2, 3], [0, 0], [4, 9]),
        (lambda x: x * (x * x).sum(-1, True).sqrt(), [15, 20], [0, 0], [3, 4]),
        (lambda x: torch.stack([(x[..., 0] - 1) ** 2, x.sum(-1)], -1), [0, 0], [1, 1], [1, 1]),
    ],
)
def test_a_start_whose_jacobian_is_singular_or_nan_is_left(solver, function, y, x0, size):
    y, x0, size = torch.tensor([y, x0, size], dtype=F64)
    solution = solve(solver, function, y, x0, 1)
    assert solution.converged
    assert_close(solution.x.abs(), size, rtol=1e-6, atol=0)


def robertson(u):
    a, b, c = u.unbind(-1)
    return torch.stack(
        [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b], -1
    )


@pytest.mark.parametrize(("dtype", "decades", "rtol"), [(F64, 18, 1e-6), (F32, 10, 1e-2)])
def test_an_implicit_euler_step_of_robertsons_reactions_converges_at_any_length(
    dtype, decades, rtol
):
    steps = 10.0 ** torch.arange(-2, decades + 1, dtype=F64)
    model = mfn.FunctionLayer(lambda u, dt: u - dt * robertson(u), 2, 2, context=True)
    x = mfn.invert(model, torch.tensor([1, 0, 0], dtype=dtype), context=steps[:, None].to(dtype)).x
    for found, dt in zip(x.double(), steps.tolist(), strict=True):
        # With c = 3e7 dt b^2 and a = 1 - b - c, the first equation is a cubic in b.
        k, decay = 3e7 * dt, 1 + 0.04 * dt
        b = np.roots([1e4 * dt * k, decay * k, decay, 1 - decay]).real.max()
        a = (1 + 1e4 * dt * k * b**3) / decay
        assert_close(found, torch.tensor([a, b, k * b * b]), rtol=rtol, atol=0)


@both_solvers
@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_complex_unknowns_of_a_holomorphic_function(solver, dtype):
    def function(z):
        return (2 + 1j) * z + 0.1 * z.exp() - 0.5j * neighbour(z, 1)

    z = randn(3, 5, dtype=dtype)
    assert_close(solve(solver, function, function(z), None, 1).x, z, rtol=1e-4, atol=1e-4)
    starts = torch.tensor([[1 + 1j], [2]], dtype=dtype)
    roots = solve(solver, lambda z: 1 + z * z, 0 * starts, starts).x
    assert_close(roots.square(), -torch.ones_like(roots), rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "function", [torch.conj, torch.abs, lambda z: z * z.abs(), lambda z: z + z.real / 9]
)
def test_a_function_that_is_not_holomorphic_is_refused(function):
    z = randn(4, dtype=torch.complex128)
    for layer in (mfn.FunctionLayer(function, 0, 0), mfn.SparseLayer(function, torch.eye(4))):
        with pytest.raises(ValueError, match="not holomorphic"):
            mfn.invert(layer, z)


@given(st.integers(1, 40), st.floats(0.05, 1), st.integers(0, 1000))
def test_the_estimate_of_the_terms_is_a_close_lower_bound_in_any_units(n, density, seed):
    torch.manual_seed(seed)
    rows, columns = 10 ** (6 * randn(2, n))
    matrix = rows[:, None] * (randn(n, n) * (torch.rand(n, n) < density) + torch.eye(n)) / columns
    ratio = absolute_product(lambda v: v @ matrix.mT, columns[None]) / (matrix.abs() @ columns)
    assert 0.2 / n**0.5 < ratio.min() <= ratio.max() < 1 + 1e-12


def test_the_estimate_of_the_terms_does_not_depend_on_the_size_of_the_batch():
    v = randn(400, 200).abs()
    assert_close(absolute_product(laplacian, v)[:3], absolute_product(laplacian, v[:3]))


def test_a_fused_product_multiplies_as_its_dense_matrix_does():
    layers = mfn.BandedLayer(2, 1, periodic=True), mfn.FluxLayer(), mfn.BandedLayer(channels=2)
    model, x, v = shaken(mfn.Chain(*layers)), randn(11, 8), randn(2, 11, 8)
    expected = (mfn.testing.dense_jacobian(model, x) @ v[..., None])[..., 0]
    with torch.no_grad():
        assert_close(model.linearize(x)[1] @ v, expected)


@both_solvers
def test_a_start_that_is_an_exact_root_needs_no_regular_jacobian(solver):
    x0 = torch.ones(2, dtype=F64)
    solution = solve(solver, lambda x: (x - 1) ** 2, 0 * x0, x0)
    assert (solution.status, solution.steps) == (Status.CONVERGED, 0)


@pytest.mark.filterwarnings("ignore:This surrogate will be of little help")
@pytest.mark.parametrize("fitted", [False, True])
def test_a_surrogate_that_wrongly_couples_a_small_unknown_does_not_excuse_it(fitted, tmp_path):
    def function(x):
        return x + 0.3 * unit * (x / unit).tanh()

    unit = torch.ones(16, dtype=F64).index_fill(0, torch.tensor(5), 1e-14)
    surrogate = mfn.FunctionLayer(lambda x: 1.2 * x + 0.03 * neighbour(x, 1), 0, 1)
    if fitted:
        mfn.save(mfn.fit(unit * randn(32, 16), function, steps=20, progress=False), tmp_path / "m")
        surrogate = mfn.load(tmp_path / "m")
    x = unit * randn(4, 16)
    solution = mfn.root(function, function(x), surrogate, max_evaluations=50, check=False)
    assert (((solution.x - x) / unit)[solution.converged].abs() < 1e-4).all()
    assert_close(solution.x, x, rtol=0, atol=1e-8)


def test_a_steep_change_of_phase_is_not_taken_for_rounding_in_float32():
    def enthalpy(t):
        return 2.1 * (t - 273.15) + 3 * torch.sigmoid((t - 273.15) / 0.05)

    right = scipy.optimize.brentq(
        lambda t: enthalpy(torch.tensor(t, dtype=F64)).item() - 0.15, 200, 300
    )
    solution = solve("invert", enthalpy, torch.tensor([0.15]), torch.tensor([280.0]))
    assert abs(solution.x - right) < 0.01


def test_curvature_over_a_huge_correction_is_not_taken_for_rounding():
    def rootless(x):
        u, v = x.unbind(-1)
        return torch.stack([u.exp() + 0.1, v**3 + 0.7 * u + 0.8 * v], -1)

    model = mfn.FunctionLayer(rootless, 1, 1)
    x0 = torch.cartesian_prod(torch.linspace(-87, -70, 60), torch.linspace(3, 8, 10)).float()
    y = torch.tensor([0.0, -0.5], dtype=F32).expand_as(x0)
    assert not mfn.invert(model, y, x0, check=False).converged.any()


@both_solvers
@pytest.mark.parametrize(("dtype", "weak", "unit"), [(F32, 1e-7, 1e15), (F64, 1e-18, 1e30)])
def test_a_weak_coupling_that_wins_the_pivot_by_its_unit_does_no_harm(solver, dtype, weak, unit):
    def function(x):
        u, v = x.unbind(-1)
        return torch.stack([unit * (weak * u + v.sinh()), u.sinh() + v], -1)

    x = torch.tensor([[-2, 0.4], [0.4, -0.7], [1.5, 1.5]], dtype=dtype)
    solution = solve(solver, function, function(x), x.new_tensor([1, 3]).expand_as(x), width=1)
    assert solution.converged.all()
    assert_close(solution.x, x, rtol=1e-3, atol=0)
