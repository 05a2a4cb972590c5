"""These tests run in a process of their own, since a device cannot be taken out of torch again.

They are on the device that `--device` names, or else on an emulated one.
"""

import importlib

import pytest
import torch
from torch.utils import backend_registration

collect_ignore = ["emulation.py"]  # imported for its doctests, it would displace a real device
CAN_EMULATE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")


@pytest.fixture(scope="session", autouse=True)
def other(request):
    if name := request.config.getoption("--device"):
        return torch.empty(0, device=name).device
    if not CAN_EMULATE:
        pytest.skip("this release of torch cannot emulate a device")
    return importlib.import_module("tests.device.emulation").DEVICE


@pytest.fixture
def emulation(other):
    if other.type != "second":
        pytest.skip("only the emulated device keeps a log")
    module = importlib.import_module("tests.device.emulation")
    module.LOG.__init__()
    yield module
    module.LOG.__init__()


@pytest.fixture(autouse=True)
def device():
    """The default device stays the CPU, as in most programs, so a tensor made there shows."""
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)
