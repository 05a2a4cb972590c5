"""What one subsampled step hands to the next. Each part declares and renews its own share."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..estimates.continuity import Clock
from .adoption import Findings
from .drawing import Drawn
from .pace import MOST_ROWS, Pace
from .penalty import Penalty
from .pool import Pool
from .step import Damping

ENDLESS_ROWS = 8 * MOST_ROWS  # what counts as all the rows, where the points keep changing
ROUNDING_MARGIN = 100  # over the merit that rounding the weights alone would leave


@dataclass(frozen=True)
class AllRows:
    """From the step `since`, subsampling was found not to pay."""

    since: int

    @classmethod
    def from_now(cls, clock: Clock) -> "AllRows":
        return cls(clock.step)

    def outdated(self, clock: Clock) -> bool:
        return clock.new_problem_since(self.since)


@dataclass(frozen=True)
class Subsampling:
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

    def after_step(
        self, pool: Pool, penalty: Penalty, pace: Pace, damping: Damping
    ) -> "Subsampling":
        return Subsampling(pool, penalty, pace, damping, self.precision, self.anchor)

    def at_other_weights(self) -> "Subsampling":
        return replace(self, damping=self.damping.at_rest(), anchor=None)

    def retreated(self) -> "Subsampling":
        return replace(self, pool=self.pool.expired(), damping=self.damping.retreated())

    def needs_all_rows(self, merit: float, trace: float, length: float, width: int) -> bool:
        """`trace` is that of the merit's curvature, at `width` weights of norm `length`."""
        total = max(sum(term.rows for term in self.pool.terms), ENDLESS_ROWS * self.pool.moving)
        rounding = (self.precision * length) ** 2 * trace / width
        collapsed = (self.damping.shift or 0) * self.precision**0.5 > trace
        return self.pace.wants_all(total) or merit <= ROUNDING_MARGIN * rounding or collapsed

    def from_the_batch(self, known: Tensor, left: Tensor | None) -> bool:
        """Whether firm constraints came with new points. Meeting those would chase their noise."""
        if left is None or left.shape != known.shape or not self.pool.moving:
            return False
        return not torch.allclose(known, left, self.precision**0.5, self.precision**0.5)
