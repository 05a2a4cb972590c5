"""How far two equal calls of the closure differ.

A GPU adds in any order (`index_add_`, scatter, some backward passes). That is far more than the
loss's own rounding once the loss is small beside its terms, and must not pass for a new batch.
A simulator may add noise that no replay repeats, which an acceptance test must allow for.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ..linalg.rounding import MANY_ROUNDINGS
from .iterate import Iterate
from .sweep import values_on

REPEATS = 3  # of a call, since two can agree by luck
SPREAD = 10  # times the largest of so few differences, which no other will exceed
FAR = 1000  # times the scatter: a change that is real, however that has grown since it was measured
REORDERING = MANY_ROUNDINGS**2  # roundings by which another order changes a sum of 2²⁴ terms

Difference = tuple[float, float]  # of the loss, and the largest of the constraints', each relative


@dataclass(frozen=True)
class Scatter:
    loss: float = 0.0  # the `Difference` that the order of sums has been seen to cause
    rows: float = 0.0
    jitter: float = 0.0  # any noise beyond rounding, in the loss of one sample

    def limits(self, precision: float) -> Difference:
        """The most that counts as no change."""
        least = MANY_ROUNDINGS * precision
        return max(least, SPREAD * self.loss), max(least, SPREAD * self.rows)

    def may_explain(self, change: Difference, epsilon: float, fall: float, expected: bool) -> bool:
        """Whether a change beyond the limits is worth repeated calls.

        The loss's terms are as large as it was before its `fall`. A change that is `expected`
        gets no calls unless they have scattered before.
        """
        most = [REORDERING * epsilon * fall, REORDERING * epsilon]
        most = list(map(min, most, (FAR * self.loss, FAR * self.rows))) if expected else most
        return any(a < b <= c for a, b, c in zip(self.limits(epsilon), change, most, strict=True))

    def is_outdated_by(self, change: Difference) -> bool:
        """Relative to a loss that had all but vanished, it says nothing of a new one."""
        return 0 < FAR * self.loss < change[0]

    def measured(self, repeat: Callable[[], Difference], epsilon: float, fall: float) -> "Scatter":
        loss, rows = map(max, zip(*(repeat() for _ in range(REPEATS)), strict=True))
        loss = loss if loss <= REORDERING * epsilon * fall else 0.0
        return Scatter(loss, rows if rows <= REORDERING * epsilon else 0.0, self.jitter)

    def with_jitter(self, point: Iterate, negligible: float) -> "Scatter":
        """Call the closure again at `point`. A difference up to `negligible` is no noise."""
        difference = abs(values_on(point.problem, point.batch).loss.item() - point.loss)
        jitter = max(self.jitter / 2, difference * (point.sample_count or 1) ** 0.5)
        return replace(self, jitter=jitter if difference > negligible else 0.0)
