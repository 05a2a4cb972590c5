"""Weighted sums of weights or of their magnitudes that share no weight: simplices and L1 balls.

With a multiplier λ for each sum, the nearest point is a shift or a soft threshold of the target,
clamped to its bounds. Each sum is then a falling, piecewise linear function of its own λ, and all
the roots are found at once by a safeguarded Newton method (Cominetti et al., 2014).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.operators import Vector
from ..linalg.rounding import epsilon, nonzero
from .base import Rows, SimpleSet
from .index import Index, are_distinct, compact

MOST_PADDING = 8  # times the entries, when sums of several lengths become the rows of a matrix
MOST_ITERATIONS = 64  # enough to bisect a float64, though Newton's method needs about five
MARGIN = 3  # roundings of its terms by which an inequality stays inside, however the user adds them


@dataclass(frozen=True)
class Sums(SimpleSet):
    """Along each row of `columns`, the terms add up to `totals`, or to at most that.

    A term is its slope times its weight, or times that weight's distance from one of the `centres`.
    """

    columns: Index
    owners: Index
    totals: Tensor
    equality: bool
    slopes: Tensor
    centres: Tensor | None = None
    lower: Tensor | None = None
    upper: Tensor | None = None

    @classmethod
    def of(cls, rows: Rows, centres: Tensor | None = None) -> "Sums | None":
        """A short sum is padded with its first weight, at a slope of zero."""
        entries, counts = rows.entries, rows.counts()
        shape = len(counts), int(counts.max())
        if not are_distinct(entries.columns) or shape[0] * shape[1] > MOST_PADDING * counts.sum():
            return None
        filled = torch.arange(shape[1], device=counts.device) < counts[:, None]

        def padded(values: Tensor) -> Tensor:
            matrix = values.new_empty(shape).masked_scatter_(filled, values)
            return matrix.where(filled, matrix[:, :1])

        indices = Index.of(padded(entries.columns)), Index.of(rows.owners[:, None])
        slopes = compact(padded(entries.values).mul_(filled))
        centres = None if centres is None else compact(padded(centres))
        return cls(*indices, -rows.offsets[:, None], rows.equality, slopes, centres)

    def within(self, lower: Tensor, upper: Tensor) -> "Sums":
        """With the bounds that will be applied after it, so that the two make one projection."""
        centres = 0 if self.centres is None else self.centres
        limits = (compact(self.columns.take(side) - centres) for side in (lower, upper))
        least, most = (None if side.isinf().all() else side for side in limits)
        return replace(self, lower=least, upper=most)

    def project_(self, vector: Tensor, multipliers: Vector = None, near: Vector = None) -> None:
        target, squares = self._centred(vector), self.slopes.square()
        gentlest = squares.masked_fill(squares == 0, torch.inf).amin(1, keepdim=True)
        root = torch.zeros_like(self.totals) if near is None else self._guess(vector, near, squares)
        low, high = root - torch.inf, root + torch.inf
        for count in range(MOST_ITERATIONS):
            excess, steepness = self._at(target, root, squares)
            low, high = root.where(excess > 0, low), root.where(excess < 0, high)
            # Where every term is clamped, ever longer steps seek one that is not.
            newton = root.addcdiv(excess, steepness.where(steepness > 0, gentlest / 2**count))
            newton = newton if self.equality else newton.clamp_(min=0)
            inside = (newton == root) | ((low < newton) & (newton < high))
            following = newton.where(inside, (low + high) / 2)
            if torch.equal(following, root):
                break
            root = following
        if multipliers is not None:
            self.owners.add_(multipliers, root)
        shifted = self._shifted(target, root)
        if self.slopes.shape[1] > 1:  # there may be padding, which must not overwrite its weight
            self.columns.add_(vector, shifted.sub_(target))
        else:
            self.columns.put_(vector, shifted if self.centres is None else shifted + self.centres)

    def _centred(self, vector: Tensor) -> Tensor:
        weights = self.columns.take(vector)
        return weights if self.centres is None else weights - self.centres

    def _guess(self, vector: Tensor, near: Tensor, squares: Tensor) -> Tensor:
        """The roots, if the same weights are free as at that point."""
        free, take = self._free_at(self._centred(near)), self.columns.take
        root = _weighted_sums((take(vector) - take(near)).mul_(free), self.slopes)
        root /= nonzero(_weighted_sums(free.abs_(), squares))
        return root if self.equality else root.clamp_(min=0)

    def _free_at(self, point: Tensor) -> Tensor:
        """Each term's derivative over its slope, or zero at a bound."""
        free = torch.ones_like(point) if self.centres is None else point.sign()
        for limits in self.lower, self.upper:
            if limits is not None:
                free *= torch.ne(point, limits, out=torch.empty_like(point))
        return free

    def _shifted(self, target: Tensor, root: Tensor) -> Tensor:
        shift = root * self.slopes
        if self.centres is None:
            return target - shift
        return torch.sub(target, clamped := target.clamp(-shift, shift), out=clamped)

    def _at(self, target: Tensor, root: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
        """After the shift, each sum's excess over rounding, and how fast it falls."""
        terms, moving = self._shifted(target, root), None
        if self.lower is not None or self.upper is not None:
            # The comparison writes floats, since the CPU is several times slower with booleans.
            moving, terms = terms, terms.clamp(self.lower, self.upper)
            moving.eq_(terms)
        total = _weighted_sums(terms, self.slopes) if self.centres is None else None
        size = _weighted_sums(terms.abs_(), self.slopes.abs())
        if total is None:
            total, moving = size, terms.sign_() if moving is None else moving.mul_(terms.sign_())
        steepness = _weighted_sums(terms.fill_(1) if moving is None else moving, squares)
        excess = total - self.totals
        rounding = size.addcmul(steepness, root.abs()).mul_(epsilon(target))
        if not self.equality:
            excess = excess.add_(rounding, alpha=MARGIN)
            excess = excess.where(root > 0, excess.relu())
        return excess.masked_fill_(excess.abs() <= rounding, 0), steepness


def _weighted_sums(values: Tensor, weights: Tensor) -> Tensor:
    if weights.shape[1] == 1:
        return values.sum(1, keepdim=True).mul_(weights)
    return (values * weights).sum(1, keepdim=True)
