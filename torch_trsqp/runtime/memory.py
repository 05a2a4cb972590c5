"""Refusing what cannot fit, before its memory is taken.

A system that overcommits grants such a request, and kills the process once it is used.
"""

import math
import os
from contextlib import suppress
from pathlib import Path

import torch

from .device import MATRIX_BYTES

GIB = 2**30
_CONTAINERS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def capacity(device: torch.device) -> float:
    """All of its memory, used or not, in bytes. It is infinite where that is unknown."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "mps":
        return torch.mps.recommended_max_memory()
    limits = [math.inf]
    if device.type == "cpu" and os.name == "posix":
        import resource

        limits += (os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),)
        limits += (resource.getrlimit(resource.RLIMIT_AS)[0],)
        for path in _CONTAINERS:
            with suppress(OSError, ValueError):
                limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_room(count: int, each: float, device: torch.device, things: str, remedy: str) -> None:
    """For `count` of these `things`, which take so many bytes `each`."""
    if count * each > MATRIX_BYTES and count * each > (room := capacity(device)):
        raise ValueError(
            f"{count:,} {things} would take {count * each / GIB:,.1f} GiB of memory, and the "
            f"{device.type} has {room / GIB:,.1f} GiB. At most {int(room / each):,} fit. {remedy}"
        )
