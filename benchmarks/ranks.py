"""The time of a full-batch step, and what it communicates. Start it with torchrun."""

import time
from unittest.mock import patch

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from torch_trsqp import TRSQP

from . import harness

STEPS, ROWS = 10, 40_000


def main() -> None:
    device = torch.device(harness.parser(__doc__).parse_args().device)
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
        harness.print_table(
            ("ranks", "seconds a step", "all-reduces a step", "kB a step", "loss"), [row]
        )
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
