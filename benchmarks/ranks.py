"""The time of a full-batch step, and what it communicates, on one process and on two.

Started by torchrun, it measures the processes that torchrun gives it instead.
"""

import subprocess
import sys
import time
from unittest.mock import patch

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from torch_trsqp import TRSQP

from . import harness
from .formats import Table, markdown
from .records import Record

STEPS, ROWS = 10, 40_000
HEADER = "ranks", "seconds a step", "all-reduces a step", "kB a step", "loss"
LOOPBACK = "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"


def measure(device: torch.device) -> None:
    dist.init_process_group("gloo" if device.type == "cpu" else None)
    rank, size = dist.get_rank(), dist.get_world_size()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    with torch.device(device.type, None if device.type == "cpu" else rank):
        model = nn.Sequential(nn.Linear(64, 128), nn.Tanh(), nn.Linear(128, 4))
        inputs = torch.randn(ROWS, 64)[rank::size].contiguous()
    targets = (inputs[:, :4] * inputs[:, 4:8]).tanh()

    def closure() -> tuple[Tensor, Tensor]:
        return mse_loss(model(inputs), targets), model[2].weight.square().sum(1) - 1

    optimizer = TRSQP(model.parameters())
    began = time.perf_counter()
    with patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reductions:
        for _ in range(STEPS):
            optimizer.step(closure)
    seconds, sent = (
        time.perf_counter() - began,
        [call.args[0].nbytes for call in reductions.call_args_list],
    )
    if rank == 0:
        row = (
            size,
            f"{seconds / STEPS:.2f}",
            len(sent) / STEPS,
            f"{sum(sent) / STEPS / 1e3:.0f}",
            f"{optimizer.report.loss:.4f}",
        )
        print(markdown(Table(HEADER, [row])))
    dist.destroy_process_group()


def launch(ranks: int, device: str) -> list[str]:
    torchrun = sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"
    command = [*torchrun, *LOOPBACK, "-m", "benchmarks.ranks", f"--device={device}"]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return printed.splitlines()[-1].strip("| ").split(" | ")


def main() -> None:
    parser = harness.parser(__doc__)
    args = parser.parse_args()
    if dist.is_torchelastic_launched():
        measure(torch.device(args.device))
    else:
        record = Record("ranks", parser, args)
        rows = record.run(launch, [(ranks, args.device) for ranks in (1, 2)], workers=1)
        record.save({"ranks": Table(HEADER, rows)})


if __name__ == "__main__":
    main()
