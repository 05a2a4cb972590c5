"""Samplers over rows of data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sized
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, default_collate

from .runtime.device import rows_of
from .runtime.memory import require_room

Collate = Callable[[list[Any]], Any] | None


class RowSampler(ABC):
    """Deals rows from shuffled epochs. A batch of the full length is all the rows, in order."""

    def __init__(self, length: int, seed: int | None) -> None:
        if not length:
            raise ValueError(f"{type(self).__name__} got no rows. Give it at least one.")
        each, host = torch.long.itemsize, torch.device("cpu")
        require_room(
            length, each, host, "shuffled rows", "Pass a function from n to a batch instead."
        )
        if seed is None:
            seed = int(torch.randint(2**31, (), device="cpu"))
        self._length, self._seed, self._epoch, self._dealt = length, seed, 0, 0
        self._order: Tensor | None = None

    def __len__(self) -> int:
        return self._length

    def __call__(self, size: int) -> Any:
        return self.fetch(self.next_rows(size))

    @abstractmethod
    def fetch(self, rows: Tensor) -> Any:
        """The batch made of `rows`."""

    def next_rows(self, size: int) -> Tensor:
        if size < 1:
            raise ValueError(f"A batch needs at least one row, not {size}.")
        if size >= self._length:
            return torch.arange(self._length, device="cpu")
        if self._dealt + size > self._length:
            self._epoch, self._dealt, self._order = self._epoch + 1, 0, None
        if self._order is None:
            generator = torch.Generator().manual_seed(hash((self._seed, self._epoch)))
            self._order = torch.randperm(self._length, generator=generator, device="cpu")
        self._dealt += size
        return self._order[self._dealt - size : self._dealt]

    def state_dict(self) -> dict[str, int]:
        return {name: getattr(self, f"_{name}") for name in ("length", "seed", "epoch", "dealt")}

    def load_state_dict(self, state: dict[str, int]) -> None:
        if state["length"] != self._length:
            raise ValueError(
                f"The saved sampler had {state['length']} rows and this one has {self._length}. "
                "Resume with the same data."
            )
        self._seed, self._epoch, self._dealt = state["seed"], state["epoch"], state["dealt"]
        self._order = None


class TensorSampler(RowSampler):
    """Gives tuples of rows of `tensors`. The default `seed` follows `torch.manual_seed`.

    It deals from shuffled epochs. Give every rank all the data, and each takes its own rows.

    >>> inputs, labels = TensorSampler(torch.zeros(100, 3), torch.zeros(100))(8)
    >>> inputs.shape, labels.shape
    (torch.Size([8, 3]), torch.Size([8]))
    """

    def __init__(self, *tensors: Tensor, seed: int | None = None) -> None:
        if not tensors or not all(isinstance(t, Tensor) and t.dim() for t in tensors):
            raise TypeError("TensorSampler takes one or more tensors, each with one row a sample.")
        lengths = [len(tensor) for tensor in tensors]
        if len(set(lengths)) > 1:
            raise ValueError(f"TensorSampler's tensors need the same length, but have {lengths}.")
        super().__init__(lengths[0], seed)
        self._tensors = tensors

    def fetch(self, rows: Tensor) -> tuple[Tensor, ...]:
        return rows_of(self._tensors, rows)


class DatasetSampler(RowSampler):
    """Gives collated items of a map-style `Dataset`, as a `DataLoader` would.

    It deals them as `TensorSampler` does.
    """

    def __init__(
        self, dataset: Any, collate_fn: Collate = None, *, seed: int | None = None
    ) -> None:
        indexed = isinstance(dataset, Sized) and hasattr(dataset, "__getitem__")
        if isinstance(dataset, IterableDataset) or not indexed:
            raise TypeError(
                "DatasetSampler needs a map-style dataset, with __len__ and __getitem__. "
                "For a stream, pass a function from n to a batch as the sampler."
            )
        super().__init__(len(dataset), seed)
        self._dataset, self._collate = dataset, collate_fn or default_collate

    def fetch(self, rows: Tensor) -> Any:
        return self._collate([self._dataset[row] for row in rows.tolist()])
