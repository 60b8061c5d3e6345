"""Generated kernels, against torch's own operations and dense autograd."""

import pytest
import torch
from helpers import randn
from programs import F64, PROGRAMS, assert_right_steps, laplacian, stepper
from torch.nn import functional as F
from torch.testing import assert_close

import torch_mfn as mfn
from benchmarks import random_programs
from torch_mfn.kernels.cpu.generated import machine_code
from torch_mfn.tracing import execution

UNARY = "abs acos asin asinh atan atanh ceil cos cosh erf exp exp2 expm1 floor log log10 log1p log2"
UNARY += " neg reciprocal relu rsqrt sigmoid sign sin sinh sqrt square tan tanh trunc"
OPERATIONS = [lambda a, b, name=name: getattr(a, name)() for name in UNARY.split()] + [
    lambda a, b: (a + 2).acosh() + torch.atan2(a, b) + (b + 3) ** a + 2**a,
    lambda a, b: a**3 + (a + 3) ** -2 + a.abs() ** 1.5 + (a + 3) ** 0.3 + a**0,
    # Releases of torch differ on the slope at a kink of clamp, so none is met exactly.
    lambda a, b: a.maximum(b) + 2 * a.minimum(b) + a.clamp(0.05, 0.6) + a.clamp(max=b + 0.01),
    lambda a, b: a.add(b, alpha=2) / 3 + (1 - a) + a.addcmul(a, b, value=2) + a.lerp(b, 0.3),
    lambda a, b: F.softplus(a, 2) + F.silu(a) + F.mish(a) + F.elu(a) + F.leaky_relu(a, 0.2),
    lambda a, b: F.gelu(a) + F.gelu(b, approximate="tanh") + F.hardtanh(a, 0, 0.5),
    lambda a, b: a.where((a > 0) & ~(b <= 0) | (a == b), b) + a.masked_fill(a != b, 2),
    lambda a, b: a * (0.1 * (a >= 0)) + b * (2 * (b < 0) - 1) + a * ((a > 0) ^ (b > 0)),
    lambda a, b: (800 * a).sigmoid() + torch.stack([a, b]).amax(0) + torch.stack([a, b]).prod(0),
]


@pytest.fixture
def no_tapes(monkeypatch):
    """Call the result, and any layer that runs on its tape fails the test."""
    return lambda: monkeypatch.setattr(execution.Program, "forward", None)


@pytest.mark.parametrize("operation", OPERATIONS)
def test_each_operation_has_torchs_value_and_slope_even_at_its_kinks(operation, no_tapes):
    def program(x):
        return torch.cat([5 * x[:9] + operation(x[:9], x[9:]), x[9:]])

    model = mfn.trace(program, 0.5 + randn(18) / 20, strategy="accumulate")
    x = torch.tensor([0, 0.5, 0.25, -0.5, 0.7, -0.1, 0.3, 0.9, 0.1], dtype=F64)
    x = torch.cat([x, x[:3] + 1e-3 * (x[:3] == 0), x[3:].flip(0)])
    no_tapes()
    with torch.no_grad():
        value, jacobian = model.linearize(x)
    assert_close(value, program(x), rtol=1e-14, atol=1e-15, equal_nan=True)
    expected = mfn.testing.dense_jacobian(program, x)
    if expected.isfinite().all():
        assert_close(jacobian.to_dense(), expected)
    x = 0.2 + x.abs() / 2
    with torch.no_grad():
        assert_close(model.linearize(x)[1].to_dense(), mfn.testing.dense_jacobian(program, x))


@pytest.mark.parametrize("samples", [1, 2, 11])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("name", ["stepper", "upwind", "verlet", "grid", "graph"])
def test_a_step_runs_no_torch_operation_of_the_program(name, dtype, samples, no_tapes):
    program, x = PROGRAMS[name], (randn(samples, 52) / 3).to(dtype)
    model = mfn.trace(program, x[0], strategy="factorise")
    values = torch.stack([program(row.clone()) for row in x])
    expected = torch.linalg.solve(mfn.testing.dense_jacobian(program, x), -values)
    assert "no kernel" not in model.explain()
    no_tapes()
    assert_close(mfn.newton_step(model, x), expected, rtol=0, atol=1e3 * torch.finfo(dtype).eps)


def test_a_sample_that_needs_pivoting_gets_it_and_leaves_the_others_alone():
    def program(u):
        return u**3 + F.pad(u, (1, -1)) + 0.9 * F.pad(u, (-1, 1))

    model, x = mfn.trace(program, randn(10)), 2 + randn(5, 10) / 9
    x[3] = 1e-7 * randn(10)
    assert_right_steps(model, program, x, 1e-12)
    y = torch.stack([*map(program, x + 0.01)])
    found = mfn.invert(model, y, x)
    assert_close(found.x, x + 0.01)
    assert_close(mfn.invert(model, y[0], x[0]).history, found.history[0, : found.steps[0] + 1])


def test_an_infinite_slope_beside_a_boundary_spoils_nothing():
    def power(u):
        return 3 * u + F.pad(u, (1, -1)) ** (0.5 + u / 9)

    model, x = mfn.trace(power, 1 + randn(9) / 9), 1 + randn(9) / 9
    step = mfn.newton_step(model, x)
    assert_close(power(x + 1e-6 * step) - power(x - 1e-6 * step), -2e-6 * power(x))


def test_other_numbers_weights_and_sizes_compile_nothing(monkeypatch):
    def made(rate, n):
        weight = torch.nn.Parameter(rate + randn(n) / 9)

        def program(u, known):
            return u + rate * laplacian(weight * u.sin()) * known[0] + known[1]

        return program, mfn.trace(program, randn(n), context=randn(2)), weight

    known = randn(2) / 3
    mfn.newton_step(made(0.1, 20)[1], randn(20), context=known)
    monkeypatch.setattr(machine_code, "Printer", None)
    (program, model, weight), x = made(0.2, 37), randn(37)
    weight.data *= 2
    dense = torch.func.jacrev(program)(x, known).detach()
    assert_close(mfn.newton_step(model, x, context=known), -dense.inverse() @ program(x, known))


def test_a_loop_is_read_from_disk_and_a_damaged_file_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr(machine_code, "_folder", lambda: tmp_path)
    model = mfn.trace(lambda u: (u.cosh().log1p().atan() + u).asinh(), x := randn(5))
    with torch.no_grad():
        assert_close(model(x), (x.cosh().log1p().atan() + x).asinh())
    whole, *_ = tmp_path.iterdir()
    assert machine_code._read(whole.name) == whole.read_bytes()[32:]
    whole.write_bytes(whole.read_bytes()[:-9])
    assert machine_code._read(whole.name) is None


def test_without_sleef_the_c_library_serves(monkeypatch):
    monkeypatch.setattr(machine_code, "library", lambda name, bits: (name, 1))

    def program(u):
        return u + (u.sinh().atan() * u.roll(1).erf()).cos() / 9

    assert_right_steps(mfn.trace(program, randn(11)), program, randn(5, 11))


def test_explain_says_which_layer_has_no_kernel_and_the_rest_still_use_theirs():
    def mixed(u):
        u = stepper(u, 2)
        return stepper(u + torch.special.i0(u.roll(1) / 9), 2)

    model = mfn.trace(mixed, randn(100), strategy="factorise")
    assert model.explain().count("no kernel, since there is no rule for this i0") == 1
    assert_right_steps(model, mixed, randn(2, 100) / 3)


@pytest.mark.parametrize(
    ("program", "start"),
    [
        (lambda x: x.sin() + 2, 1e12), (lambda x: (-x * x).exp(), 20.0),
        (lambda x: 1e20 * (x - 1).abs() + 1e12, 2.0), (lambda x: 1 / x, 1e150),
    ],
)  # fmt: skip
def test_full_steps_find_no_root_where_there_is_none(program, start):
    model, x = mfn.trace(program, 1 + randn(3) / 9), torch.full((3,), start, dtype=F64)
    assert not mfn.invert(model, 0 * x, x, check=False).converged


def test_full_steps_keep_to_bounds_and_limits_and_see_a_small_unknown():
    scale = torch.tensor([1e9, 1.0, 1e-9], dtype=F64)
    model, y = mfn.trace(lambda x: (x / scale).sinh() * scale, scale), 3 * scale
    assert_close(mfn.invert(model, y).x / scale, (y / scale).asinh())
    assert mfn.invert(model, y, max_steps=2, check=False).steps == 2
    found = mfn.invert(model, y, bounds=(2 * scale, None), check=False)
    assert found.status == mfn.Status.AT_BOUND
    assert (found.x >= 2 * scale).all()


@pytest.mark.parametrize("operation", random_programs.OPERATIONS[:6])
def test_a_kink_on_one_site_is_compiled(operation):
    def program(u):
        u = u.clone()
        u[0] = u[0] + operation(u[1], u[2])
        return u

    x = torch.linspace(1, 2, 18, dtype=F64)
    assert_close(mfn.invert(mfn.trace(program, x), program(x)).x, x)


@pytest.mark.parametrize("seed", range(8))
def test_random_programs_agree_with_eager_torch_and_dense_autograd(seed):
    assert random_programs.is_right(seed)


def test_invalid_code_raises_before_llvm_can_end_the_process():
    used_too_soon = "define i64 @loop() {\n%a = add i64 %b, 1\n%b = add i64 %a, 1\nret i64 %b\n}"
    with pytest.raises(RuntimeError, match="invalid code"):
        machine_code._compile(used_too_soon, "loop")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_floor_of_a_quotient_is_that_of_eager_torch(dtype):
    def program(u):
        return u + (u / 0.7 + 1).floor() + (u / 0.7).ceil()

    u = torch.arange(1, 200, dtype=dtype) * 0.7
    assert torch.equal(mfn.trace(program, u)(u), program(u))
