from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_mfn as mfn


@pytest.fixture(params=["numba", "torch"])
def backend(request):
    with mfn.use_backend(request.param):
        yield


@pytest.fixture(params=["numba", "torch", "triton"])
def every_backend(request):
    """Triton runs on a GPU if there is one, and otherwise under its interpreter."""
    if request.param == "triton":
        request.getfixturevalue("quick_triton")
    on_gpu = request.param == "triton" and torch.cuda.is_available()
    device = torch.device("cuda") if on_gpu else nullcontext()
    with mfn.use_backend(request.param), device, np.errstate(all="ignore"):
        yield


@pytest.fixture
def quick_triton(monkeypatch):
    """The interpreter runs one block after another, so it is given few and large ones."""
    pytest.importorskip("triton")
    from benchmarks.interpreter import hasten
    from torch_mfn.kernels.cuda import band_solves

    if not torch.cuda.is_available():
        hasten()
        monkeypatch.setattr(band_solves, "ENOUGH_WARPS", 1)
        monkeypatch.setattr(band_solves, "SHARED_ENTRIES", 4096)


@pytest.fixture
def public_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data is not in ../shared/data")
    return folder
