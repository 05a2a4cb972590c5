import contextlib
import os

import pytest
import torch
from hypothesis import settings

from torch_trsqp.subsampling import adoption

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)
os.environ["DDE_BACKEND"] = "pytorch"  # or DeepXDE would write its choice to the home folder
collect_ignore = ["device"]  # which needs a process of its own: `pytest tests/device`


def pytest_addoption(parser):
    parser.addoption("--device", help="run on this one, such as cuda")


@pytest.fixture(autouse=True)
def device(request):
    """Every test has the chosen device and float64 as the defaults."""
    name = request.config.getoption("--device")
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    with torch.device(name) if name else contextlib.nullcontext():
        yield torch.device(name or "cpu")
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def small_is_large(monkeypatch):
    """Subsample problems that are small enough for a quick test."""
    monkeypatch.setattr(adoption, "MANY_WEIGHTS", 1)
