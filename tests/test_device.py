"""What can be shown about accelerators without one."""

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_trsqp.linalg.lanczos import Lanczos

from .support import Run, flat


@pytest.mark.parametrize("regime", Run.REGIMES)
def test_no_tensor_is_made_on_the_default_device(regime):
    expected, run = flat(Run(regime).advance(8).model), Run(regime)
    with torch.device("meta"):
        run.advance(8)
        run.optimizer.load_state_dict(run.optimizer.state_dict())
        assert run.optimizer.multipliers is not None
    assert torch.equal(flat(run.model), expected)


class Waits(TorchDispatchMode):
    """Counts the operations for which an accelerator would make the host wait."""

    NAMES = {
        "_local_scalar_dense",
        "equal",
        "nonzero",
        "masked_select",
        "_linalg_svd",
        "_linalg_eigh",
    }

    def __init__(self):
        super().__init__()
        self.count, self.largest, self.paused = 0, 0, False

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        name = function.overloadpacket.__name__
        masked = name == "index" and any(
            i is not None and i.dtype == torch.bool for i in arguments[1]
        )
        self.count += (name in self.NAMES or masked) and not self.paused and on_device(arguments[0])
        return function(*arguments, **options or {})


class Reads(TorchFunctionMode):
    """On the CPU, reading a tensor out does not pass through the dispatcher."""

    def __init__(self, waits):
        super().__init__()
        self.waits = waits

    def __torch_function__(self, function, types, arguments=(), options=None):
        if getattr(function, "__name__", "") in (
            "tolist",
            "numpy",
            "cpu",
            "__array__",
        ) and on_device(arguments[0]):
            self.waits.count += 1
            self.waits.largest = max(self.waits.largest, arguments[0].numel())
        return function(*arguments, **options or {})


def on_device(tensor):
    """These runs are in float32, so float64 marks the small matrices that live on the host."""
    return tensor.dtype != torch.float64


@pytest.mark.parametrize(
    ("regime", "most"),
    [("own loop", 11), ("network bounds", 11), ("sampler", 11), ("exact", 14), ("stabilized", 15)],
)
def test_a_step_waits_a_few_times_and_once_for_each_lanczos_iteration(regime, most, monkeypatch):
    run = Run(regime, torch.float32)
    run.model.insert(1, nn.Sequential(nn.Linear(5, 40), nn.Tanh(), nn.Linear(40, 5)).float())
    run.optimizer.add_param_group({"params": run.model[1].parameters()})
    run.advance(10)
    waits, iterate, iterations = Waits(), Lanczos._iterate, []

    def counted(*arguments):
        before = waits.count
        iterate(*arguments)
        iterations.append(waits.count - before)

    monkeypatch.setattr(Lanczos, "_iterate", counted)
    with waits, Reads(waits):
        run.advance(10)
    assert set(iterations) <= {1} and waits.largest < 16
    assert 0 < (waits.count - sum(iterations)) / 10 <= most
