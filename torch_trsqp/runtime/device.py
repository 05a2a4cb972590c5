"""Living with a device: reading its numbers on the host, and budgets for its memory.

Each read makes the host wait until the device has done all its work. So within `batched_reads`
they are queued, and the first look at any of them transfers them all.
"""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from .cleanup import setting

_QUEUE: ContextVar[list["Readout"] | None] = ContextVar("queue", default=None)
MIB, ENTRY_BYTES = 2**20, 8  # the second is for float64, the widest real dtype
BASIS_BYTES = 128 * MIB  # a Lanczos basis, or the vectors of a quasi-Newton model
MATRIX_BYTES = 256 * MIB  # one stored Jacobian
BLOCK_BYTES = 64 * MIB  # rows of a Jacobian that are computed at once
GRAPH_BYTES = 1024 * MIB  # the autograd graph of one closure call, or one batch of data


def batched_reads() -> AbstractContextManager[None]:
    return setting(_QUEUE, [])


class Readout:
    """Scalars on their way to the host."""

    def __init__(self, *scalars: Tensor) -> None:
        self._numbers: list[float] | None = None
        if all(scalar.is_cpu for scalar in scalars):
            self._numbers = [float(scalar.item()) for scalar in scalars]
            return
        self._tensor, queue = torch.stack(scalars).detach(), _QUEUE.get()
        self._queue = [] if queue is None else queue
        self._queue.append(self)

    @property
    def numbers(self) -> list[float]:
        if self._numbers is None:
            received = iter(torch.cat([readout._tensor for readout in self._queue]).cpu().tolist())
            for readout in self._queue:
                readout._numbers = list(islice(received, len(readout._tensor)))
            self._queue.clear()
        assert self._numbers is not None
        return self._numbers


def to_host(*scalars: Tensor) -> list[float]:
    return Readout(*scalars).numbers


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy without waiting. CUDA stages the host's memory at once; MPS would read it too late."""
    return tensor.to(device, non_blocking=tensor.is_cpu and device.type != "mps")


def to_array(tensor: Tensor) -> np.ndarray:
    """A copy on the host, where arithmetic on a few numbers costs far less than a kernel does."""
    return tensor.cpu().numpy().astype(float)


def from_array(array: np.ndarray, like: Tensor) -> Tensor:
    return to_device(torch.from_numpy(array).to(like.dtype, copy=True), like.device)


def rows_of(tensors: Iterable[Tensor], index: Tensor) -> tuple[Tensor, ...]:
    return tuple(tensor.index_select(0, to_device(index, tensor.device)) for tensor in tensors)


def rows_within(budget: int, width: int, like: Tensor) -> int:
    """How many rows of `width` numbers fit in `budget` bytes."""
    return budget // max(1, width * like.element_size())
