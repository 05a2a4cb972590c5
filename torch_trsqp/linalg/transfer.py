"""Moving numbers between the device and the host, where branches are decided.

Each look at a device's numbers makes the host wait until the device has done all its work. So
they are queued, and the first look at any of them brings them all.
"""

from collections.abc import Callable
from contextvars import ContextVar

import torch
from torch import Tensor


class Readout:
    """A tensor on its way to the host. Nothing may change it in place before it is looked at."""

    def __init__(self, tensor: Tensor) -> None:
        queue = QUEUE.get()
        self._queue = queue if queue is not None and tensor.device == queue.device else None
        self._tensor = tensor.detach() if tensor.requires_grad else tensor
        if self._queue is not None:
            self._queue.readouts.append(self)

    @property
    def tensor(self) -> Tensor:
        if self._queue is not None:
            self._queue.deliver()
        self._tensor = self._tensor.cpu()
        return self._tensor

    @property
    def numbers(self) -> list[float]:
        return self.tensor.tolist()


class Queue:
    """The `readouts` from one device. `after_delivery` may look at them all, and may raise."""

    def __init__(self, device: torch.device, after_delivery: Callable[[], None]) -> None:
        self.device, self._after_delivery = device, after_delivery
        self.readouts: list[Readout] = []

    def deliver(self) -> None:
        readouts, self.readouts = self.readouts, []
        if readouts:
            sent = [readout._tensor for readout in readouts]
            joined = torch.cat([tensor.flatten() for tensor in sent]).cpu()
            pieces = joined.split([tensor.numel() for tensor in sent])
            for readout, tensor, piece in zip(readouts, sent, pieces, strict=True):
                readout._tensor, readout._queue = piece.view(tensor.shape).to(tensor.dtype), None
        self._after_delivery()


QUEUE: ContextVar[Queue | None] = ContextVar("queue", default=None)


def later(*scalars: Tensor) -> Readout:
    return Readout(torch.stack(scalars))


def to_host(*scalars: Tensor) -> list[float]:
    return later(*scalars).numbers


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Without waiting. CUDA stages the host's memory at once, but MPS would read it too late."""
    return tensor.to(device, non_blocking=tensor.is_cpu and device.type != "mps")


def positions(mask: Tensor, count: int) -> Tensor:
    """`nonzero` of a vector, which need not wait since the `count` is known."""
    if mask.is_cpu:
        return mask.nonzero()[:, 0]
    return (~mask).to(torch.uint8).argsort(stable=True)[:count]
