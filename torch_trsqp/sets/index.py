"""Places in a flat vector. Evenly spaced ones are a view of it, and take no memory."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Index:
    """It has either the `places`, or their `start` and `strides`."""

    shape: tuple[int, ...]
    start: int = 0
    strides: tuple[int, ...] = ()
    places: Tensor | None = None

    @classmethod
    def of(cls, places: Tensor, narrow: bool = False) -> "Index":
        """`narrow` places take half the memory, and do not serve for `put_`."""
        shape, strides = tuple(places.shape), []
        for dimension, length in enumerate(shape):
            least, most = map(int, places.diff(dim=dimension).aminmax()) if length > 1 else (0, 0)
            if not 0 <= least == most:
                return cls(shape, places=(places if narrow else places.long()).flatten())
            strides.append(most)
        return cls(shape, int(places.min()), tuple(strides))

    def take(self, vector: Tensor) -> Tensor:
        """A view if possible, and otherwise a copy."""
        if self.places is None:
            return vector.as_strided(self.shape, self.strides, vector.storage_offset() + self.start)
        return vector.index_select(0, self.places).view(self.shape)

    def put_(self, vector: Tensor, values: Tensor) -> None:
        if self.places is None:
            self.take(vector).copy_(values)
        else:
            vector.scatter_(0, self.places, values.flatten())

    def add_(self, vector: Tensor, values: Tensor) -> None:
        """Places may repeat."""
        places = self.places
        if places is None:
            places = self.take(torch.arange(len(vector), device=vector.device))
        vector.scatter_add_(0, places.flatten().long(), values.expand(self.shape).flatten())


def compact(tensor: Tensor) -> Tensor:
    """With each dimension along which it is constant cut to one entry, so that it broadcasts."""
    for dimension in range(tensor.dim()):
        if tensor.eq(first := tensor.narrow(dimension, 0, 1)).all():
            tensor = first
    return tensor.clone()


def are_distinct(places: Tensor) -> bool:
    return bool((places - places.min()).flatten().bincount().max() <= 1)
