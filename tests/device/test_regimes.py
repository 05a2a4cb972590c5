"""A run on another device is the run on the CPU."""

import io
import pathlib
import re
import threading

import pytest
import torch
import torch.distributed as dist
import torchgen
from torch import nn
from torch.nn.functional import mse_loss
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torch_trsqp import TRSQP, MeanSquare, log_step, march, per_point
from torch_trsqp.runtime.ranks import Ranks
from torch_trsqp.subsampling import record

from ..support import Run, close, flat, long, oscillator

FEW = (
    "exact",
    "stabilized",
    "chunks",
    "storm",
    "network orthogonal",
    "network coupled",
    "network batch constraints",
    "sample rows",
    "subsampled",
)


class HostDraws(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        if not (kwargs and kwargs.get("generator")):
            return func(*args, **kwargs or {})
        host = {"device": "cpu"} if "device" in kwargs else {}
        drawn = func(*tree_map_only(torch.Tensor, torch.Tensor.cpu, args), **kwargs | host)
        if func.__name__.endswith("_"):
            return args[0].copy_(drawn)
        return drawn.to(kwargs.get("device") or args[0].device)


@pytest.fixture
def alike(other, monkeypatch):
    """A real device's generator gives other numbers from a seed, and its samples are larger."""
    if other.type == "second":
        yield
        return
    host = torch.Generator

    def claiming_to_be_on(device="cpu"):
        return type("Generator", (host,), {"device": torch.device(device)})()

    monkeypatch.setattr(torch, "Generator", claiming_to_be_on)
    monkeypatch.setattr(record, "FEWEST_ON_A_GPU", 0)
    with HostDraws():
        yield


@pytest.mark.parametrize(
    "regime", [*FEW, *long(*(name for name in Run.REGIMES if name not in FEW))]
)
@pytest.mark.quick(5)
def test_each_regime_trains_as_on_the_cpu(regime, other, alike):
    run, twin = Run(regime, device=other).advance(4), Run(regime)
    start = flat(twin.model)
    with torch.device("meta"):  # which shows a tensor for the host that is made on the default
        twin.advance(4)
    found, expected = run.optimizer.report, twin.optimizer.report
    assert (found.solver, found.hessian, found.method) == (
        expected.solver,
        expected.hessian,
        expected.method,
    )
    assert_went_alike(flat(run.model).cpu(), flat(twin.model), start, regime)


def assert_went_alike(found, expected, start, regime):
    if regime == "dropout":  # whose masks differ. It is far nearer than weights that had stayed.
        assert (found - expected).norm() < 0.5 * (expected - start).norm()
    else:
        close(found, expected, 1e-6)


@pytest.mark.parametrize("regime", ["network", "sampler", "subsampled"])
def test_a_checkpoint_goes_to_the_device_and_on_from_there(regime, other, alike):
    source, file = Run(regime).advance(3), io.BytesIO()
    torch.save((source.model.state_dict(), source.optimizer.state_dict()), file)
    run = Run(regime, device=other)
    for part, saved in zip(
        (run.model, run.optimizer), torch.load(io.BytesIO(file.getvalue())), strict=True
    ):
        part.load_state_dict(saved)
    start = flat(source.model)
    assert run.advance(2).optimizer.report.step == 5
    assert_went_alike(flat(run.model).cpu(), flat(source.advance(2).model), start, regime)


@pytest.mark.parametrize("regime", ["own loop", "network", "exact"])
def test_a_nan_batch_is_reported_and_never_reaches_the_weights(regime, other):
    run = Run(regime, device=other).advance(4)
    before, seen = flat(run.model).cpu(), []

    def closure():
        seen.append(flat(run.model).isfinite().all().item())
        loss, rows = run.closure()
        return loss * torch.nan, rows

    with pytest.raises(ValueError, match="the loss is not finite"):
        run.optimizer.step(closure)
    assert all(seen) and torch.equal(flat(run.model).cpu(), before)


def test_a_march_with_a_sampler_and_its_diagnoses_stay_on_the_device(other):
    def window(start, end, previous):
        model = nn.Sequential(nn.Linear(1, 6), nn.Tanh(), nn.Linear(6, 1)).to(other)
        first = torch.full((1, 1), start).to(other)
        value = 1 if previous is None else previous(first).detach()

        def closure(times):
            if len(seen) == 60:
                raise KeyboardInterrupt
            seen.append(len(times))
            return MeanSquare(per_point(oscillator, model, times)), model(first) - value

        return model, closure, lambda n: (start + (end - start) * torch.rand(n, 1)).to(other)

    seen = []
    with pytest.warns(UserWarning, match="short of 1"):
        solution = march(window, (0.0, 1.0), seconds=600, solver="subsampled")
    assert max(seen) == 16384 and solution(torch.rand(5, 1).to(other)).device == other
    seen.clear()
    model, closure, sampler = window(0.0, 1.0, None)
    assert TRSQP(model.parameters(), sampler=sampler).diagnose(closure).between > 0


class Slope(nn.Module):
    """An adaptive activation, whose derivative reads a parameter in the backward thread."""

    def __init__(self):
        super().__init__()
        self.slope = nn.Parameter(torch.ones(()))

    def forward(self, inputs):
        return (self.slope * inputs).tanh()


@pytest.mark.parametrize("marked", [False, True])
def test_derivatives_made_on_the_backward_thread_are_not_stale(marked, other):
    def train(device):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(1, 6), Slope(), nn.Linear(6, 1)).to(device)
        times = torch.linspace(0, 1, 16)[:, None].to(device)
        for _ in range(500):  # which puts this thread's count far ahead of the other's
            model[1].slope.detach().requires_grad_().neg()
        optimizer, ends = TRSQP(model.parameters()), times[::15]

        def closure():
            residuals = per_point(oscillator, model, times) if marked else oscillator(model, times)
            return MeanSquare(residuals), model(ends) - ends.sin()

        for _ in range(2):
            optimizer.step(closure)
        stale = model(times).square().mean()
        with pytest.raises(ValueError, match="stale"):
            TRSQP(model.parameters()).step(lambda: closure()[0] + stale)
        return flat(model).cpu()

    close(train(other), train("cpu"), 1e-6)


@pytest.mark.filterwarnings("ignore:The closure has an operation")  # cuDNN's has one derivative
def test_a_recurrent_network_that_flattens_its_weights_trains(other):
    model = nn.ModuleList([nn.GRU(2, 3, batch_first=True), nn.Linear(3, 1)])
    if other.type == "second":
        pytest.skip("torch gives any device but the CPU a fused cell, which has no CPU kernel")
    inputs, optimizer = torch.randn(16, 4, 2).to(other), TRSQP(model.to(other).parameters())

    def closure():
        model[0].flatten_parameters()
        return mse_loss(model[1](model[0](inputs)[0][:, -1])[:, 0], inputs.sum((1, 2)))

    losses = [optimizer.step(closure).item() for _ in range(10)]
    assert losses[-1] < losses[0] / 2


def test_the_emulation_has_a_gpus_manners(emulation):
    tensor, threads = torch.ones(3).to(emulation.DEVICE).requires_grad_(), []
    with pytest.raises(RuntimeError, match="same device"):
        tensor + torch.ones(3)
    with pytest.raises(RuntimeError, match="generator"):
        torch.randn(2, device=emulation.DEVICE, generator=torch.Generator())
    doubled = 2 * tensor
    doubled.register_hook(lambda _: threads.append(threading.get_ident()))
    doubled.sum().backward()
    assert threads != [threading.get_ident()] and len(emulation.LOG.waits) == 1
    assert (tensor.grad.tolist(), tensor[tensor > 0].sum().item()) == ([2, 2, 2], 3)
    assert len(emulation.LOG.waits) == 4


@pytest.mark.parametrize("length", [1, 5000])
def test_ranks_exchange_objects_on_the_weights_device(length, other, monkeypatch):
    def echo(received, sent, group):
        assert sent.device == other
        for own in received:
            own.copy_(sent)

    ranks = Ranks(False, other)
    ranks.size = 2
    monkeypatch.setattr(dist, "all_gather", echo)
    assert ranks.share("x" * length) == ["x" * length] * 2
    assert ranks.total(torch.ones(2).to(other)).tolist() == [2, 2]


def test_a_device_like_mps_needs_no_float64_and_no_kernel_that_it_lacks(emulation):
    class Writer:
        def add_scalar(self, *_):
            pass

    emulation.LOG.has_float64 = False
    torch.set_default_dtype(torch.float32)
    networks = "network", "network orthogonal", "network coupled"
    for regime in (*networks, "inequalities", "subsampled", "absent rows"):
        log_step(Writer(), Run(regime, torch.float32, emulation.DEVICE).advance(2).optimizer)
    assert not {kernel.name() for kernel in emulation.LOG.kernels} & lacking_on_mps()


def lacking_on_mps():
    """By the table of kernels that torch ships."""

    table = pathlib.Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = dict(re.findall(r"- func: ([\w.]+)\((.*?)(?=\n- func|\Z)", table.read_text(), re.S))
    lacking = set()
    for name, entry in entries.items():
        delegate = re.search(r"structured_delegate: ([\w.]+)", entry)
        kernels = entry + (entries[delegate[1]] if delegate else "")
        if not re.search(r"\bMPS\b|Composite|ufunc_inner_loop", kernels):
            lacking.add(f"aten::{name}")
    assert "aten::take" in lacking
    return lacking
