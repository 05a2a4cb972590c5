"""What a simple set offers, and the linear rows from which most are made."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from ..linalg.operators import Vector
from ..linalg.sparsity import Entries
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
        return self.entries.rows.bincount(minlength=len(self.offsets))

    def where(self, kept: Tensor) -> "Rows":
        if kept.all():
            return self
        own = self.entries.where(kept[self.entries.rows])
        entries = Entries((kept.cumsum(0) - 1)[own.rows], own.columns, own.values)
        return Rows(entries, self.offsets[kept], self.owners[kept], self.equality)
