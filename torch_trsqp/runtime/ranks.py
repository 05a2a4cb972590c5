"""The processes that train together."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .device import to_device

# A message takes no longer to send than a flag. It begins with its item's length, or with -1.
MESSAGE_BYTES, LENGTH_BYTES = 4096, 8
FEW_BYTES = MESSAGE_BYTES // 2  # of a tensor that fits in one with its pickle


class _OtherRankError(RuntimeError):
    pass


class Ranks:
    """Collectives that cannot hang on a rank that has raised.

    Each begins with an exchange of messages of one size, which is all that a small item needs. A
    rank that raises says so in one on its way out, which meets whatever the others send next.
    """

    def __init__(self, group: Any, device: torch.device) -> None:
        active = group is not False and dist.is_available() and dist.is_initialized()
        self._group, self._device = group, device
        self.size = dist.get_world_size(self._group) if active else 1
        self.index = dist.get_rank(self._group) if active else 0

    @staticmethod
    def check(group: Any) -> None:
        real = dist.is_available() and isinstance(group, dist.ProcessGroup)
        if not (real or group is None or group is False):
            raise TypeError(
                f"process_group must be a group that holds this process, None for all ranks, or "
                f"False to train alone, not {group!r}."
            )

    def total(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        if tensor.nbytes <= FEW_BYTES:
            parts = map(torch.from_numpy, self.share(tensor.detach().cpu().numpy()))
            return to_device(reduce(torch.add, parts), tensor.device)
        tensor = tensor.clone(memory_format=torch.contiguous_format)
        self.meet()
        self.start_total_(tensor).wait()
        return tensor

    def start_total_(self, tensor: Tensor) -> Any:
        """Sum in place, by the time that the result's `wait` returns.

        This sends no message. So from their last one on, all ranks must get here whatever fails.
        """
        return dist.all_reduce(tensor, group=self._group, async_op=True)

    def share(self, item: Any) -> list[Any]:
        """Every rank's `item`, in order of rank. Any tensors in it must be on the host."""
        if self.size == 1:
            return [item]
        own = pickle.dumps(item)
        messages = self._gather(len(own).to_bytes(LENGTH_BYTES) + own, MESSAGE_BYTES)
        lengths = [int.from_bytes(message[:LENGTH_BYTES], signed=True) for message in messages]
        if min(lengths) < 0:
            raise _OtherRankError(
                "Another rank raised an error in this step: see its traceback. "
                "Weights and state are as before the step on every rank."
            )
        if LENGTH_BYTES + max(lengths) > MESSAGE_BYTES:
            return list(map(pickle.loads, self._gather(own, max(lengths))))
        return [pickle.loads(message[LENGTH_BYTES:]) for message in messages]

    def meet(self) -> None:
        """Raise if another rank has."""
        self.share(None)

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the body raises on any rank, it raises on all."""
        try:
            yield
        except _OtherRankError:
            raise
        except BaseException:
            if self.size > 1:
                self._gather((-1).to_bytes(LENGTH_BYTES, signed=True), MESSAGE_BYTES)
            raise
        self.meet()

    def _gather(self, own: bytes, size: int) -> list[bytes]:
        """Each rank's, cut or padded to that `size`."""
        padded = torch.frombuffer(bytearray(own[:size].ljust(size)), dtype=torch.uint8)
        sent = to_device(padded, self._device)
        received = sent.new_empty(self.size, size)
        dist.all_gather(list(received), sent, group=self._group)
        return [row.tobytes() for row in received.cpu().numpy()]
