from contextlib import nullcontext
from functools import cache
from pathlib import Path
from types import SimpleNamespace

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


@cache
def _hasten():
    """Have the interpreter prepare Triton's language once, and not at each call of a function."""
    import triton.language as tl
    from triton.runtime import interpreter

    # Triton 3.2's interpreter lacks this type, which its compiler has.
    interpreter.InterpreterBuilder.get_int1_ty = lambda _: tl.int1
    if hasattr(interpreter, "_patch_lang"):
        interpreter._patch_lang(SimpleNamespace(__globals__={"tl": tl, "core": tl.core}))
        interpreter._patch_lang = lambda function: SimpleNamespace(restore=lambda: None)


@pytest.fixture
def quick_triton(monkeypatch):
    """The interpreter runs one block after another, so it is given few and large ones."""
    pytest.importorskip("triton")
    from torch_mfn.kernels.cuda import band_solves

    if not torch.cuda.is_available():
        _hasten()
        monkeypatch.setattr(band_solves, "ENOUGH_WARPS", 1)
        monkeypatch.setattr(band_solves, "SHARED_ENTRIES", 4096)


@pytest.fixture
def public_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data is not in ../shared/data")
    return folder
