"""The processes that train together."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class _OtherRankError(RuntimeError):
    pass


def _as_current(device: torch.device) -> AbstractContextManager[Any]:
    select = getattr(torch.get_device_module(device), "device", None)  # only if there are several
    return select(device) if select else nullcontext()


class Ranks:
    """Collectives that cannot hang on a rank that has raised.

    Each is preceded by an exchange of one flag. A rank that raises sends its flag on the way
    out, which meets whatever exchange the others reach next.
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
        if self.size > 1:
            tensor = tensor.clone(memory_format=torch.contiguous_format)
            self._check()
            dist.all_reduce(tensor, group=self._group)
        return tensor

    def share(self, item: Any) -> list[Any]:
        """Every rank's `item`, in order of rank."""
        items = [item] * self.size
        if self.size > 1:
            self._check()
            # Pickles are staged on the default device, and NCCL sends them from the current one.
            with torch.device("cpu"), _as_current(self._device):
                dist.all_gather_object(items, item, group=self._group)
        return items

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the body raises on any rank, it raises on all."""
        try:
            yield
        except _OtherRankError:
            raise
        except BaseException:
            self._any_failed(True)
            raise
        self._check()

    def _check(self) -> None:
        if self._any_failed(False):
            raise _OtherRankError(
                "Another rank raised an error in this step: see its traceback. "
                "Weights and state are as before the step on every rank."
            )

    def _any_failed(self, failed: bool) -> bool:
        if self.size == 1:
            return failed
        flag = torch.tensor(int(failed), device=self._device)
        dist.all_reduce(flag, group=self._group)
        return bool(flag)
