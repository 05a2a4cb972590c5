"""The rows that steps draw from, and the chance that each is drawn.

A row matters if its residual is large, or if its leverage is: if no other rows speak for it.
The leverages sum to the effective dimension of the damped Gauss-Newton matrix, and drawn by them,
about twice that many rows can stand for all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.rounding import nonzero
from ..runtime.device import to_host
from .terms import INEQUALITY, Picks, Term

MOST_CANDIDATES = (
    16384  # of one term. It bounds the cost of a sweep, however many points there are.
)
RENEWED = 4  # a sweep replaces one in so many of the points of a term that does not fit
SURVEYED = 3  # rows that change at every step are chosen among at least so many times as many
SHORTEST_LIFE, LONGEST_LIFE = 4, 25  # steps from one sweep to the next
# How the chances divide. The uniform part bounds the weight that one row can get.
UNIFORM, BY_RESIDUAL, BY_LEVERAGE = 0.2, 0.3, 0.5
NEWS = 0.6  # the weight of a new residual or leverage against those before it
PASSES = 4  # each hands on the chance that was cut off at one, and little is left after so many


@dataclass(frozen=True)
class Candidates:
    """Points of one term, and for each of their rows its residual's size and its leverage.

    sizes: running means that sum to one.
    leverage: negative until the row has been drawn.
    dimension: the sum of the leverages of all the term's rows.
    moving: the last sweep found other points than the step before it.
    concentration: the rows for each one that has a large residual.
    """

    term: Term
    points: Tensor
    sizes: Tensor
    leverage: Tensor
    dimension: float = 0.0
    moving: bool = False
    concentration: float = 1.0

    @property
    def capacity(self) -> int:
        return min(self.term.points, MOST_CANDIDATES)

    def to_choose_among(self, rows: float) -> int:
        """The new points that it takes to find `rows` that matter: many, if few do."""
        return round(SURVEYED * self.concentration * rows / self.term.columns)


@dataclass(frozen=True)
class Draw:
    """Each term's `picks`, and their `places` among its candidates.

    `probabilities` and `scales` are of all rows together. The scales unbias a sum of squares.
    """

    picks: list[Picks]
    places: list[Tensor]
    probabilities: Tensor
    scales: Tensor

    @property
    def heights(self) -> list[int]:
        return [len(places) for places in self.places]


@dataclass(frozen=True)
class CandidateSet:
    """`due` is the step of the next sweep, which measures the residuals of all candidates."""

    by_term: tuple[Candidates, ...]
    due: int = 0

    @classmethod
    def empty(cls, terms: Sequence[Term], like: Tensor) -> "CandidateSet":
        nothing = like.new_zeros(0)
        return cls(tuple(Candidates(term, nothing.long(), nothing, nothing) for term in terms))

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(part.term for part in self.by_term)

    @property
    def moving(self) -> bool:
        return any(part.moving for part in self.by_term)

    def to_choose_among(self, rows: float) -> int:
        return max(part.to_choose_among(rows) for part in self.by_term)

    def expired(self) -> "CandidateSet":
        return CandidateSet(self.by_term)

    def with_terms(self, terms: Sequence[Term]) -> "CandidateSet":
        """The pool, due for a sweep, after the points of some terms have changed."""
        parts = [
            part
            if part.term == term
            else replace(part, term=term, points=part.points[:0], moving=True)
            for part, term in zip(self.by_term, terms, strict=True)
        ]
        return CandidateSet(tuple(parts))

    def points_to_refresh(self, rows: float, generator: torch.Generator) -> list[Tensor]:
        chosen = []
        for part in self.by_term:
            total = part.term.points
            count = min(part.capacity, part.to_choose_among(rows)) if part.moving else part.capacity
            if part.moving or len(part.points) < count:
                chosen.append(_some_of(total, count, generator))
            else:
                renewed = _renewed(part)
                chosen.append(
                    torch.cat([part.points[renewed:], _some_of(total, renewed, generator)])
                )
        return chosen

    def refreshed(
        self,
        terms: Sequence[Term],
        points: Sequence[Tensor],
        values: Sequence[Tensor],
        step: int,
        rows: float,
    ) -> "CandidateSet":
        """The pool after `points_to_refresh` were found to have the residuals `values`."""
        parts = list(map(_refreshed, self.by_term, terms, points, values))
        # A sweep is due when the steps have drawn as many rows as it costs.
        life = min(LONGEST_LIFE, max(SHORTEST_LIFE, sum(len(part.sizes) for part in parts) / rows))
        unsettled = any(part.moving or len(part.points) < part.capacity for part in parts)
        return CandidateSet(tuple(parts), step + (1 if unsettled else round(life)))

    def draw(self, rows: float, always: Sequence[bool], generator: torch.Generator) -> Draw:
        """About `rows` rows, beside all those of the terms marked `always`."""
        # A term's share grows as the root of its rows, as a boundary's does against its interior.
        roots = [0.0 if whole else t.rows**0.5 for t, whole in zip(self.terms, always, strict=True)]
        dimension = sum(p.dimension for p, root in zip(self.by_term, roots, strict=True) if root)
        shares = []
        for part, root in zip(self.by_term, roots, strict=True):
            own, even = root / sum(roots), 1 / len(part.sizes)
            guess = (part.sizes + even) / 2  # a row that others speak for has a small residual
            leverage = part.leverage.where(part.leverage >= 0, part.dimension * guess)
            by_leverage = leverage / nonzero(leverage.sum()) * (part.dimension / (dimension or 1))
            mixed = own * (UNIFORM * even + BY_RESIDUAL * part.sizes) + BY_LEVERAGE * by_leverage
            shares.append(mixed if root else torch.zeros_like(mixed))
        drawn = _probabilities(torch.cat(shares), rows).split([len(share) for share in shares])
        probabilities = [
            torch.ones_like(c) if whole else c for c, whole in zip(drawn, always, strict=True)
        ]
        masks = [_drawn(probability, generator) for probability in probabilities]

        picks, places, kept, scales = [], [], [], []
        for part, probability, mask in zip(self.by_term, probabilities, masks, strict=True):
            index, columns = mask.nonzero()[:, 0], part.term.columns
            picks.append(Picks(part.points[index // columns], index % columns))
            places.append(index)
            kept.append(probability[index])
            scales.append((part.term.points / len(part.points) / kept[-1]).sqrt())
        return Draw(picks, places, torch.cat(kept), torch.cat(scales))

    def after_step(
        self, draw: Draw, unexplained: Tensor, dimensions: Sequence[float]
    ) -> "CandidateSet":
        """Learn the drawn rows' leverage. `unexplained` is one minus that within the sample."""
        # The odds ℓ / (1 − ℓ) leave the row itself out, and so are in proportion to its weight.
        odds = draw.probabilities * (1 / unexplained - 1).clamp(min=0)
        found, parts = (odds / (1 + odds)).split(draw.heights), []
        concentrations = to_host(*(len(c.sizes) * c.sizes.square().sum() for c in self.by_term))
        for part, index, new, dimension, concentration in zip(
            self.by_term, draw.places, found, dimensions, concentrations, strict=True
        ):
            old = part.leverage[index]
            leverage = part.leverage.index_copy(0, index, old.lerp(new, NEWS).where(old >= 0, new))
            parts.append(
                replace(
                    part,
                    leverage=leverage,
                    dimension=dimension,
                    concentration=max(1.0, concentration),
                )
            )
        return replace(self, by_term=tuple(parts))


def _some_of(total: int, count: int, generator: torch.Generator) -> Tensor:
    """Random points, at a cost that does not grow with `total`. Of very many, some may repeat."""
    if total > RENEWED * MOST_CANDIDATES:
        return torch.randint(total, [count], generator=generator, device=generator.device)
    return torch.randperm(total, generator=generator, device=generator.device)[:count]


def _renewed(part: Candidates) -> int:
    return len(part.points) // RENEWED if part.term.points > MOST_CANDIDATES else 0


def _refreshed(old: Candidates, term: Term, points: Tensor, values: Tensor) -> Candidates:
    sizes = values.flatten().relu() if term.role == INEQUALITY else values.flatten().abs()
    sizes, leverage = sizes / nonzero(sizes.sum()), torch.full_like(sizes, -1)
    if term == old.term and not old.moving and len(old.points) == len(points):
        start = _renewed(old) * term.columns
        kept = len(sizes) - start
        sizes[:kept] = old.sizes[start:].lerp(sizes[:kept], NEWS)
        leverage[:kept] = old.leverage[start:]
    moving = term != old.term or (old.moving and not len(old.points))
    return Candidates(term, points, sizes, leverage, old.dimension, moving, old.concentration)


def _probabilities(shares: Tensor, rows: float) -> Tensor:
    """In proportion to `shares` but at most one, with a sum of `rows` if there are as many."""
    probabilities = (shares * (rows / shares.sum())).clamp(max=1)
    for _ in range(PASSES):
        sure = probabilities == 1
        scale = (rows - sure.sum()) / nonzero(probabilities.masked_fill(sure, 0).sum())
        probabilities = (probabilities * scale.clamp(min=1)).clamp(max=1)
    return probabilities


def _drawn(probabilities: Tensor, generator: torch.Generator) -> Tensor:
    """Systematic sampling: evenly spaced marks on the running sum, so the count hardly varies."""
    offset = torch.rand(
        (), generator=generator, dtype=probabilities.dtype, device=probabilities.device
    )
    marks = (probabilities.cumsum(0) + offset).floor()
    return (marks.diff(prepend=marks.new_zeros(1)) > 0) | (probabilities == 1)
