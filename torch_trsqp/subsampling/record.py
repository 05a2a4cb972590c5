"""How many rows a step takes: the paper's adaptive batch, applied to points."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..runtime.change import Part
from ..runtime.memory import MATRIX_BYTES
from .adoption import Findings
from .candidates import Pool
from .drawing import Drawn
from .penalty import Penalty
from .step import Damping

FEWEST_ROWS = 200  # below this a step's time is Python's, not the rows'
FEWEST_AFFORDABLE = 50  # allowed whatever the memory budget says
MOST_ROWS = 3072  # a step holds several square matrices of this order
OVERSAMPLING = 2.2  # rows for each effective dimension. At one, a step fits only its own rows.
CARRY_OVER = 0.1  # the least share of a step's gain that should hold on other rows too
SHORT_DRAW = 0.9  # a draw with a smaller share of the rows asked for has run out of points
STALL = 2.5  # noise that calls for so many times the rows is no passing matter
RESPONSE = 0.3  # how fast the rows follow either rule
ENDLESS_ROWS = 8 * MOST_ROWS  # what counts as all the rows, where the points keep changing
ROUNDING_MARGIN = 100  # over the merit that rounding the weights alone would leave


@dataclass(frozen=True)
class Pace:
    """The rows that the effective dimension calls for, and those that noise does.

    Where the residuals cannot vanish, a sample has a minimum of its own. A step's gain then stops
    carrying over, and `against_noise` grows until it reaches all the rows.
    """

    for_dimension: float = FEWEST_ROWS
    against_noise: float = FEWEST_ROWS
    affordable: int = MOST_ROWS

    @property
    def rows(self) -> float:
        return min(self.affordable, max(self.for_dimension, self.against_noise))

    @property
    def stalled(self) -> bool:
        return self.against_noise > STALL * self.for_dimension

    def wants_all(self, total: float) -> bool:
        return max(self.rows, self.against_noise) >= total

    def most_dimensions(self, drawn: int) -> float:
        """The effective dimension that `drawn` rows can speak for, if no more are to be had."""
        if drawn > SHORT_DRAW * self.rows and self.rows < self.affordable:
            return math.inf
        return drawn / OVERSAMPLING * min(1.0, self.affordable / self.against_noise)

    def after_step(
        self, dimension: float, carried_over: float, row_bytes: float, hold: bool
    ) -> "Pace":
        """`hold` puts off more rows against noise, while something cheaper is being tried."""
        wanted = max(FEWEST_ROWS, OVERSAMPLING * dimension)
        shortfall = max(-1.0, min(0.0 if hold else 1.0, CARRY_OVER - carried_over))
        start = max(self.against_noise, self.rows) if shortfall > 0 else self.against_noise
        return Pace(
            self.for_dimension + RESPONSE * (wanted - self.for_dimension),
            max(FEWEST_ROWS, start * math.exp(RESPONSE * shortfall)),
            max(FEWEST_AFFORDABLE, min(MOST_ROWS, int(MATRIX_BYTES / row_bytes))),
        )


@dataclass(frozen=True)
class AllRows:
    """From the step `since`, subsampling was found not to pay."""

    since: int


@dataclass(frozen=True)
class Subsampling(Part):
    """`anchor` is the weights at the last sweep, and `precision` the closure's coarsest epsilon."""

    pool: Pool
    penalty: Penalty
    pace: Pace
    damping: Damping
    precision: float
    anchor: Tensor | None = None

    @classmethod
    def of(cls, found: Findings, like: Tensor, earlier: object) -> "Subsampling":
        """For new terms. The pace and the damping go on from an `earlier` record."""
        kept = (earlier.pace, earlier.damping) if isinstance(earlier, cls) else (Pace(), Damping())
        penalty = Penalty.unbalanced(found.terms, found.firm)
        return cls(Pool.empty(found.terms, like), penalty, *kept, found.precision)

    def after_drawing(self, drawn: Drawn, penalty: Penalty, position: Tensor) -> "Subsampling":
        anchor = self.anchor if drawn.swept is None else position
        return replace(self, pool=drawn.pool, penalty=penalty, anchor=anchor)

    def at_other_weights(self) -> "Subsampling":
        return replace(self, damping=self.damping.at_rest(), anchor=None)

    def retreated(self) -> "Subsampling":
        return replace(
            self, pool=self.pool.expired(), damping=self.damping.retreated(), anchor=None
        )

    def rescheduled(self, factor: float) -> "Subsampling":
        radius = self.damping.radius
        return replace(self, damping=replace(self.damping, radius=radius and factor * radius))

    def needs_all_rows(self, merit: float, trace: float, length: float, width: int) -> str | None:
        """Why, if so. `trace` is that of the merit's Hessian, at `width` weights of that `length`."""
        total = max(sum(term.rows for term in self.pool.terms), ENDLESS_ROWS * self.pool.moving)
        if self.pace.wants_all(total):
            return "its sample would have to be all the rows"
        if merit <= ROUNDING_MARGIN * ((self.precision * length) ** 2 * trace / width):
            return "the residuals are down to rounding"
        collapsed = (self.damping.shift or 0) * self.precision**0.5 > trace
        return "no step on a sample is accepted" if collapsed else None

    def from_the_batch(self, known: Tensor, left: Tensor | None) -> bool:
        """Whether firm constraints came with new points. Meeting those would chase their noise."""
        if left is None or left.shape != known.shape or not self.pool.moving:
            return False
        return not torch.allclose(known, left, self.precision**0.5, self.precision**0.5)
