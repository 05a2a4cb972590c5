"""What a simple set offers, and the linear rows from which most are made."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from ..linalg.entries import Entries
from ..linalg.operators import Vector
from .index import Index


class SimpleSet(ABC):
    """A frozen dataclass. It restricts the `columns` of a vector."""

    columns: Index

    @abstractmethod
    def project_(self, vector: Tensor, multipliers: Vector = None, near: Vector = None) -> None:
        """Move to the nearest point, and add the move's multipliers to those of the user's rows.

        A point of the set that is `near` the result can save a search most of its iterations.
        """

    def restricted(self, like: Tensor) -> Tensor:
        """Ones for the columns that it may move, and zeros for any others."""
        return like.new_ones(self.columns.shape)


class Rows(NamedTuple):
    """A x + `offsets` is zero, or at most zero. `owners` numbers the user's row behind each."""

    entries: Entries
    offsets: Tensor
    owners: Tensor
    equality: bool

    def counts(self) -> Tensor:
        rows, one = self.entries.rows, self.entries.rows.new_ones(1)
        return rows.new_zeros(len(self.offsets)).index_add_(0, rows, one.expand_as(rows))

    def where(self, kept: Tensor) -> "Rows":
        if kept.all():
            return self
        own = self.entries.in_rows(kept)
        numbers = kept.cumsum(0, dtype=own.rows.dtype).sub_(1)
        entries = Entries(numbers.index_select(0, own.rows), own.columns, own.values)
        return Rows(entries, self.offsets[kept], self.owners[kept], self.equality)
