"""Relating a step to the last one: are these the same weights, and is this the same problem?"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batches.pooling import Values
from ..closure.layout import Expand, Layout, added, by_slot, moved, rebuild
from ..linalg.host import MANY_ROUNDINGS, epsilon, to_host
from ..problem.point import Point
from ..steps.correction import Trial
from ..steps.model import Model

LONGEST_GAP = 10  # changes that come this few steps apart are noise, not a new problem


@dataclass(frozen=True)
class Clock:
    """The steps taken, the last at which the problem changed, and until when more are expected."""

    step: int = 0
    last_change: int = 0
    noisy_until: int = 0

    @property
    def noisy(self) -> bool:
        return self.step < self.noisy_until

    def ticked(self) -> "Clock":
        return Clock(self.step + 1, self.last_change, self.noisy_until)

    def after_change(self) -> "Clock":
        gap = self.step - self.last_change
        until = self.step + 2 * gap + 1 if gap <= LONGEST_GAP else self.noisy_until
        return Clock(self.step, self.step, until)

    @property
    def has_just_settled(self) -> bool:
        """Whether the last step was the first to find that a changed problem stays put."""
        return self.last_change == self.step - 2 > 0 and not self.noisy

    def new_problem_since(self, step: int) -> bool:
        """Whether the problem has changed and then stayed put, as a stream of batches does not."""
        return step < self.last_change < self.step - 1 and not self.noisy


@dataclass(frozen=True)
class Endpoint:
    """Where the last step ended, the step if it was accepted, and the loss there if it is known.

    A streamed step keeps a `checksum` of the weights, and themselves only if the user moves them.
    """

    position: Tensor | None = None
    step: Tensor | None = None
    loss: float | None = None
    checksum: float | None = None

    @property
    def comparable(self) -> bool:
        return self.loss is not None or self.checksum is not None

    @classmethod
    def after_stream(
        cls, checksum: float, loss: float | None, position: Tensor | None
    ) -> "Endpoint":
        return cls(position, None, loss, checksum)

    @classmethod
    def of(cls, point: Point, accepted: Trial | None) -> "Endpoint":
        """After a step from `point`. The weights are read back, as their dtype rounded them."""
        if accepted is None:
            return cls(point.position, None, point.loss)
        return cls(point.problem.parameters.read(), accepted.step, accepted.loss)

    @classmethod
    def after_sample(cls, position: Tensor) -> "Endpoint":
        """A sample of the rows gives no loss that the next step could compare."""
        return cls(position)

    def left(self) -> "Endpoint":
        """The user has moved the weights, so that step did not lead to them."""
        return replace(self, step=None)


@dataclass(frozen=True)
class Rows:
    """The constraints' layout, their `values` where the last step ended, and what it reported."""

    slots: tuple[Layout, ...] = ()
    values: Tensor | None = None
    violations: Tensor | None = None
    multipliers: Tensor | None = None

    @classmethod
    def of(cls, model: Model, accepted: Trial | None) -> "Rows":
        values = (accepted or model.point).values
        violations = model.constraints.polyhedron.excess(model.point.values.constraints)
        return cls(values.slots, values.constraints, violations, model.user_multipliers)

    @classmethod
    def after_sample(
        cls, slots: tuple[Layout, ...], known: Tensor, reached: Tensor | None, multipliers: Tensor
    ) -> "Rows":
        """`known` has each violation as it was last seen. Only firm rows' are `reached`."""
        return cls(slots, reached, known, multipliers)

    @classmethod
    def after_stream(cls, end: Values, violations: Tensor, multipliers: Tensor) -> "Rows":
        return cls(end.slots, end.constraints, violations, multipliers)

    @classmethod
    def expecting(cls, slots: tuple[Layout, ...]) -> "Rows":
        return cls(slots)

    def rearranged(self, now: Values) -> "Rows":
        """For comparing with `now`, which has another layout. Its new rows count as unchanged."""
        if self.values is None:
            return Rows(now.slots)
        new = added(self.slots, now.slots, self.values)
        return Rows(
            now.slots, now.constraints.where(new, moved(self.slots, now.slots, self.values))
        )

    def shaped_multipliers(self, apart: Expand) -> Any:
        if self.multipliers is None or not self.slots:
            return None
        slots = [rebuild(*slot, apart) for slot in by_slot(self.slots, self.multipliers)]
        return slots[0] if len(slots) == 1 else tuple(slots)


class Comparison(NamedTuple):
    """Whether all is known to be the `same`, or else the user has `moved` the weights, or values
    have `changed`, and in which `rows`.
    """

    same: bool
    moved: bool = False
    changed: bool = False
    rows: Tensor | None = None


def compare(point: Point, endpoint: Endpoint, rows: Rows, scale: Tensor | None) -> Comparison:
    """Changing batches show for free: at unchanged weights the loss is not what it was.

    A loss that the last step did not measure is taken to have changed, as those before it did.
    """
    position, loss, before = endpoint.position, endpoint.loss, rows.values
    rounding = MANY_ROUNDINGS * epsilon(point.position)
    if position is None:
        elsewhere = point.position.sum().ne(endpoint.checksum or 0.0)
    else:
        elsewhere = point.position.ne(position).any()

    def against(values: Values) -> Comparison:
        if before is None or before.shape != values.constraints.shape:
            marks = torch.zeros_like(values.constraints, dtype=torch.bool)
        else:
            size = before.abs() + (0 if scale is None else scale)
            marks = (values.constraints - before).abs() > rounding * size
        away, in_rows, now = to_host(elsewhere, marks.any(), values.loss)
        changed = bool(in_rows) or loss is None or not abs(now - loss) <= rounding * abs(loss)
        return Comparison(not (away or changed), bool(away), changed, marks if in_rows else None)

    found = against(point.values)
    if not found.moved:
        return found
    if position is None:  # nothing tells the user's move from a change of the problem
        return Comparison(same=False, moved=True, changed=True)
    problem = point.problem
    return against(problem.values_in(point.batch, problem.parameters.standing_at(position)))
