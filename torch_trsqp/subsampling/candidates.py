"""The rows that steps draw from, and the inclusion probability of each.

A row matters if its residual is large, or if its leverage is: if other rows do not predict it.
The leverages sum to the effective dimension of the damped Gauss-Newton matrix, and drawn by them,
about twice that many rows can stand for all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..linalg.rounding import nonzero
from ..runtime.device import to_host
from .reader import Reading
from .terms import INEQUALITY, Picks, Term

MOST_CANDIDATES = 16384  # of one term, which bounds the cost of a refresh
RENEWED = 2  # a refresh replaces one in so many of the points of a term that does not fit
# A row with more leverage stays a candidate. Dropped, it would be harmed unseen, as at a corner.
INDISPENSABLE = 0.1
MOST_SHUFFLED = 4 * MOST_CANDIDATES  # among more points, few draws repeat
SURVEYED = 3  # rows that change at every step are chosen among at least so many times as many
LONGEST_LIFE = 25  # steps from one refresh to the next
CALLS = 4  # of the closure on its rows, in a usual step
# How the probabilities divide. The uniform part bounds the weight that one row can get.
UNIFORM, BY_RESIDUAL, BY_LEVERAGE = 0.2, 0.3, 0.5
NEWS = 0.6  # the weight of a new residual or leverage against those before it
PASSES = 4  # each hands on the probability that was cut off at one, of which little then remains


@dataclass(frozen=True)
class Candidates:
    """Points of one term, and for each of their rows its residual's size and its leverage."""

    term: Term
    points: Tensor
    sizes: Tensor  # running means that sum to about one, or negative if the point is new
    leverage: Tensor  # negative until the row has been drawn
    dimension: float = 0.0  # the sum of the leverages of all the term's rows
    moving: bool = False  # the last refresh found other points than the step before it
    concentration: float = 1.0  # the rows for each one that has a large residual

    @property
    def capacity(self) -> int:
        return min(self.term.points, MOST_CANDIDATES)

    @property
    def indispensable(self) -> Tensor:
        """For each point, whether the others could not stand in for one of its rows."""
        return self.leverage.view(-1, self.term.columns).amax(1) > INDISPENSABLE

    def to_choose_among(self, rows: float) -> int:
        """The new points that it takes to find `rows` that matter: many, if few do."""
        return round(SURVEYED * self.concentration * rows / self.term.columns)


class Draw(NamedTuple):
    picks: list[Picks]  # by term
    places: list[Tensor]  # those of the picks among their term's candidates
    probabilities: Tensor  # of all rows together
    scales: Tensor  # they unbias a sum of squares

    @property
    def heights(self) -> list[int]:
        return [len(places) for places in self.places]


@dataclass(frozen=True)
class CandidateSet:
    """`due` is the step of the next refresh, which measures the residuals of all candidates."""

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

    def with_terms(self, terms: Sequence[Term]) -> "CandidateSet":
        """After the points of some terms have changed. A refresh is then due."""
        parts = list(self.by_term)
        for number, (part, term) in enumerate(zip(self.by_term, terms, strict=True)):
            if part.term != term:
                parts[number] = replace(part, term=term, points=part.points[:0], moving=True)
        return CandidateSet(tuple(parts))

    def points_to_refresh(self, rows: float, generator: torch.Generator) -> list[Tensor]:
        chosen = []
        for part in self.by_term:
            total = part.term.points
            count = min(part.capacity, part.to_choose_among(rows)) if part.moving else part.capacity
            if part.moving or len(part.points) < count:
                chosen.append(_some_of(total, count, generator))
            elif total > MOST_CANDIDATES:
                places = _dispensable(part.indispensable, generator)
                new = _some_of(total, len(places), generator)
                chosen.append(part.points.index_copy(0, places, new))
            else:
                chosen.append(part.points)
        return chosen

    def renewing_reservoir(self, generator: torch.Generator) -> tuple["CandidateSet", Tensor]:
        """The set once some places in the reservoir have new points, and those places."""
        parts = list(self.by_term)
        fed = [n for n, p in enumerate(parts) if p.term.points == MOST_CANDIDATES]
        needed = parts[0].points.new_zeros(MOST_CANDIDATES, dtype=torch.bool)
        for number in fed:
            needed[parts[number].points] |= parts[number].indispensable
        places = _dispensable(needed, generator)
        for number in fed:
            part = parts[number]
            new = torch.isin(part.points, places).repeat_interleave(part.term.columns)
            term = replace(part.term, fingerprint=())
            parts[number] = replace(part, term=term, sizes=part.sizes.masked_fill(new, -1))
        return CandidateSet(tuple(parts)), places

    def refreshed(
        self, points: Sequence[Tensor], reading: Reading, step: int, rows: float
    ) -> "CandidateSet":
        """After a `reading` of the `points_to_refresh`."""
        parts = list(map(_refreshed, self.by_term, reading.terms, points, reading.values))
        # A refresh is due when the steps have made as many evaluations as it does.
        life = min(LONGEST_LIFE, max(1, sum(len(part.points) for part in parts) / (CALLS * rows)))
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
            guess = (part.sizes + even) / 2  # a row that others predict has a small residual
            leverage = part.leverage.where(part.leverage >= 0, part.dimension * guess)
            by_leverage = leverage / nonzero(leverage.sum()) * (part.dimension / (dimension or 1))
            mixed = own * (UNIFORM * even + BY_RESIDUAL * part.sizes) + BY_LEVERAGE * by_leverage
            shares.append(mixed if root else torch.zeros_like(mixed))
        drawn = _probabilities(torch.cat(shares), rows).split([len(share) for share in shares])
        picks, places, kept, scales = [], [], [], []
        for part, probability, whole in zip(self.by_term, drawn, always, strict=True):
            probability = torch.ones_like(probability) if whole else probability
            index, columns = _drawn(probability, generator).nonzero()[:, 0], part.term.columns
            picks.append(Picks(part.points[index // columns], index % columns))
            places.append(index)
            kept.append(probability[index])
            scales.append((part.term.points / len(part.points) / kept[-1]).sqrt())
        return Draw(picks, places, torch.cat(kept), torch.cat(scales))

    def after_step(self, draw: Draw, unexplained: Tensor, dimensions: list[float]) -> Self:
        """Learn the drawn rows' leverage. `unexplained` is one minus that within the sample."""
        # The odds ℓ / (1 − ℓ) leave the row itself out, and so are in proportion to its weight.
        odds = draw.probabilities * (1 / unexplained - 1).clamp(min=0)
        leverages = (odds / (1 + odds)).split(draw.heights)
        concentrations = to_host(*(len(c.sizes) * c.sizes.square().sum() for c in self.by_term))
        parts = map(_learnt, self.by_term, draw.places, leverages, dimensions, concentrations)
        return replace(self, by_term=tuple(parts))


def _some_of(total: int, count: int, generator: torch.Generator) -> Tensor:
    """Random points, at a cost that does not grow with `total`. Of very many, some may repeat."""
    if total > MOST_SHUFFLED:
        return torch.randint(total, [count], generator=generator, device=generator.device)
    return torch.randperm(total, generator=generator, device=generator.device)[:count]


def _dispensable(needed: Tensor, generator: torch.Generator) -> Tensor:
    """Random places for new points, as far as possible among those that are not `needed`."""
    keys = torch.rand(len(needed), generator=generator, device=generator.device) + needed
    return keys.topk(len(needed) // RENEWED, largest=False).indices


def _learnt(
    part: Candidates, index: Tensor, new: Tensor, dimension: float, ratio: float
) -> Candidates:
    old = part.leverage[index]
    leverage = part.leverage.index_copy(0, index, old.lerp(new, NEWS).where(old >= 0, new))
    return replace(part, leverage=leverage, dimension=dimension, concentration=max(1.0, ratio))


def _refreshed(old: Candidates, term: Term, points: Tensor, values: Tensor) -> Candidates:
    sizes = values.flatten().relu() if term.role == INEQUALITY else values.flatten().abs()
    sizes, leverage = sizes / nonzero(sizes.sum()), torch.full_like(sizes, -1)
    same = term == old.term or replace(term, fingerprint=()) == old.term
    if same and not old.moving and len(old.points) == len(points):
        known = (points == old.points).repeat_interleave(term.columns) & (old.sizes >= 0)
        sizes = old.sizes.lerp(sizes, NEWS).where(known, sizes)
        leverage = old.leverage.where(known, leverage)
    moving = not same or (old.moving and not len(old.points))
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
    offset = probabilities.new_empty(()).uniform_(generator=generator)
    marks = (probabilities.cumsum(0) + offset).floor()
    return (marks.diff(prepend=marks.new_zeros(1)) > 0) | (probabilities == 1)
