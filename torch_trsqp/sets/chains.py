"""Weights in chains, in which each equals the next or is at most that: ties, and monotone rows.

Symmetric, skew, Toeplitz and circulant matrices are ties, and their projection is a mean. That on
ordered chains is isotonic regression.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.operators import Vector
from ..linalg.rounding import MANY_ROUNDINGS, epsilon
from ..runtime.device import to_host
from ..runtime.optional import scipy
from .base import Rows, SimpleSet
from .index import Index, compact, narrowed

NEARLY_ALL = 0.9  # of a range of weights. Taking the rest too makes it a view, and spares an index.


@dataclass(frozen=True)
class Chains(SimpleSet):
    """`numbers` says which chain each of the `columns` is in. `order` lists them chain by chain.

    In that order, each but a chain's last has a link to the next: one of the `owners`, with its
    slope. A weight is a level, or its sign times that plus its offset. Levels are equal, or rise.
    """

    columns: Index
    numbers: Tensor
    lengths: Tensor
    order: Index | None  # ties keep none: theirs is that of the columns, and is seldom needed
    equality: bool
    owners: Index
    slopes: Tensor
    signs: Tensor | None = None
    offsets: Tensor | None = None

    @classmethod
    def of(cls, rows: Rows) -> "Chains | None":
        """For rows of two entries each, which may repeat or imply one another."""
        columns, values = rows.entries.columns.view(-1, 2), rows.entries.values.view(-1, 2)
        # The earlier column comes first in a tie, and the smaller weight in an inequality.
        swapped = (columns.diff(dim=1) < 0) if rows.equality else (values.diff(dim=1) > 0)
        columns, values = (own.flip(1).where(swapped, own) for own in (columns, values))
        factors, shifts = -values[:, 0] / values[:, 1], -rows.offsets / values[:, 1]
        if not (factors.abs() == 1 if rows.equality else (factors == 1) & bool(scipy())).all():
            return None
        places, ends = _places(columns)
        (tails, heads), count = ends.unbind(1), len(places)
        links = _shortest_links(tails, heads, count)
        chained = _along_links(tails[links], heads[links], factors[links], shifts[links], count)
        if chained is None:
            return None
        first, rank, signs, offsets = chained
        slack = (offsets[heads] - factors * offsets[tails] - shifts).neg_()
        rounding = MANY_ROUNDINGS * epsilon(slack) * offsets.abs().max()
        implied = (first[tails] == first[heads]) & (rank[tails] < rank[heads])
        implied &= (signs[heads] == factors * signs[tails]) & (slack <= rounding)
        if not (implied & (slack >= -rounding) if rows.equality else implied).all():
            return None
        _, numbers, lengths = first.unique(return_inverse=True, return_counts=True)
        keys = first * count + rank
        order = None if rows.equality else Index.of(keys.argsort())
        links = links[keys[tails[links]].argsort()]
        slopes = values[links, 0] * signs[tails[links]]
        linked = Index.of(narrowed(rows.owners[links])), compact(slopes)
        plain = signs.eq(1).all() and not offsets.any()
        levels = (None, None) if plain else (compact(signs), compact(offsets))
        chains = narrowed(numbers), lengths.to(signs), order, rows.equality
        return cls(Index.of(places), *chains, *linked, *levels)

    def commutes_with(self, lower: Tensor, upper: Tensor) -> bool:
        """Whether a clamp to these bounds keeps the chains, and so completes the projection."""
        one, other = self._levels(lower), self._levels(upper)
        ends = map(self._order().take, (one.minimum(other), one.maximum(other)))
        linked = self._is_linked()
        return all((own[1:] == own[:-1])[linked].all() for own in ends)

    def restricted(self, like: Tensor) -> Tensor:
        return (self.lengths.index_select(0, self.numbers) > 1).to(like)

    def project_(self, vector: Tensor, multipliers: Vector = None, near: Vector = None) -> None:
        levels = self._levels(vector)
        before = None if multipliers is None else levels.clone()
        (self._average_ if self.equality else self._regress_)(levels)
        if multipliers is not None and before is not None:  # what each chain loses adds up to zero
            carried = self._order().take(before - levels).cpu().double().cumsum(0).to(levels)
            own = carried[:-1][self._is_linked()] / self.slopes
            self.owners.add_(multipliers, own if self.equality else own.relu())
        if self.signs is not None and self.offsets is not None:
            levels.mul_(self.signs).add_(self.offsets)
        self.columns.put_(vector, levels)

    def _levels(self, vector: Tensor) -> Tensor:
        weights = self.columns.take(vector)
        if self.signs is None or self.offsets is None:
            return weights
        return (weights - self.offsets).mul_(self.signs)

    def _order(self) -> Index:
        return self.order or Index(self.columns.shape, places=self.numbers.argsort(stable=True))

    def _is_linked(self) -> Tensor:
        return torch.repeat_interleave(self.lengths.long()).diff() == 0

    def _average_(self, levels: Tensor) -> None:
        totals = torch.zeros_like(self.lengths).index_add_(0, self.numbers, levels)
        torch.index_select(totals.div_(self.lengths), 0, self.numbers, out=levels)

    def _regress_(self, levels: Tensor) -> None:
        """One regression serves all chains, once each is lifted above those before it."""
        (least, most), order = to_host(*levels.aminmax()), self._order()
        lifts = order.take(self.numbers).cpu().double().mul_(2 * (most - least))
        lifted = lifts + order.take(levels).cpu()
        fitted = scipy().optimize.isotonic_regression(lifted.numpy())
        order.put_(levels, torch.from_numpy(fitted.x).sub_(lifts).to(levels))


def _places(columns: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct columns, with any few gaps between them, and each one's number among those."""
    places, numbers = columns.unique(return_inverse=True)
    first, last = int(places[0]), int(places[-1])
    if len(places) < NEARLY_ALL * (last + 1 - first):
        return places, numbers
    return torch.arange(first, last + 1, device=places.device), columns - first


def _shortest_links(tails: Tensor, heads: Tensor, count: int) -> Tensor:
    """The rows that join each weight to its nearest successor, and to its nearest predecessor."""
    numbers = torch.arange(len(tails), device=tails.device)
    keys = (heads - tails).abs() * len(tails) + numbers
    for ends in tails, heads:
        own = ends[numbers]
        least = keys.new_zeros(count).scatter_reduce_(0, own, keys, "amin", include_self=False)
        shortest = keys == least[own]
        numbers, keys = numbers[shortest], keys[shortest]
    return numbers


def _along_links(
    tails: Tensor, heads: Tensor, factors: Tensor, shifts: Tensor, count: int
) -> tuple[Tensor, Tensor, Tensor, Tensor] | None:
    """By pointer jumping: each weight's first in its chain, and its rank, sign and offset from it.

    None if the links close a cycle.
    """
    first = torch.arange(count, device=tails.device)
    rank, signs, offsets = torch.zeros_like(first), factors.new_ones(count), shifts.new_zeros(count)
    first[heads], rank[heads], signs[heads], offsets[heads] = tails, 1, factors, shifts
    for _ in range(count.bit_length() + 1):
        if not rank[first].any():
            return first, rank, signs, offsets
        offsets, signs = offsets + signs * offsets[first], signs * signs[first]
        rank, first = rank + rank[first], first[first]
    return None
