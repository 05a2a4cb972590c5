"""What one step leaves for the next to compare: the time, the endpoint and the constraints."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..runtime import shards
from ..runtime.change import OTHER_CONSTRAINTS, OTHER_UNKNOWNS, Change, Part
from .keys import Keys
from .layout import SLOT_NAMES, Slots, as_returned, by_slot, moved, rebuild

LONGEST_GAP = 10  # changes that come this few steps apart are noise, not a new problem
PATIENCE = 2 * LONGEST_GAP  # unchanged steps, after which a block follows no batch and no schedule


@dataclass(frozen=True)
class Clock:
    """The steps taken, the last at which the problem changed, and until when more are expected."""

    step: int = 0
    last_change: int = 0
    noisy_until: int = 0

    @property
    def noisy(self) -> bool:
        return self.step < self.noisy_until

    @property
    def lately_noisy(self) -> bool:
        return self.noisy_until > 0 and self.step < self.noisy_until + LONGEST_GAP

    def after_change(self, ended: bool = False) -> "Clock":
        """It takes two changes to show noise, and one after a run has `ended` shows none.

        One that comes at the first chance is presumed to be noise, until the next step can tell.
        """
        gap, until = self.step - self.last_change, self.noisy_until
        if self.step <= 1:
            until = 2 * self.step + 1
        elif self.last_change and gap <= LONGEST_GAP and (self.noisy or not ended):
            until = self.step + 2 * gap + 1
        return Clock(self.step, self.step, until)

    @property
    def has_just_settled(self) -> bool:
        """Whether the last step was the first to find that a changed problem stays put."""
        return self.last_change == self.step - 2 > 0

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

    def is_at(self, position: Tensor) -> Tensor:
        """Whether the weights are still there, as far as a checksum can tell."""
        if self.position is not None:
            return shards.total(position.ne(self.position).sum()).eq(0)
        checksum = torch.nan if self.checksum is None else self.checksum
        return shards.total(position.sum()).eq(checksum)

    def after(self, change: Change) -> "Endpoint":
        """If the user has moved the weights, the last step did not lead to them."""
        endpoint = super().after(change)
        return replace(endpoint, step=None) if Change.WEIGHTS in change else endpoint


@dataclass(frozen=True)
class ConstraintRecord(Part):
    """The constraints' layout, their `values` where the last step ended, and what it reported.

    Values that the step only predicted have an `uncertainty`.
    """

    reset_by = OTHER_CONSTRAINTS

    slots: Slots = ()
    values: Tensor | None = None
    violations: Tensor | None = None
    multipliers: Tensor | None = None
    uncertainty: Tensor | None = None

    def values_nearest(self, slots: Slots, values: Tensor) -> Tensor | None:
        """Of those that the step may have left, the nearest to `values`, laid out as `slots`."""
        if self.values is None or self.uncertainty is None:
            return self.values
        values = values if slots == self.slots else moved(slots, self.slots, values)
        return values.clamp(self.values - self.uncertainty, self.values + self.uncertainty)

    def shaped_multipliers(self, relaxed: Mapping[str, Tensor], keys: Keys) -> Any:
        names = SLOT_NAMES[: len(as_returned(self.slots))]
        if self.multipliers is None or not names:
            return None
        pairs = zip(names, by_slot(self.slots, self.multipliers), strict=False)
        slots = [rebuild(slot, name, rows, relaxed, keys) for name, (slot, rows) in pairs]
        return slots[0] if len(slots) == 1 else tuple(slots)
