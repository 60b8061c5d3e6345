import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import on_ranks
import pytest
import torch
from helpers import randn
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.distributed import ProcessGroup


def test_two_ranks_share_the_work_and_get_what_one_process_does(tmp_path, monkeypatch):
    alone = on_ranks.work(False)
    np.save(tmp_path / "x.npy", randn(32, 8).numpy())
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent.parent))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_nameindex()[0][1])
    options = "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"
    command = [sys.executable, "-m", "torch.distributed.run", *options, on_ranks.__file__, tmp_path]
    subprocess.run(command, check=True, timeout=240)

    ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in range(2)]
    for found in ranks:
        for name in ("values", "inverse", "lone", "root"):
            assert_close(found[name], alone[name], rtol=1e-6, atol=1e-6)
        # Each rank makes its own check that the rows of a batch do not mix.
        assert (found["evaluations"] - alone["evaluations"]).abs().sum() == 1
        assert (found["calls"] < 0.6 * alone["calls"]).all()
        assert "different targets" in found["unlike"]
        assert "by zero" in found["raised"]
        assert found["code"] == 0
    assert (ranks[0]["calls"] + ranks[1]["calls"] - alone["calls"]).tolist() == [0, 1]
    report = mfn.load(tmp_path / "model").report
    assert report.evaluations == 128 + report.structure_evaluations


def test_without_a_process_group_the_error_says_how_to_start_one():
    with pytest.raises(RuntimeError, match="torchrun"):
        mfn.invert(mfn.BandedLayer(), torch.ones(4), distributed=True)


def test_each_rank_takes_its_own_gpu_and_waits_for_a_slow_one(monkeypatch):
    asked = {}
    for owner, name, stand_in in (
        (torch.cuda, "device_count", lambda: 4),
        (torch.cuda, "current_device", lambda: 0),
        (torch.cuda, "set_device", lambda index: asked.update(device=index)),
        (torch.distributed, "init_process_group", lambda kind, **o: asked.update(o, kind=kind)),
        (torch.distributed, "get_rank", lambda: 6),
        (torch.distributed, "get_world_size", lambda: 8),
    ):
        monkeypatch.setattr(owner, name, stand_in)
    monkeypatch.setenv("WORLD_SIZE", "8")
    monkeypatch.setenv("LOCAL_RANK", "2")
    assert ProcessGroup.of(True) == (6, 8)
    assert (asked["device"], asked["kind"]) == (2, "gloo")
    assert asked["timeout"].days > 7


@pytest.mark.parametrize(("backends", "device"), [("cuda:nccl", "cuda"), ("cpu:gloo", "cpu")])
def test_a_sum_is_taken_on_a_device_that_the_group_serves(backends, device, monkeypatch):
    sent = []
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda: backends)
    monkeypatch.setattr(torch.distributed, "all_reduce", lambda total: sent.append(total.device))
    with FakeTensorMode():
        ProcessGroup(0, 2).all_reduce(torch.empty(3, device=device))
    assert [place.type for place in sent] == [device]
