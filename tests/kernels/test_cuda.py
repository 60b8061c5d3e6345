"""What can be checked of CUDA anywhere, and with a GPU the rest. test_band.py runs the solves."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
from helpers import F64, LEARNED, dominant, every_kind, forced, randn, scattered, shaken, smooth
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torch_mfn as mfn
from benchmarks import gpu
from benchmarks.counting import counted
from benchmarks.workloads import WORKLOADS
from torch_mfn.kernels import BandPattern, backends, reference
from torch_mfn.layers import Scaling
from torch_mfn.newton.progress import Progress

ROOT = Path(__file__).parents[2]
interpreted = pytest.mark.skipif(torch.cuda.is_available(), reason="it needs Triton's interpreter")


class WithoutDeviceGuard(torch.overrides.TorchFunctionMode):
    """A few methods ask for CUDA itself, even of a fake tensor. They run as if on the CPU."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        if function.__name__ not in ("__getitem__", "__setitem__", "contiguous", "__invert__"):
            return function(*arguments, **keywords or {})
        tensors = [leaf for leaf in tree_leaves(arguments) if torch.is_tensor(leaf)]
        (device,) = {tensor.device for tensor in tensors}
        for tensor in tensors:
            tensor.fake_device = torch.device("cpu")
        result = function(*arguments, **keywords or {})
        for tensor in tensors if result is None else [*tensors, result]:
            tensor.fake_device = device
        return result


def skip_if_triton_is_old():
    if pytest.importorskip("torch_mfn.kernels.cuda.launching").VERSION < (3, 5):
        pytest.skip("before 3.5, Triton gets simpler kernels")


@pytest.mark.skipif(not shutil.which("g++"), reason="the emulator needs g++")
def test_every_kernel_runs_from_the_real_launcher_with_no_race_and_a_missing_barrier_is_caught():
    skip_if_triton_is_old()
    command = [sys.executable, "-m", "tests.emulator.checks", "--quick"]
    environment = os.environ | {"TRITON_INTERPRET": "0"}
    done = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert not done.returncode, done.stdout + done.stderr
    records = [json.loads(line) for line in done.stdout.splitlines()]
    assert "without barriers" in [record["check"] for record in records]
    launches = [kernel for record in records for kernel in record["kernels"]]
    names, _, instructions, _, spilled = zip(*launches, strict=True)
    sources = "".join(path.read_text() for path in ROOT.glob("torch_mfn/kernels/cuda/*.py"))
    assert set(names) == {"sweep_traced", *re.findall(r"@kernel\ndef (\w+)", sources)}
    assert max(instructions) < 5000
    assert not any(spilled)


@interpreted
@pytest.mark.parametrize(
    ("name", "launches", "waits"),
    [
        ("tridiagonal", 3, 1),
        ("tridiagonal, long", 3, 1),
        ("forward", 2, 0),
        ("newton_step", 4, 1),
        ("forward, on a grid", 2, 0),
        ("traced newton_step", 8, 1),
        ("invert", 60, 8),
    ],
)
def test_calls_take_few_launches_and_give_the_values_of_the_cpu(
    name, launches, waits, quick_triton
):
    skip_if_triton_is_old()
    work = WORKLOADS[name](1, F64, "cpu")
    expected = work.run()
    with counted() as counts:
        found = work.run()
    assert_close(found, expected)
    assert sum(counts.launches.values()) <= launches
    assert counts.waits <= waits


@interpreted
def test_the_command_for_a_gpu_compares_times_and_reports(quick_triton, capsys, monkeypatch):
    monkeypatch.setattr(
        gpu, "best_times", lambda calls: {name: 1.0 for name, f in calls.items() if f().numel()}
    )
    assert gpu.main(["tridiagonal", "--batch", "1", "--device", "cpu"]) == 0
    assert "| tridiagonal | float32 | yes |" in capsys.readouterr().out


def on_both(compute):
    """What Triton's interpreter gives must be what plain torch does."""
    with mfn.use_backend("triton"):
        found = compute()
    with mfn.use_backend("torch"):
        assert_close(found, compute(), rtol=1e-9, atol=1e-9)


@interpreted
@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize(
    "names",
    [
        ["banded", "flux", "pointwise"],
        ["uneven", "affine", "channels", "anticausal", "context"],
        ["periodic", "pointwise channels", "fields", "scaling"],
    ],
)
def test_learned_layers_give_values_steps_and_gradients(names, tiled, quick_triton, monkeypatch):
    if tiled:
        monkeypatch.setattr("torch_mfn.kernels.cuda.network_runs.MOST_UNKNOWNS", 8)
    makers = LEARNED | {
        "context": lambda: mfn.FluxLayer(hidden=1, context=2),
        "fields": lambda: mfn.BandedLayer(hidden=2, channels=2, context_fields=1),
        "scaling": lambda: Scaling.of(randn(1, 2, 2), randn(6, 2)),
    }
    model = shaken(mfn.Chain(*(makers[name]() for name in names)))
    x, y = randn(2, 2 - tiled, 12)
    context = randn(len(x), 6 if "fields" in names else 2).requires_grad_()

    def compute():
        value, jacobian = model.linearize(x.requires_grad_(), context)
        loss = (jacobian.solve(value - y) * y).sum()
        grads = torch.autograd.grad(loss, [x, context, *model.parameters()], materialize_grads=True)
        with torch.no_grad():
            free_value, free = model.linearize(x, context)
            return value, grads, free_value, free @ y, free.factors[0].to_dense()

    on_both(compute)


@interpreted
@pytest.mark.parametrize("kind", ["plain", "mixed"])
def test_layers_along_the_axes_of_a_grid_run_as_one(kind, quick_triton, monkeypatch):
    grid, inner = mfn.Grid(3, 5), [mfn.BandedLayer(hidden=2), mfn.BandedLayer(1, 0, hidden=2)]
    if kind == "mixed":
        monkeypatch.setattr("torch_mfn.kernels.cuda.network_runs.MOST_UNKNOWNS", 16)
        monkeypatch.setattr("torch_mfn.kernels.cuda.grid_runs._SHARED_ENTRIES", 256)
        grid, options = mfn.Grid(2, 3, 2, channels=2), {"hidden": 1, "channels": 2}
        inner = [
            mfn.BandedLayer(periodic=True, **options),
            mfn.Chain(mfn.BandedLayer(0, 1, context=2, sites=3, **options)),
        ]
    model = shaken(mfn.Chain(*(mfn.AxisLayer(one, grid, k) for k, one in enumerate(inner))))
    (x, y), context = randn(2, 1 + (kind == "plain"), grid.n), randn(2)

    def compute():
        value, jacobian = model.linearize(x.requires_grad_(), context)
        loss = (jacobian.solve(value - y) * y).sum()
        grads = torch.autograd.grad(loss, [x, *model.parameters()], materialize_grads=True)
        slope = torch.autograd.grad(model(x, context).square().sum(), x, create_graph=True)[0]
        second = torch.autograd.grad((slope * y).sum(), x)
        with torch.no_grad():
            free = model.linearize(x, context)[1]
            return value, grads, second, free @ y, free.mT @ y, free.slogdet()[1]

    on_both(compute)
    if kind == "plain":
        skip_if_triton_is_old()
        with counted() as counts:
            step = mfn.newton_step(model, x, y)
        assert_close(step, mfn.newton_step(model, x, y))
        assert sum(counts.launches.values()) <= 4
        with mfn.use_backend("triton"), torch.no_grad():
            assert_close(mfn.invert(model, model(x), x + 1e-5).x, x)


@interpreted
def test_traced_programs_run_in_generated_kernels(quick_triton):
    band = dominant(n=6)

    def program(u, p):
        for _ in range(2):
            u = u + p * torch.where(u > 0, u.sin(), u.roll(1).exp() / 4) + 0.1 * u.erf() ** 2
        return band.solve(u)

    x, p = randn(2, 6), randn(2, 1) / 9
    model = mfn.trace(program, x[0], context=p[0], strategy="factorise")

    def compute():
        y, jacobian = model.linearize(x, p)
        return (
            y,
            jacobian @ x,
            mfn.newton_step(model, x, context=p),
            mfn.invert(model, y, x + 1e-4, context=p).x,
        )

    with counted() as counts:
        mfn.newton_step(model, x, context=p)
    assert counts.launches["sweep_traced"]
    on_both(compute)


@interpreted
def test_sparse_factors_solve_both_ways_and_know_their_growth(quick_triton):
    layer, (x, b) = forced("sparse", scattered(9, 0.3).double()), randn(2, 2, 9)
    dense = layer.linearize(x)[1].to_dense()
    with counted() as counts, torch.no_grad():
        factors = layer.linearize(x)[1].lu()
        found = factors.solve(b), factors.mT.solve(b)
    assert counts.launches["factor_rows"]
    assert_close(found, (torch.linalg.solve(dense, b), torch.linalg.solve(dense.mT, b)))


@interpreted
@pytest.mark.parametrize("limit", ["MOST_ROWS", "MOST_ENTRIES"])
@pytest.mark.parametrize("diagonal", [2.0, 0.1])
def test_long_and_wide_bands_are_backward_stable(limit, diagonal, quick_triton, monkeypatch):
    monkeypatch.setattr(f"torch_mfn.kernels.cuda.band_solves.{limit}", 4)
    data, b = torch.tensor([-1, diagonal, -1], dtype=F64)[:, None].repeat(2, 1, 14), randn(14)
    product = mfn.Product.stacked(mfn.Band(data + 1e-3 * randn(2, 3, 14), 1, 1))
    on_both(lambda: (product.solve(b), product.mT.solve(b)))


@given(
    st.integers(1, 30), st.integers(0, 9), st.integers(0, 9), st.booleans(), st.integers(1, 5),
    st.integers(0, 99),
)  # fmt: skip
def test_elimination_by_blocks_agrees_with_dense_lapack(n, lower, upper, periodic, columns, seed):
    blocked = pytest.importorskip("torch_mfn.kernels.cuda.blocked_lu")
    torch.manual_seed(seed)
    data, b = randn(2, 3, lower + upper + 1, n), randn(3, 2, n)
    # Unless the band is triangular, this swaps the rows of each pair.
    is_swapped = (torch.arange(n) < n // 2 * 2) * (lower * upper > 0)
    data[:, :, lower + is_swapped * (1 - 2 * (torch.arange(n) % 2)), torch.arange(n)] += 60
    first, second = mfn.Band(data, lower, upper, periodic=periodic).to_dense()
    with patch.object(blocked, "_LEAST_COLUMNS", columns):
        factors = blocked.BlockedFactors(data, BandPattern(lower, upper, periodic))
    dense = second @ first
    assert_close(factors.solve(b, False), torch.linalg.solve(dense, b.mT).mT)
    assert_close(factors.solve(b, True), torch.linalg.solve(dense.mT, b.mT).mT)
    assert_close(factors.slogdet(), tuple(torch.linalg.slogdet(dense)))
    assert not factors.info.any()


@pytest.fixture
def first_use(quick_triton, monkeypatch):
    """The interpreter stands in for a card that no kernel has run on."""

    def needs_check(like):
        return mfn.get_backend(like) == "triton"

    for module in ("kernels.backends", "tracing.fused_steps"):
        monkeypatch.setattr(f"torch_mfn.{module}.needs_check", needs_check)
    monkeypatch.setattr(backends, "_triton_failures", [])
    monkeypatch.setattr(backends, "_checked", set())


@interpreted
@pytest.mark.parametrize(
    ("broken", "error", "words"),
    [
        ("solve_bands", RuntimeError("Failed to find C compiler."), "Install a C compiler"),
        ("solve_bands", PermissionError("Read-only file system"), "TRITON_CACHE_DIR"),
        ("solve_bands", None, "bands in torch.float64.*not close"),
        ("sweep_layers", None, "networks in torch.float64.*not close"),
        ("sweep_traced", None, "a traced program"),
    ],
)
def test_a_kernel_that_fails_its_first_check_gives_way_with_one_warning(
    broken, error, words, first_use, monkeypatch
):
    skip_if_triton_is_old()
    from torch_mfn.kernels.cuda import launching, self_checks

    def launch(function, *arguments, original=launching.launch, **constants):
        if error:
            raise error
        original(function, *arguments, **constants)
        if function.__name__ == broken:
            arguments[2].mul_(1.01)

    x = randn(2, 6)
    layer = mfn.trace(smooth, x[0]) if "traced" in broken else mfn.BandedLayer(hidden=1).double()
    expected = mfn.newton_step(layer, x).detach()
    monkeypatch.setattr(self_checks, "_N", 4)
    monkeypatch.setattr(launching, "launch", launch)
    with mfn.use_backend("triton"), torch.no_grad():
        with pytest.warns(UserWarning, match=f"Triton 3.*with torch 2.*{words}") as caught:
            assert_close(mfn.newton_step(layer, x), expected)
        assert (len(caught), mfn.get_backend()) == (1, "torch")


@interpreted
def test_a_triton_that_is_too_old_for_the_band_kernels_draws_one_warning(first_use, monkeypatch):
    monkeypatch.setattr("torch_mfn.kernels.cuda.self_checks._N", 4)
    monkeypatch.setattr("torch_mfn.kernels.cuda.band_solves.MOST_ENTRIES", 0)
    band = mfn.Band(randn(5, 6), 2, 2)
    b = randn(6)
    with mfn.use_backend("triton"), pytest.warns(UserWarning, match="torch 2.9") as caught:
        solutions = [band.solve(b), band.solve(b)]
    assert len(caught) == 1
    assert_close(solutions[1], torch.linalg.solve(band.to_dense(), b))


@interpreted
@pytest.mark.filterwarnings("ignore:Triton 3.[0-4].* compiles small tiles badly")
def test_kernels_that_are_right_pass_their_first_check(first_use, monkeypatch):
    monkeypatch.setattr("torch_mfn.kernels.cuda.self_checks._N", 4)
    x = randn(2, 6)
    model = mfn.Chain(mfn.trace(smooth, x[0]), mfn.BandedLayer(hidden=1).double())
    with torch.inference_mode():
        on_both(lambda: mfn.newton_step(model, x))
    assert {work for work, *_ in backends._checked} == {"bands", "networks"}
    assert mfn.get_backend("cuda") == "triton"


def test_cuda_tensors_get_triton():
    pytest.importorskip("triton")
    assert mfn.get_backend("cuda") == "triton"


@pytest.mark.parametrize("periodic", [False, True])
def test_back_ends_stay_on_the_device_and_never_wait_for_it(periodic, monkeypatch):
    """A fake tensor has no values, so anything that would wait for one raises."""
    skip_if_triton_is_old()
    from torch_mfn.kernels import cuda

    launches = []
    monkeypatch.setattr(cuda.launching, "launch", lambda _, *some, **__: launches.append(some))
    with FakeTensorMode(), WithoutDeviceGuard():
        data, b = torch.empty(6, 3, 4, 9, device="cuda"), torch.empty(3, 2, 9, device="cuda")
        for backend in (reference, cuda):
            factors = backend.factor(data, BandPattern(2, 1, periodic))
            results = factors.solve(b, False), factors.info, *factors.slogdet()
            assert all(result.is_cuda for result in results)
    assert len(launches) == 1
    assert all(item.is_cuda for launch in launches for item in launch if torch.is_tensor(item))


def test_layers_and_steps_stay_on_the_device():
    with FakeTensorMode(), WithoutDeviceGuard(), torch.no_grad():
        with torch.device("cuda"):
            layers = [make() for make in LEARNED.values()]
            model = mfn.Chain(*layers, mfn.Inverse(mfn.FluxLayer(hidden=0)))
        x = torch.empty(3, 12, device="cuda")
        y, jacobian = model.linearize(x)
        results = y, jacobian @ x, jacobian.mT.solve(x), mfn.newton_step(model, x)
        assert all(result.is_cuda for result in results)


def test_invert_waits_for_the_device_once_for_each_trial_before_the_last(monkeypatch):
    def waits_and_trials(start):
        waits, trials = [], []

        def counting(function, calls):
            return lambda *arguments, **options: calls.append(1) or function(*arguments, **options)

        with monkeypatch.context() as patch, torch.no_grad(), mfn.use_backend("torch"):
            for name in ("item", "__bool__", "__int__", "__float__", "nonzero", "tolist", "numpy"):
                patch.setattr(torch.Tensor, name, counting(getattr(torch.Tensor, name), waits))
            patch.setattr(Progress, "evaluate", counting(Progress.evaluate, trials))
            mfn.invert(model, y, start)
        return len(waits), len(trials)

    model = mfn.FunctionLayer(torch.sinh, 0, 0, jacobian=lambda x: x.cosh()[..., None, :])
    y = 1 + randn(12).abs()
    (few_waits, few), (many_waits, many) = waits_and_trials(y), waits_and_trials(y + 30)
    assert many > few + 20
    assert few_waits - few < 25
    assert many_waits - many < 25


@pytest.mark.parametrize("batch", [3, 12])
def test_root_waits_a_few_times_for_each_call_of_the_residual_whatever_the_batch(batch):
    pytest.importorskip("triton")
    model, y, calls = mfn.Chain(mfn.BandedLayer()).double(), randn(batch, 40), []

    def residual(x):
        calls.append(len(x))
        return model(x) + 0.05 * x.roll(1, -1).sin()

    with counted() as counts, mfn.use_backend("torch"), torch.no_grad():
        mfn.root(residual, y, model, x0=y)
    assert counts.waits <= 5 * len(calls)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_a_gpu_gives_the_answers_of_the_cpu():
    model, x, band = every_kind(0.1), randn(40, 12), dominant(40, lower=2, n=12)

    def results(device):
        own, point = model.to(device), x.to(device)
        solved = mfn.Band(band.data.to(device), 2, 1).solve(point)
        return solved, mfn.newton_step(own, point), mfn.invert(own, own(point)).x

    assert_close(results("cuda"), results("cpu"), check_device=False)
    surrogate = mfn.fit(x.cuda(), smooth, steps=100, progress=False)
    assert_close(mfn.root(smooth, smooth(x.cuda()), surrogate).x.cpu(), x, rtol=1e-6, atol=1e-6)
