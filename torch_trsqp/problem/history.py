"""Whether two results differ by more than two equal calls do.

A GPU adds in any order (`index_add_`, scatter, some backward passes). That is far more than the
loss's own rounding once the loss is small beside its terms, and must not pass for a new batch.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import gt
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..linalg.rounding import MANY_ROUNDINGS, TINY, epsilon, largest
from ..runtime.transfer import Readout
from ..steps.correction import Trial
from ..steps.model import Model
from .iterate import Point
from .layout import Expand, Layout, added, by_slot, moved, rebuild
from .pooling import Values

REPEATS = 3  # of a call, since two can agree by luck
SPREAD = 10  # times the largest of so few differences, which no other will exceed
FAR = 1000  # times the scatter: a change that is real, however that has grown since it was measured
REORDERING = MANY_ROUNDINGS**2  # roundings by which another order changes a sum of 2²⁴ terms
LONGEST_GAP = 10  # changes that come this few steps apart are noise, not a new problem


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

    def ticked(self) -> "Clock":
        return Clock(self.step + 1, self.last_change, self.noisy_until, self.scatter)

    def after_change(self) -> "Clock":
        gap = self.step - self.last_change
        until = self.step + 2 * gap + 1 if gap <= LONGEST_GAP else self.noisy_until
        return Clock(self.step, self.step, until, self.scatter)

    def knowing(self, scatter: Scatter) -> "Clock":
        return self if scatter is self.scatter else replace(self, scatter=scatter)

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
    checksum: Tensor | None = None

    @property
    def comparable(self) -> bool:
        return self.loss is not None or self.checksum is not None

    @classmethod
    def after_stream(
        cls, checksum: Tensor, loss: float | None, position: Tensor | None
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


class _Gap:
    """How `values` differ from an earlier `loss` and `constraints`, once the host has read that."""

    def __init__(
        self, values: Values, loss: float | None, constraints: Tensor | None, scale: Tensor | None
    ) -> None:
        self._loss, self.rows = loss, torch.zeros_like(values.constraints)
        if constraints is not None and constraints.shape == self.rows.shape:
            size = constraints.abs() if scale is None else constraints.abs() + scale
            self.rows = ((values.constraints - constraints).abs() / size).nan_to_num(0.0)
        self._readout = Readout(values.loss, largest(self.rows))

    def change(self) -> Change:
        """A loss that the last step did not measure is taken to have changed, as others did."""
        now, rows = self._readout.numbers
        if self._loss is None or not math.isfinite(now):
            return Change(math.inf, rows)
        return Change(abs(now - self._loss) / max(abs(self._loss), TINY), rows)


class Past(NamedTuple):
    """What the last step left. `scale` is the rows', and a change is `expected` under noise."""

    endpoint: Endpoint
    rows: Rows
    scale: Tensor | None
    first_loss: float
    expected: bool


def compare(point: Point, past: Past, scatter: Scatter) -> tuple[Comparison, Scatter]:
    """Changing batches show for free: at unchanged weights the loss is not what it was."""
    problem, endpoint, precision = point.problem, past.endpoint, epsilon(point.position)
    if endpoint.position is not None:
        elsewhere = Readout(point.position.ne(endpoint.position).any())
    else:
        assert endpoint.checksum is not None
        elsewhere = Readout(point.position.sum().ne(endpoint.checksum))
    gap = _Gap(point.values, endpoint.loss, past.rows.values, past.scale)
    if moved := bool(elsewhere.numbers[0]):
        if endpoint.position is None:  # nothing tells the user's move from a change of the problem
            return Comparison(same=False, moved=True, changed=True), scatter
        values = problem.values_in(point.batch, problem.parameters.standing_at(endpoint.position))
        gap = _Gap(values, endpoint.loss, past.rows.values, past.scale)

    def repeat() -> Change:
        again = problem.values(point.batch)
        return _Gap(again, point.loss, point.values.constraints, past.scale).change()

    fall = max(1.0, past.first_loss / max(abs(endpoint.loss or 0.0), TINY))
    if scatter.may_explain(gap.change(), precision, fall, past.expected):
        scatter = scatter.measured(repeat, precision, fall)
    elif scatter.loss and (moved or scatter.is_outdated_by(gap.change())):
        return compare(point, past, Scatter())
    limits = scatter.limits(precision)
    in_loss, in_rows = map(gt, gap.change(), limits)
    changed, marks = in_loss or in_rows, gap.rows > limits.rows if in_rows else None
    return Comparison(not (moved or changed), moved, changed, marks), scatter
