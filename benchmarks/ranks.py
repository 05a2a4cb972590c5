"""A transformer on one process and on two: its speed under DDP, and its results under FSDP2."""

import json
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from statistics import fmean, median
from typing import Any
from unittest.mock import patch

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_leaves

from torch_trsqp import TRSQP
from torch_trsqp.runtime import shards

from . import deep_tasks, harness
from .deep_tasks import Rows, Task, under_budget
from .formats import Table, scientific
from .records import Record

LOOPBACK = "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"
CLOSURES = {
    "norms": lambda task, *batch: (task.loss(*batch), task.constraints),
    "norms as tensors": lambda task, *batch: (task.loss(*batch), task.constraints()),
    "norms and a budget": under_budget,
}
LARGE_BATCH, UNTIMED, TIMED = 256, 24, 64
ROUNDS = 5  # of each timing, in turn, since a shared machine's speed drifts by a tenth


def own_rows(batch: Rows) -> list[torch.Tensor]:
    return [rows[dist.get_rank() :: dist.get_world_size()] for rows in batch]


def speed(task: Task, solver: str) -> dict[str, float]:
    """A step's seconds, and its collectives: the gradient's buckets, and the ranks' messages."""
    task.batch_size, task.model = LARGE_BATCH, DistributedDataParallel(task.model)
    adam, optimizer = deep_tasks.adam(task, task.rates[1]), TRSQP(task.model.parameters())
    batches, counts = map(own_rows, task.batches(0)), Counter[str]()

    def advance(steps: int) -> None:
        for _, batch in zip(range(steps), batches, strict=False):
            if solver == "Adam":
                adam(batch, 0.5)
            else:
                optimizer.step(partial(CLOSURES[solver], task, *batch))

    def counted(name: str, real: Any, *arguments: Any, **options: Any) -> Any:
        counts[name] += 1
        return real(*arguments, **options)

    advance(UNTIMED)
    began = time.perf_counter()
    with ExitStack() as stack:
        for name in "all_reduce", "all_gather":
            stack.enter_context(
                patch.object(dist, name, partial(counted, name, getattr(dist, name)))
            )
        advance(TIMED)
    seconds = time.perf_counter() - began
    return {name: count / TIMED for name, count in {**counts, "seconds": seconds}.items()}


def outcome(task: Task, closure: str, seed: int) -> dict[str, float]:
    """Of a whole run, which is sharded if there are several ranks."""
    model = task.model
    if dist.get_world_size() > 1:
        mesh = init_device_mesh(task.train[0].device.type, (dist.get_world_size(),))
        for module in *model.blocks, model:
            fully_shard(module, mesh=mesh)
    task.unit, optimizer, worst = model.normed(), TRSQP(model.parameters()), 0.0
    decay = harness.linear_decay(optimizer)
    for step, batch in zip(range(task.steps), map(own_rows, task.batches(seed)), strict=False):
        decay(step / task.steps)
        optimizer.step(partial(CLOSURES[closure], task, *batch))
        worst = max(worst, *(shards.whole(own).abs().max().item() for own in task.constraints()))
    tensors = {id(own): own for own in tree_leaves(optimizer.state_dict()) if torch.is_tensor(own)}
    held = sum(
        (own.to_local() if shards.is_sharded(own) else own).nbytes for own in tensors.values()
    )
    with torch.no_grad():
        loss, _, budget = under_budget(task, *task.test)
    return {"loss": loss.item(), "violation": worst, "held": held, "excess": budget.value.item()}


def on_this_rank(device: torch.device, closure: str, seed: int | None) -> None:
    """Without a `seed`, the speed is measured."""
    torch.set_num_threads(1)
    torch.manual_seed(seed or 0)
    with torch.device(device.type, None if device.type == "cpu" else dist.get_rank()):
        task = deep_tasks.text(None, None)
    found = speed(task, closure) if seed is None else outcome(task, closure, seed)
    if dist.get_rank() == 0:
        print(json.dumps(found))


def launch(ranks: int, device: str, *job: Any) -> dict[str, float]:
    """A `job` is a closure and a seed. A round's number after them only keeps its result apart."""
    torchrun = sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"
    command = [*torchrun, *LOOPBACK, "-m", "benchmarks.ranks", device, json.dumps(job[:2])]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(printed.splitlines()[-1])


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    record, speeds, outcomes = Record("ranks", parser, args), [], []

    def on_one_and_two(*job: Any) -> list[dict[str, float]]:
        return record.run(
            launch, [(ranks, args.device, *job) for ranks in (1, 2)], workers=1, spawns=True
        )

    solvers = "Adam", *CLOSURES
    rounds = [[on_one_and_two(own, None, number) for own in solvers] for number in range(ROUNDS)]
    for solver, pairs in zip(solvers, zip(*rounds, strict=True), strict=True):
        seconds = [median(run["seconds"] for run in runs) for runs in zip(*pairs, strict=True)]
        gains, two = sorted(one["seconds"] / two["seconds"] for one, two in pairs), pairs[0][1]
        gain = f"{median(gains):.2f} ({gains[0]:.2f} to {gains[-1]:.2f})"
        counts = (
            f"{two[name]:.1f}" if two.get(name) else "" for name in ("all_reduce", "all_gather")
        )
        name = "Adam, projected" if solver == "Adam" else f"TRSQP, {solver}"
        speeds.append((name, *(f"{own:.3f}" for own in seconds), gain, *counts))
    for closure in "norms", "norms and a budget":
        seeds = [on_one_and_two(closure, seed) for seed in range(args.seeds)]
        for ranks, found in enumerate(zip(*seeds, strict=True), 1):
            loss, excess = (fmean(own[name] for own in found) for name in ("loss", "excess"))
            violation = scientific(max(own["violation"] for own in found), 0)
            budget = f"{1 + excess / deep_tasks.LOGIT_BUDGET:.2f}" if "budget" in closure else ""
            held = f"{found[0]['held'] / seeds[0][0]['held']:.0%}"
            outcomes.append((closure, ranks, f"{loss:.3f}", violation, budget, held))
    timed = "seconds on one", "on two", "gain", "gradient's collectives", "others"
    results = "test loss", "worst violation", "share of the budget", "state on a rank"
    tables = Table(("solver", *timed), speeds), Table(("constraints", "ranks", *results), outcomes)
    record.save(dict(zip(("ranks", "shards"), tables, strict=True)))


if __name__ == "__main__":
    if dist.is_torchelastic_launched():
        dist.init_process_group("gloo" if sys.argv[1] == "cpu" else None)
        on_this_rank(torch.device(sys.argv[1]), *json.loads(sys.argv[2]))
        barrier = dist.barrier(async_op=True)  # held until exit: see docs/ecosystem.md
        barrier.wait()
        dist.destroy_process_group()
    else:
        main()
