"""Two gloo ranks on loopback, started by torchrun. This file is also the program that they run."""

import sys
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from tests.end_to_end.test_continuation import Valley
from tests.end_to_end.test_march import exact, window
from tests.ranks import finish, launch
from tests.support import (
    Run,
    assert_identical,
    close,
    coupled_rows,
    flat,
    long,
    unit_rows,
    variable,
)
from torch_trsqp import TRSQP, Expectation, TensorSampler, fit, march
from torch_trsqp.acceptance import probe

REGIMES = [regime for regime in Run.REGIMES if regime != "dropout"]
FEW = ["stabilized", "network", "network budgets", "subsampled"]
KINDS = {"functions": 2, "coupled": 2, "tensors": 2, "budget": 2}  # and their exchanges a step


def train(regime, rank=None, wrap=False):
    run = Run(regime)
    if rank is not None and not run.optimizer.state_dict()["trsqp"]["sampled"]:
        whole = run.closure

        def closure():
            start = 20 * (run.optimizer.report.step if run.optimizer.report else 0)
            rows = slice(start + rank, start + 20, 2) if run.loops else slice(rank, None, 2)
            if regime == "subsampled":  # in this order they draw the very rows that one rank does
                rows = slice(500 * rank, 500 * rank + 500)
            return whole(tuple(tensor[rows] for tensor in run.data))

        run.closure = closure
    if rank:
        run.model[0].weight.data.add_(1)  # the first rank's weights are the start
    if wrap:
        layers = run.model
        run.model = DistributedDataParallel(layers)
        type(run.model).__getitem__ = lambda self, index: layers[index]
    return flat(run.advance(8).model)


def loss(regime, weights):
    run = Run(regime)
    torch.nn.utils.vector_to_parameters(weights, run.model.parameters())
    return run.closure(run.data)[0].item()


def failures(rank):
    found, x = {}, variable(3.0)
    optimizer = TRSQP([x])
    optimizer.step(lambda: x @ x * (torch.nan if rank and x < 3 else 1))
    found["nan"] = optimizer.report.accepted, x.item()

    for fatal in range(2):
        calls, before = [], optimizer.state_dict()

        def closure(calls=calls, fatal=fatal):
            calls.append(None)
            return x @ x * (1 / (not rank or len(calls) <= fatal))

        with pytest.raises(ZeroDivisionError if rank else RuntimeError):
            optimizer.step(closure)
        assert_identical(optimizer.state_dict(), before)
    history = fit(
        optimizer,
        lambda: (x - rank).square().sum(),
        callback=lambda report: rank and report.step == 3,
    )
    found["stopped"] = len(history)
    fit(optimizer, lambda: (x - rank).square().sum(), seconds=60)
    found["together"] = x.item()
    fit(TRSQP([x], process_group=False), lambda: (x - rank).square().sum())
    found["alone"] = x.item()

    seen = []
    optimizer = TRSQP([x], sampler=TensorSampler(torch.arange(50.0), seed=rank), batch_size=21)
    optimizer.step(lambda batch: seen.append(batch[0].tolist()) or (x - batch[0]).square())
    found["rows"] = seen[0]

    # Whole data in equal shares: the mean of two ranks' rows would allow a larger x.
    limits = 1 + torch.randperm(20, generator=torch.Generator().manual_seed(0))[rank::2] / 10
    optimizer = TRSQP([x])
    fit(optimizer, lambda: ((x - 3).square().sum(), None, x / limits - 1), steps=60)
    found["limited"] = x.item()
    return found


def paths(rank):
    """The ranks differ in their budgets and in their losses, and must decide alike."""
    solution, valley = march(window, (0.0, 4.0), seconds=100 + 900 * rank), Valley(1 + rank / 10)
    valley.fit()
    close(solution(torch.tensor([[4.0]])), exact(torch.tensor([[4.0]])), 1e-6)
    assert valley.path[-1] == 1 and valley.x.item() == pytest.approx(1.05)
    return [own.end for own in solution.windows], valley.path


class Fails(torch.autograd.Function):
    @staticmethod
    def forward(_, inputs):
        return inputs.clone()

    @staticmethod
    def backward(*_):
        raise ZeroDivisionError


def wide_network(rank, kind):
    """Its gradient goes in three buckets. Returns the weights, and what each step did in turn."""
    torch.manual_seed(0)
    layers = nn.Sequential(*(nn.Linear(*s) for s in [(4, 600), *[(600, 600)] * 2, (600, 3)]))
    layers[-1].unused = nn.Parameter(torch.ones(2))
    model = layers if rank is None else DistributedDataParallel(layers)
    optimizer, inputs, log = TRSQP(model.parameters()), torch.randn(10, 8, 4), []

    def closure(x, failing=False):
        hidden = layers[0](x)
        hidden.register_hook(lambda _: log[-1].append("end of backward"))
        outputs = layers[1:](Fails.apply(hidden) if failing else hidden.tanh())
        slots = {
            "functions": [lambda: unit_rows(layers[1])],
            "coupled": [lambda: coupled_rows(layers[3])],
            "tensors": [unit_rows(layers[1])],
            "budget": [None, Expectation(outputs.mean() + 0.1)],
        }
        return (outputs - x[:, :3]).square().mean(), *slots[kind]

    def logged(name):
        real = getattr(dist, name)
        return patch.object(dist, name, lambda *a, **k: log[-1].append(name) or real(*a, **k))

    with logged("all_reduce"), logged("all_gather"), patch.multiple(probe, WARM_UP=2):
        for x in inputs:
            log.append([])
            optimizer.step(closure, batches=x.chunk(2) if rank is None else x.chunk(4)[rank::2])
        if rank is not None:
            log.append([])
            with pytest.raises(ZeroDivisionError if rank else RuntimeError):
                optimizer.step(lambda: closure(inputs[0], failing=rank))
    return flat(layers), log[:10]


@pytest.mark.parametrize("which", ["few", *long("others")])
def test_two_ranks_act_as_one(which, tmp_path):
    first, second = launch(__name__, tmp_path, which)
    for kind, (weights, log) in first["wide"].items():
        assert torch.equal(weights, second["wide"][kind][0])
        close(weights, wide_network(None, kind)[0], 1e-6)
        plain = min(log, key=len)
        assert plain.count("all_reduce") == 3 and plain.count("all_gather") <= KINDS[kind]
        assert plain[-plain[::-1].index("end of backward") - 2] == "all_reduce"  # they overlap
    for (regime, wrap), weights in first["weights"].items():
        assert torch.equal(weights, second["weights"][regime, wrap]), regime
        if regime == "subsampled sampler":  # the ranks hold the points in another order
            assert loss(regime, weights) < loss(regime, flat(Run(regime).model)) / 4
        elif regime == "sample rows":  # its first step held the mean of the two ranks' rows
            close(weights[-12:-2].view(2, 5).norm(dim=1), [1, 1])
        else:
            close(weights, train(regime), 1e-6)
    for rank, found in enumerate([first, second]):
        assert found["nan"] == (False, 3.0) and found["stopped"] == 2
        assert (found["together"], found["alone"]) == pytest.approx((0.5, rank))
        assert found["limited"] == pytest.approx(1, abs=0.1)
    assert len(set(first["rows"] + second["rows"])) == 21 and first["paths"] == second["paths"]


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    few = sys.argv[2] == "few"
    wrapped = ["sampler"] if few else ["exact", "stabilized", "subsampled"]
    cases = [(regime, False) for regime in REGIMES if (regime in FEW) == few]
    cases += [(regime, True) for regime in wrapped]
    weights = {(regime, wrap): train(regime, rank, wrap) for regime, wrap in cases}
    wide = {kind: wide_network(rank, kind) for kind in list(KINDS)[: 1 if few else None]}
    finish({"weights": weights, "wide": wide, "paths": few or paths(rank), **failures(rank)})
