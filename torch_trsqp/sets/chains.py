"""Weights in chains, in which each equals the next or is at most that: ties, and monotone rows.

Symmetric, skew, Toeplitz and circulant matrices are ties, and their projection is a mean. That on
ordered chains is isotonic regression.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.entries import numbered
from ..linalg.operators import Vector
from ..runtime.device import to_host
from ..runtime.optional import scipy
from .base import Rows, SimpleSet
from .index import Index, compact
from .links import Links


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
        if not (rows.equality or scipy()) or (links := Links.of(rows)) is None:
            return None
        ranking = links.ranking(chosen := links.shortest())
        if ranking is None or not links.follow_from(ranking, rows.equality):
            return None
        columns, tails = links.columns, links.tails.index_select(0, chosen)
        del links
        (numbers, lengths, turns), signs, offsets = ranking.listed(), ranking.signs, ranking.offsets
        del ranking
        order = None if rows.equality else Index.of(_placed(numbered(0, len(turns), turns), turns))
        # A link's turn is its tail's, less the earlier chains' last weights, which have none.
        turns = turns.sub_(numbers).index_select(0, tails)
        slopes = rows.entries.values[::2].index_select(0, chosen)
        slopes = slopes.mul_(signs.index_select(0, tails)) if rows.equality else slopes.abs_()
        owners = Index.of(_placed(rows.owners.index_select(0, chosen), turns), narrow=True)
        plain = signs.eq(1).all() and not offsets.any()
        levels = (None, None) if plain else (compact(signs).to(offsets), compact(offsets))
        chains = numbers, lengths.to(offsets), order, rows.equality
        return cls(columns, *chains, owners, compact(_placed(slopes, turns)), *levels)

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


def _placed(values: Tensor, turns: Tensor) -> Tensor:
    return torch.zeros_like(values).index_add_(0, turns, values)
