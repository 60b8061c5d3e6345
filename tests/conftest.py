from pathlib import Path

import pytest

import torch_mfn as mfn


@pytest.fixture(params=["numba", "torch"])
def backend(request):
    with mfn.use_backend(request.param):
        yield request.param


@pytest.fixture
def public_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data is not in ../shared/data")
    return folder
