"""What one step leaves for the next to compare: the time, the endpoint and the constraints."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from ..linalg.rounding import MANY_ROUNDINGS
from ..runtime.change import OTHER_CONSTRAINTS, OTHER_UNKNOWNS, Change, Part
from .layout import Expand, Layout, by_slot, rebuild

REPEATS = 3  # of a call, since two can agree by luck
SPREAD = 10  # times the largest of so few differences, which no other will exceed
FAR = 1000  # times the scatter: a change that is real, however that has grown since it was measured
REORDERING = MANY_ROUNDINGS**2  # roundings by which another order changes a sum of 2²⁴ terms
LONGEST_GAP = 10  # changes that come this few steps apart are noise, not a new problem


class Difference(NamedTuple):
    """That of the loss and the largest of the constraints', each relative to its own size."""

    loss: float = 0.0
    rows: float = 0.0


@dataclass(frozen=True)
class Scatter:
    """The `Difference` that equal calls have shown."""

    loss: float = 0.0
    rows: float = 0.0

    def limits(self, precision: float) -> Difference:
        """The most that counts as no change."""
        return Difference(
            *(max(MANY_ROUNDINGS * precision, SPREAD * own) for own in vars(self).values())
        )

    def may_explain(
        self, change: Difference, precision: float, fall: float, expected: bool
    ) -> bool:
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

    def is_outdated_by(self, change: Difference) -> bool:
        """Relative to a loss that had all but vanished, it says nothing of a new one."""
        return 0 < FAR * self.loss < change.loss

    def measured(
        self, repeat: Callable[[], Difference], precision: float, fall: float
    ) -> "Scatter":
        """Any more than reordering can cause is noise that no replay repeats."""
        loss, rows = map(max, zip(*(repeat() for _ in range(REPEATS)), strict=True))
        most = REORDERING * precision
        return Scatter(loss if loss <= most * fall else 0.0, rows if rows <= most else 0.0)


@dataclass(frozen=True)
class Clock:
    """The steps taken, the last at which the problem changed, and until when more are expected.

    A difference within the `scatter` is no change.
    """

    step: int = 0
    last_change: int = 0
    noisy_until: int = 0
    scatter: Scatter = Scatter()

    @property
    def noisy(self) -> bool:
        return self.step < self.noisy_until

    def after_change(self) -> "Clock":
        gap = self.step - self.last_change
        until = self.step + 2 * gap + 1 if gap <= LONGEST_GAP else self.noisy_until
        return Clock(self.step, self.step, until, self.scatter)

    @property
    def has_just_settled(self) -> bool:
        """Whether the last step was the first to find that a changed problem stays put."""
        return self.last_change == self.step - 2 > 0 and not self.noisy

    def new_problem_since(self, step: int) -> bool:
        """Whether the problem has changed and then stayed put, as a stream of batches does not."""
        return step < self.last_change < self.step - 1 and not self.noisy


@dataclass(frozen=True)
class Endpoint(Part):
    """Where the last step ended, that step if it was accepted, and the loss there if it is known.

    A solver that saves memory leaves a `checksum` of the weights and a `coarse_step` instead.
    """

    reset_by = OTHER_UNKNOWNS | Change.SMOOTHING | Change.PRECISION

    position: Tensor | None = None
    step: Tensor | None = None
    loss: float | None = None
    checksum: Tensor | None = None
    coarse_step: Tensor | None = None

    @property
    def comparable(self) -> bool:
        return self.loss is not None or self.checksum is not None

    def after(self, change: Change) -> "Endpoint":
        """If the user has moved the weights, the last step did not lead to them."""
        endpoint = super().after(change)
        return replace(endpoint, step=None) if Change.WEIGHTS in change else endpoint


@dataclass(frozen=True)
class Rows(Part):
    """The constraints' layout, their `values` where the last step ended, and what it reported."""

    reset_by = OTHER_CONSTRAINTS

    slots: tuple[Layout, ...] = ()
    values: Tensor | None = None
    violations: Tensor | None = None
    multipliers: Tensor | None = None

    def shaped_multipliers(self, apart: Expand) -> Any:
        if self.multipliers is None or not self.slots:
            return None
        slots = [rebuild(*slot, apart) for slot in by_slot(self.slots, self.multipliers)]
        return slots[0] if len(slots) == 1 else tuple(slots)
