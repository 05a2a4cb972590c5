"""Running a test's file as a program on two gloo ranks, on loopback."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

HELD_UNTIL_EXIT = []


def torchrun(*program):
    if torch.get_default_device().type != "cpu":
        pytest.skip("the ranks run on the CPU")
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    subprocess.run(
        [*launcher, *loopback, *program],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        check=True,
        timeout=300,
    )


def launch(module, folder, *arguments):
    """What each rank gave to `finish`."""
    torchrun("-m", module, folder, *arguments)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def finish(found):
    torch.save(found, Path(sys.argv[1]) / f"{dist.get_rank()}.pt")
    # A gloo thread that frees a collective's tensors aborts a process that is exiting, and on torch
    # 2.6 hangs a group that is ending. A barrier refers to those pending, and so keeps them.
    HELD_UNTIL_EXIT.append(barrier := dist.barrier(async_op=True))
    barrier.wait()
    dist.destroy_process_group()
