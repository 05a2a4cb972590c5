import contextlib
import gc
import os
import time

import pytest
import torch
from hypothesis import settings

from torch_trsqp import TRSQP
from torch_trsqp.subsampling import adoption

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)
os.environ["DDE_BACKEND"] = "pytorch"  # or DeepXDE would write its choice to the home folder
collect_ignore = ["device"]  # which needs a process of its own: `pytest tests/device`


def pytest_addoption(parser):
    parser.addoption("--device", help="run on this one, such as cuda")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is marked `quick(n)`, all but n evenly spaced cases are long."""
    tests = {}
    for item in items:
        if item.get_closest_marker("quick") and not item.get_closest_marker("long"):
            tests.setdefault(item.function, []).append(item)
    for cases in tests.values():
        (count,) = cases[0].get_closest_marker("quick").args
        quick = {len(cases) * number // count for number in range(count)}
        for number in set(range(len(cases))) - quick:
            cases[number].add_marker("long")


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through all the imported libraries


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


@pytest.fixture
def clock(monkeypatch):
    """Each step takes a second, so that no result depends on the speed of the machine."""
    now, step = [0], TRSQP.step

    def ticking(*arguments):
        now[0] += 1
        return step(*arguments)

    monkeypatch.setattr(TRSQP, "step", ticking)
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now
