"""Two gloo ranks on loopback, started by torchrun. This file is also the program that they run."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from tests.end_to_end.test_continuation import Valley
from tests.end_to_end.test_march import exact, window
from tests.support import Run, assert_identical, close, flat, long, variable
from torch_trsqp import TRSQP, TensorSampler, fit, march

REGIMES = [regime for regime in Run.REGIMES if regime != "dropout"]
FEW = ["stabilized", "network", "network budgets", "subsampled"]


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


def refuses_shards():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    with pytest.raises(ValueError, match="sharded"):
        TRSQP(fully_shard(torch.nn.Linear(4, 4), mesh=init_device_mesh("cpu", (2,))).parameters())


@pytest.mark.parametrize("which", ["few", *long("others")])
def test_two_ranks_act_as_one(which, tmp_path, device):
    if device.type != "cpu":
        pytest.skip("the ranks run on the CPU")
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    subprocess.run(
        [*launcher, *loopback, "-m", "tests.ecosystem.test_distributed", tmp_path, which],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        check=True,
        timeout=300,
    )
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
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
    found = {"weights": weights, "paths": few or paths(rank), **failures(rank)}
    torch.save(found, Path(sys.argv[1]) / f"{rank}.pt")
    if not few:
        refuses_shards()
    # torch 2.6 hangs if a group ends while a gloo thread frees a collective's tensors. A barrier
    # refers to those that are pending, so while it is held they are left to this thread.
    barrier = dist.barrier(async_op=True)
    barrier.wait()
    dist.destroy_process_group()
