import os
from importlib.util import find_spec

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ.pop("TORCH_MFN_BACKEND", None)
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
collect_ignore = [] if find_spec("triton") else ["torch_mfn/kernels/cuda"]


@pytest.fixture(autouse=True)
def _seeded_torch(doctest_namespace):
    doctest_namespace["torch"] = torch
    torch.manual_seed(0)
