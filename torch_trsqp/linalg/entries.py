"""A sparse matrix in coordinate form. It may be as large as a layer, so indices are narrow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

SORTED_AT_ONCE = 2**16  # entries, on average. A sort takes many times their memory.


def index_type(count: int) -> torch.dtype:
    return torch.int32 if count <= torch.iinfo(torch.int32).max else torch.int64


def numbered(start: int, stop: int, like: Tensor) -> Tensor:
    return torch.arange(start, stop, dtype=index_type(stop), device=like.device)


@dataclass(frozen=True)
class Entries:
    """`index_select` and `index_add_` take narrow indices as they are. Brackets widen a copy."""

    rows: Tensor
    columns: Tensor
    values: Tensor

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.rows, self.columns, self.values))

    def where(self, kept: Tensor) -> "Entries":
        if kept.all():
            return self
        index = kept.nonzero()[:, 0]
        return Entries(*(own.index_select(0, index) for own in self))

    def in_rows(self, kept: Tensor) -> "Entries":
        return self.where(kept.index_select(0, self.rows))

    def in_columns(self, kept: Tensor) -> "Entries":
        return self.where(kept.index_select(0, self.columns))

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values)

    def terms(self, vector: Tensor) -> Tensor:
        return vector.index_select(0, self.columns).mul_(self.values)

    def times(self, vector: Tensor, height: int) -> Tensor:
        return vector.new_zeros(height).index_add_(0, self.rows, self.terms(vector))

    def magnitudes(self, vector: Tensor, height: int) -> Tensor:
        """The same product with the magnitude of each term."""
        return vector.new_zeros(height).index_add_(0, self.rows, self.terms(vector).abs_())

    @classmethod
    def sum(cls, parts: Sequence["Entries"], height: int, width: int) -> "Entries":
        """With one entry a place, by rows and then by columns. Each part's columns must ascend."""
        parts = [part for part in parts if len(part.rows)] or parts[:1]
        if len(parts) == 1 and (parts[0].rows.diff() >= 0).all():
            return parts[0]
        total, filled = sum(len(part.rows) for part in parts), 0
        rows, columns, values = (own.new_zeros(total) for own in parts[0])
        for low in range(0, height, band := max(1, min(height, height * SORTED_AT_ONCE // total))):
            inside = (part.where(part.rows.ge(low) & part.rows.lt(low + band)) for part in parts)
            own = cls(*map(torch.cat, zip(*inside, strict=True)))
            keys, places = (own.rows.long() * width + own.columns).unique(return_inverse=True)
            into = slice(filled, filled := filled + len(keys))
            rows[into], columns[into] = keys // width, keys % width
            values[into].index_add_(0, places, own.values)
        return cls(rows[:filled], columns[:filled], values[:filled])
