"""A sampler's points, kept from step to step, so that they serve as a large fixed set does.

Leverage is known only of rows that have been drawn. Among points that are all new, a step misses
the few that no others stand in for, and undoes what earlier steps did there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..problem.batch import Piece
from ..runtime.internals import tree_flatten, tree_unflatten
from .candidates import MOST_CANDIDATES

MOST_BYTES = 1024  # of a point, which keeps the reservoir under 16 MiB of a checkpoint
SIGNIFICANT = 6.0  # standard errors of a mean. Chance goes so far once in 5e8 tests.


@dataclass(frozen=True)
class Reservoir:
    """The `tensors` of a batch, and each column's mean and spread when it was filled."""

    tensors: list[Tensor]
    means: Tensor
    spreads: Tensor

    @classmethod
    def of(cls, piece: Piece) -> "Reservoir | None":
        """From as many points as there can be candidates. None unless they are a table."""
        if not is_table(piece):
            return None
        tensors = [leaf.detach().clone() for leaf in _leaves(piece)]
        spreads, means = torch.std_mean(_columns(tensors), 0)
        return cls(tensors, means, spreads)

    def is_like(self, piece: Piece) -> bool:
        """Whether a new batch could have come from the same distribution."""
        shapes = [[t.shape[1:] for t in own] for own in (self.tensors, _leaves(piece))]
        if shapes[0] != shapes[1]:
            return False
        columns = _columns(_leaves(piece)).to(self.means)
        error = self.spreads * (1 / len(columns) + 1 / MOST_CANDIDATES) ** 0.5
        rounding = torch.finfo(torch.float32).eps * self.means.abs()
        gaps = (columns.mean(0) - self.means).abs()
        return bool((gaps <= SIGNIFICANT * (error + rounding)).all())

    def renewed(self, places: Tensor, piece: Piece) -> "Reservoir":
        pairs = zip(self.tensors, map(Tensor.detach, _leaves(piece)), strict=True)
        tensors = [old.to(new).index_copy(0, places.to(new.device), new) for old, new in pairs]
        return replace(self, tensors=tensors)

    def as_piece(self, like: Piece) -> Piece:
        """Copies, since a closure may change its batch in place."""
        leaves, structure = tree_flatten(like.arguments)
        pairs = zip(self.tensors, leaves, strict=True)
        tensors = [own.to(new, copy=True).requires_grad_(new.requires_grad) for own, new in pairs]
        return Piece(tree_unflatten(tensors, structure), like.weight, MOST_CANDIDATES)


def is_table(piece: Piece) -> bool:
    """Whether the batch is nothing but a few real numbers for each point."""
    leaves = _leaves(piece)
    if not all(type(leaf) is Tensor and leaf.shape[:1] == (piece.rows,) for leaf in leaves):
        return False
    plain = all(t.is_leaf and t.layout == torch.strided and not t.is_complex() for t in leaves)
    return plain and 0 < sum(leaf.nbytes for leaf in leaves) <= MOST_BYTES * piece.rows


def _leaves(piece: Piece) -> list[Any]:
    return tree_flatten(piece.arguments)[0]


def _columns(tensors: Sequence[Tensor]) -> Tensor:
    device = tensors[0].device
    return torch.cat([t.detach().reshape(len(t), -1).to(device, torch.float32) for t in tensors], 1)
