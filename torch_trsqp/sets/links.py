"""Rows of two entries as links between weights, and the chains that those make."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.entries import numbered
from ..linalg.rounding import MANY_ROUNDINGS, epsilon
from .base import Rows
from .index import Index, compact

NEARLY_ALL = 0.9  # of a range of weights. Taking the rest too makes it a view, and spares an index.


class Ranking(NamedTuple):
    """For each weight, the `first` in its chain, and its `rank`, sign and offset from that."""

    first: Tensor
    rank: Tensor
    signs: Tensor
    offsets: Tensor

    def listed(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each weight's chain, the chains' lengths, and each weight's turn, chain after chain."""
        narrow = self.first.dtype
        numbers = (self.rank == 0).cumsum(0, dtype=narrow).sub_(1).index_select(0, self.first)
        lengths = numbers.bincount().to(narrow)
        starts = lengths.cumsum(0, dtype=narrow).sub_(lengths)
        return numbers, lengths, starts.index_select(0, numbers).add_(self.rank)


class Links(NamedTuple):
    """Each of the `heads` is its factor times its tail plus its shift, or is at least that.

    Both ends are numbered among the `columns`.
    """

    columns: Index
    tails: Tensor
    heads: Tensor
    factors: Tensor
    shifts: Tensor

    @classmethod
    def of(cls, rows: Rows) -> "Links | None":
        """The tail is the earlier column of a tie, and the smaller weight of an inequality."""
        values, others = rows.entries.values.view(-1, 2).T
        factors = compact(-values / others).expand_as(values)
        if not (factors.abs() if rows.equality else factors).eq(1).all():
            return None
        shifts = compact(factors * rows.offsets / (values if rows.equality else values.abs()))
        columns, ends = _renumbered(rows.entries.columns.view(-1, 2).T)
        tails, heads = ends if rows.equality else ends.where(values > 0, ends.flip(0))
        return cls(columns, tails, heads, factors, shifts.expand_as(values))

    def shortest(self) -> Tensor:
        """Those that join each weight to its nearest successor, and to its nearest predecessor."""
        kept = torch.ones_like(self.tails, dtype=torch.bool)
        numbers = numbered(0, len(kept), kept)
        for ends in self.tails, self.heads:
            for keys in (self.heads - self.tails).abs_(), numbers:
                keys.masked_fill_(~kept, torch.iinfo(keys.dtype).max)
                least = keys.new_zeros(self.columns.shape)
                least.scatter_reduce_(0, ends.long(), keys, "amin", include_self=False)
                kept &= keys == least.index_select(0, ends)
        return numbers[kept]

    def ranking(self, chosen: Tensor) -> Ranking | None:
        """Along the `chosen` links, by pointer jumping. None if they close a cycle."""
        (count,), heads = self.columns.shape, self.heads.index_select(0, chosen)
        first = numbered(0, count, heads).to(heads)
        first[heads] = self.tails.index_select(0, chosen)
        rank, signs = torch.zeros_like(first), torch.ones_like(first, dtype=torch.int8)
        rank[heads], signs[heads] = 1, self.factors.to(signs).index_select(0, chosen)
        offsets = self.shifts.new_zeros(count)
        offsets[heads] = self.shifts.index_select(0, chosen)
        for _ in range(count.bit_length() + 1):
            if not rank.index_select(0, first).any():
                return Ranking(first, rank, signs, offsets)
            offsets += offsets.index_select(0, first).mul_(signs)
            signs *= signs.index_select(0, first)
            rank += rank.index_select(0, first)
            first = first.index_select(0, first)
        return None

    def follow_from(self, ranking: Ranking, equality: bool) -> bool:
        """Whether its chains imply every link."""

        def change(own: Tensor, factors: Tensor | int = 1) -> Tensor:
            expected = own.index_select(0, self.tails).mul_(factors)
            return own.index_select(0, self.heads).sub_(expected)

        if change(ranking.first).any() or change(ranking.rank).min() <= 0:
            return False
        rounding = MANY_ROUNDINGS * epsilon(ranking.offsets) * ranking.offsets.abs().max()
        least, most = change(ranking.offsets, self.factors).sub_(self.shifts).aminmax()
        signed = not change(ranking.signs, self.factors.to(ranking.signs)).any()
        return bool(signed and least >= -rounding and (most <= rounding or not equality))


def _renumbered(columns: Tensor) -> tuple[Index, Tensor]:
    """The distinct columns, with any few gaps between them, and each one's number among those."""
    first = int(columns.min())
    numbers = columns.clone(memory_format=torch.contiguous_format).sub_(first)
    used = numbers.flatten().bincount() > 0
    if used.count_nonzero() >= NEARLY_ALL * len(used):
        return Index((len(used),), first, (1,)), numbers
    return Index.of(used.nonzero()[:, 0] + first), used.cumsum(0, dtype=numbers.dtype)[numbers] - 1
