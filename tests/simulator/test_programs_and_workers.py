"""Programs as residuals, calls that hang, executors, and parents that are killed."""

import itertools
import os
import re
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import randn
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.cli import residuals
from torch_mfn.simulator import workers

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.skipif(os.name != "posix", reason="it needs sh and process groups")


def heating(u):
    wide = np.pad(u, [(0, 0), (1, 1)])
    return 4 * (2 * u - wide[:, 2:] - wide[:, :-2]) + u + u**3 * abs(u) / 10


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    path = tmp_path_factory.mktemp("rod") / "rod; touch $x"
    subprocess.run(["cc", "-o", path, ROOT / "examples" / "rod.c"], check=True)
    return path


def wait_for(condition):
    end = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.02)


def is_alive(process):
    state = subprocess.run(["sh", "-c", f"kill -0 {int(process)}"], capture_output=True)
    status = Path(f"/proc/{int(process)}/status")
    return not state.returncode and not (status.exists() and "zombie" in status.read_text())


@pytest.mark.parametrize("places", [[], ["{input}"], ["{input.dat}", "{output}"]])
def test_a_compiled_program_is_a_residual_and_its_complaint_is_shown(rod, places):
    simulator, x = mfn.Simulator([rod, *places], workers=2), randn(5, 6)
    x[3, 2] = 500
    with pytest.warns(UserWarning, match="exited with code 2.*melted at node 3"):
        y = simulator(x)
    assert y[3].isnan().all()
    assert_close(y[:3], torch.tensor(heating(x[:3].numpy())), rtol=1e-14, atol=1e-14)
    assert_close(mfn.root(simulator, y[0]).x, x[0], rtol=1e-6, atol=1e-6)


def test_each_call_has_a_folder_of_its_own_and_gets_its_context(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run.sh").write_text('test -e mark && exit 1; touch mark; echo "Result:"; cat "$1" "$2"')
    simulator = mfn.Simulator(["sh", "run.sh", "{context}", "/dev/null"])
    p = randn(3, 2)
    assert torch.equal(simulator(randn(3, 2), p), p)
    with pytest.raises(RuntimeError, match="gave 2 numbers for 3 unknowns"):
        mfn.Simulator(["sh", "run.sh", "{context}", "/dev/null"])(randn(1, 3), p[:1])


@pytest.mark.parametrize("kind", ["program", "function", "executor"])
def test_a_call_that_hangs_fails_its_sample_alone(kind, tmp_path, monkeypatch):
    hanging, released = tmp_path / "hanging", tmp_path / "released"
    ticks = itertools.count(1)

    def function(x):
        if x[0] == 1:
            (tmp_path / "process").write_text(str(os.getpid()))
            hanging.touch()
            while not released.exists():
                time.sleep(0.02)
        return x

    def clock():
        """Time passes only while the call hangs."""
        return next(ticks) if hanging.exists() else 0

    monkeypatch.setattr(workers, "time", SimpleNamespace(monotonic=clock))
    monkeypatch.setattr(subprocess, "_time", clock)
    hang = f'sleep 600 & echo $! > "{tmp_path}/process"; touch "{hanging}"; wait'
    script = f"read x; [ $x = 1.0 ] && {{ {hang}; }}; echo $x"
    with ThreadPoolExecutor(1) as pool:
        simulator = mfn.Simulator(
            ["sh", "-c", script] if kind == "program" else function,
            timeout=0.05,
            executor=pool if kind == "executor" else None,
            progress=False,
        )
        with pytest.warns(UserWarning, match="took over 0.05 s"):
            y = simulator(torch.tensor([[0.0], [2], [1]]))
        hanging.unlink()
        assert simulator(torch.tensor([3.0])) == 3
    assert y.nan_to_num(-1).flatten().tolist() == [0, 2, -1]
    if kind != "executor":
        wait_for(lambda: not is_alive((tmp_path / "process").read_text()))
    released.touch()


def test_loky_never_replaces_a_worker_with_one_that_nobody_watches():
    def is_recycled(x):
        return x + sys.modules["loky.process_executor"]._USE_PSUTIL

    assert mfn.Simulator(is_recycled, workers=1)(torch.zeros(1)) == 0


def test_dask_does_not_merge_equal_calls():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "inproc://", "dashboard_address": None}
    with distributed.Client(n_workers=1, **options) as client:
        simulator = mfn.Simulator(noisy, executor=client.get_executor())
        assert len(simulator(torch.zeros(4, 1, dtype=torch.float64)).unique()) == 4


def noisy(x):
    return x + np.random.default_rng().random()


def test_a_quoted_path_of_a_program_loses_its_quotes_on_windows(monkeypatch):
    monkeypatch.setattr(residuals, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    words = residuals._words(r'"C:\Program Files\rod.exe" "{input}" {output}')
    assert words == [r"C:\Program Files\rod.exe", "{input}", "{output}"]


def test_an_output_of_the_wrong_length_fails_its_sample_alone():
    simulator = mfn.Simulator(lambda x: x[: 2 - (x[0] == 0)])
    with pytest.warns(UserWarning, match=r"\(2,\) to \(1,\)"):
        y = simulator(torch.arange(6.0).view(3, 2))
    assert y.isnan().any(1).tolist() == [True, False, False]


PARENT = """
import ctypes, os, pathlib, threading, torch, torch_mfn as mfn

def hang(x):
    pathlib.Path("worker").write_text(f"{os.getpid()}\\n")
    ctypes.PyDLL(None).sleep(600)  # This keeps every other thread of the worker from running.

program = mfn.Simulator(["sh", "-c", f"sleep 600 & echo $! > '{os.getcwd()}/program'; wait"])
threading.Thread(target=program, args=[torch.ones(1)]).start()
mfn.Simulator(hang, workers=1)(torch.ones(1))
"""


def test_neither_a_worker_nor_a_program_outlives_a_killed_parent(tmp_path):
    marks = [tmp_path / "worker", tmp_path / "program"]
    with subprocess.Popen(
        [sys.executable, "-c", PARENT], cwd=tmp_path, stderr=subprocess.DEVNULL
    ) as parent:
        wait_for(lambda: all(mark.exists() and mark.read_text() for mark in marks))
        assert all(is_alive(mark.read_text()) for mark in marks)
        parent.kill()
    wait_for(lambda: not any(is_alive(mark.read_text()) for mark in marks))


@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_does_the_evaluations_and_may_lose_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")

    def function(x):
        if x[0] == 5 and not (tmp_path / "lost").exists():
            (tmp_path / "lost").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return np.append(2 * x[0], os.getpid())

    options = {"dashboard_address": None, "host": "127.0.0.1", "local_directory": tmp_path}
    with (
        # Dask may try to reach the lost worker, by default for half a minute.
        dask.config.set({"distributed.comm.timeouts.connect": "10s"}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        simulator = mfn.Simulator(function, executor=client.get_executor(), progress=False)
        y = simulator(x := torch.arange(12.0).double()[:, None].repeat(1, 2))
    assert (tmp_path / "lost").exists()
    assert torch.equal(y[:, 0], 2 * x[:, 0])
    assert os.getpid() not in y[:, 1]


def test_the_guide_goes_from_a_c_program_to_answers_through_a_kill(rod, tmp_path):
    page = (ROOT / "docs" / "cli.md").read_text("utf-8").split("\n## ")[1]
    prepare, solve = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    shell = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "text": True}
    assert "shape (4, 6)" in subprocess.check_output(["sh", "-ec", prepare], **shell)
    # This stands in for the program. It notes each call, and hangs from the fifth while told to.
    (tmp_path / "rod").rename(tmp_path / "real")
    (tmp_path / "rod").write_text(
        f'#!/bin/sh\ncd "{tmp_path}"\n[ -e hang ] && [ $(cat log | wc -l) -ge 4 ] && '
        '{ touch hanging; sleep 60; }\necho >> log; exec ./real "$@"\n'
    )
    (tmp_path / "rod").chmod(0o755)
    (tmp_path / "hang").touch()

    def kept():
        with closing(sqlite3.connect(tmp_path / "progress" / "solver.sqlite")) as file:
            return file.execute("SELECT count(*) FROM evaluations").fetchone()[0]

    def calls():
        return len((tmp_path / "log").read_text())

    with subprocess.Popen(["sh", "-c", f"exec {solve}"], stdout=subprocess.DEVNULL, **shell) as run:
        # The kill comes in the middle of a batch of probes.
        wait_for(lambda: (tmp_path / "hanging").exists() and kept() >= calls())
        run.kill()
    (tmp_path / "hang").unlink()
    assert not (tmp_path / "temperatures.csv").exists()
    printed = subprocess.check_output(["sh", "-c", solve], **shell)
    assert calls() == int(re.search(r"(\d+) evaluations in all", printed)[1])
    found = np.loadtxt(tmp_path / "temperatures.csv", delimiter=",")
    wanted = np.loadtxt(tmp_path / "heating.csv", delimiter=",", skiprows=1, usecols=range(1, 7))
    assert np.allclose(heating(found), wanted, rtol=0, atol=1e-6)
