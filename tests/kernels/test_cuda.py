"""What can be checked of CUDA anywhere, and with a GPU the rest. test_band.py runs the kernels."""

import os
import subprocess
import sys

import pytest
import torch
from helpers import LEARNED, dominant, every_kind, randn, smooth
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torch_mfn as mfn
from torch_mfn.kernels import BandPattern, reference
from torch_mfn.solvers.iteration.progress import Progress

COMPILE = """
import itertools, triton
from triton.backends.compiler import GPUTarget
from torch_mfn.kernels import cuda

options, kernels = {"num_warps": 1, "enable_fp_fusion": True}, (cuda.eliminate, cuda.substitute)
for kernel, arch, real in itertools.product(kernels, (80, 90), ("*fp32", "*fp64")):
    flags = [name for name in kernel.arg_names if name in ("PIVOTING", "TRANSPOSED")]
    for values in itertools.product((False, True), repeat=len(flags)):
        constants = dict(zip(flags, values), BLOCK=cuda.BLOCK)
        kinds = {"x": real, "work": real, "swaps": "*i64"} | dict.fromkeys(constants, "constexpr")
        signature = {name: kinds.get(name, "i32") for name in kernel.arg_names}
        source = triton.compiler.ASTSource(kernel, signature, constants)
        built = triton.compile(source, GPUTarget("cuda", arch, 32), options)
        print(arch, built.asm["cubin"][1:4].decode())
"""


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


def test_every_kernel_compiles_for_sm_80_and_sm_90(tmp_path):
    pytest.importorskip("triton")
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", COMPILE], env=environment, text=True)
    assert sorted(output.splitlines()) == ["80 ELF"] * 12 + ["90 ELF"] * 12


def test_cuda_tensors_get_triton():
    pytest.importorskip("triton")
    assert mfn.get_backend("cuda") == "triton"


@pytest.mark.parametrize("periodic", [False, True])
def test_back_ends_stay_on_the_device_and_never_wait_for_it(periodic, monkeypatch):
    """A fake tensor has no values, so anything that would wait for one raises."""
    pytest.importorskip("triton")
    from torch_mfn.kernels import cuda

    launches = []
    monkeypatch.setattr(cuda, "_launch", lambda kernel, *arguments: launches.append(arguments))
    with FakeTensorMode(), WithoutDeviceGuard():
        data, b = torch.empty(6, 3, 4, 9, device="cuda"), torch.empty(3, 2, 9, device="cuda")
        for backend in (reference, cuda):
            factors = backend.factor(data, BandPattern(2, 1, periodic))
            results = factors.solve(b, False), factors.info, *factors.slogdet()
            assert all(result.is_cuda for result in results)
    assert len(launches) == 2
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
