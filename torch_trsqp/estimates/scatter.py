"""Whether two results differ by more than two equal calls do.

A GPU adds in any order (`index_add_`, scatter, some backward passes). That is far more than the
loss's own rounding once the loss is small beside its terms, and must not pass for a new batch.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..linalg.host import MANY_ROUNDINGS

REPEATS = 3  # of a call, since two can agree by luck
SPREAD = 10  # times the largest of so few differences, which no other will exceed
FAR = 1000  # times the scatter: a change that is real, however that has grown since it was measured
REORDERING = MANY_ROUNDINGS**2  # roundings by which another order changes a sum of 2²⁴ terms


class Change(NamedTuple):
    """That of the loss and the largest of the constraints', each relative to its own size."""

    loss: float = 0.0
    rows: float = 0.0


@dataclass(frozen=True)
class Scatter:
    """The `Change` that equal calls have shown."""

    loss: float = 0.0
    rows: float = 0.0

    def limits(self, precision: float) -> Change:
        """The most that counts as no change."""
        return Change(
            *(max(MANY_ROUNDINGS * precision, SPREAD * own) for own in vars(self).values())
        )

    def may_explain(self, change: Change, precision: float, fall: float, expected: bool) -> bool:
        """Whether a change beyond the limits is worth repeated calls.

        The loss's terms are as large as it was before its `fall`. A change that is `expected`
        gets no calls unless they have scattered before.
        """
        ceilings = REORDERING * precision * fall, REORDERING * precision
        return any(
            limit < own <= min(ceiling, FAR * known if expected else math.inf)
            for own, limit, ceiling, known in zip(
                change, self.limits(precision), ceilings, vars(self).values(), strict=True
            )
        )

    def is_outdated_by(self, change: Change) -> bool:
        """Relative to a loss that had all but vanished, it says nothing of a new one."""
        return 0 < FAR * self.loss < change.loss

    def measured(self, repeat: Callable[[], Change], precision: float, fall: float) -> "Scatter":
        """Any more than reordering can cause is noise that no replay repeats."""
        loss, rows = map(max, zip(*(repeat() for _ in range(REPEATS)), strict=True))
        most = REORDERING * precision
        return Scatter(loss if loss <= most * fall else 0.0, rows if rows <= most else 0.0)
