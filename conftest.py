import os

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


@pytest.fixture(autouse=True)
def _seeded_torch(doctest_namespace):
    doctest_namespace["torch"] = torch
    torch.manual_seed(0)
