import pytest
import torch
from hypothesis import settings

from torch_trsqp.subsampled import adoption

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])], autouse=True)
def device(request):
    """Every test runs once a device, with that device and float64 as the defaults."""
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    torch.set_default_device(None if request.param == "cpu" else request.param)
    yield torch.device(request.param)
    torch.set_default_device(None)
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def small_is_large(monkeypatch):
    """Subsample problems that are small enough for a quick test."""
    monkeypatch.setattr(adoption, "MANY_WEIGHTS", 1)
