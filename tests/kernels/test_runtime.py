import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import dominant, randn, shaken
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.kernels.cpu.runtime import launch


@pytest.fixture(autouse=True)
def _two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def work(seed):
    torch.manual_seed(seed)
    band, stack, b = dominant(64, n=300), dominant(40, n=3000), randn(64, 300)
    model = shaken(mfn.Chain(mfn.BandedLayer(), mfn.FluxLayer()))
    return lambda: (
        band.solve(b),
        mfn.Product.stacked(stack).solve(stack.data[0, 0]),
        mfn.newton_step(model, b),
    )


def test_results_do_not_depend_on_the_number_or_the_kind_of_threads(monkeypatch):
    job = work(0)
    torch.set_num_threads(1)
    assert launch.tasks_for(100, 10**6) == 1
    expected = job()
    torch.set_num_threads(3)
    assert launch.tasks_for(100, 10**6) == 3
    assert_close(job(), expected, rtol=0, atol=0)
    monkeypatch.setattr(launch._Threads, "openmp", lambda: None)
    assert_close(job(), expected, rtol=0, atol=0)


def test_python_threads_may_solve_at_the_same_time():
    jobs = [work(seed) for seed in range(4)] * 5
    with ThreadPoolExecutor(4) as pool:
        assert_close(
            list(pool.map(lambda job: job(), jobs)), [job() for job in jobs], rtol=0, atol=0
        )


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_forked_data_loader_workers_may_solve():
    job = work(0)
    expected = job()
    loader = torch.utils.data.DataLoader(
        range(2),
        num_workers=2,
        collate_fn=lambda _: job(),
        multiprocessing_context="fork",
        timeout=60,
    )
    assert_close([tuple(result) for result in loader], [expected] * 2)


def test_a_user_can_see_and_choose_the_back_end():
    assert mfn.get_backend(torch.ones(1)) == "numba"
    with mfn.use_backend("torch"), ThreadPoolExecutor(1) as pool:
        assert (mfn.get_backend(), pool.submit(mfn.get_backend).result()) == ("torch", "numba")
    with pytest.raises(ValueError, match="runs on cpu"), mfn.use_backend("numba"):
        mfn.get_backend("cuda")
    with pytest.raises(ValueError, match="Choose one of"), mfn.use_backend("fortran"):
        pass


FIRST_CALL = """
import sys, torch, torch_mfn as mfn
assert "numba" not in sys.modules
{prelude}
from torch_mfn.kernels.cpu.runtime.lanes import Vectors
from torch_mfn.kernels.cpu.runtime.launch import Kernel
@Kernel
def halve(like, task, x: Vectors):
    for i in range(task.start, task.stop):
        x[i] *= 0.5
    return True
x = torch.ones(3)
halve(x.dtype, 1, 3, 1, 0, x)
print(x.tolist(), [function.cache_hits for function in halve.compiled.values()])
"""


def first_call(cache, prelude=""):
    command = [sys.executable, "-c", FIRST_CALL.format(prelude=prelude)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


def test_kernels_are_cached_and_a_damaged_or_unwritable_cache_does_no_harm(tmp_path):
    assert first_call(tmp_path).stdout == "[0.5, 0.5, 0.5] [0]\n"
    assert first_call(tmp_path).stdout == "[0.5, 0.5, 0.5] [1]\n"
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    result = first_call(tmp_path, "import os\nos.replace = lambda *_: open('/', 'w')")
    assert result.stdout == "[0.5, 0.5, 0.5] [0]\n"
    assert "cannot cache" in result.stderr


def test_each_kind_of_processor_has_its_own_names_in_the_cache(monkeypatch):
    own = launch._build_digest()
    monkeypatch.setattr(launch, "target", lambda: ("x86_64-unknown-linux-gnu", "x86-64", "+sse2"))
    assert launch._build_digest.__wrapped__() != own


def test_a_band_is_solved_where_the_user_has_turned_numba_off(tmp_path):
    code = """
import torch, torch_mfn as mfn
band, b = mfn.Band(torch.rand(8, 3, 9) + 3 * torch.eye(3)[1, :, None], 1, 1), torch.rand(8, 9)
torch.testing.assert_close(band @ band.solve(b), b)
"""
    settings = {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.run([sys.executable, "-c", code], env=os.environ | settings).returncode == 0
