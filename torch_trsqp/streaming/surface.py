"""The feasible set near a point, and the way back to it from a trial point."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from ..batches.batch import Batch
from ..batches.pooling import Values
from ..estimates.linearization import Tolerances
from ..linalg.forecast import ahead, is_running
from ..linalg.host import largest
from ..linalg.transfer import Readout, later
from ..problem.point import Point
from ..status.residuals import PLAIN
from ..steps.correction import MOST_RESTORATIONS


class Surface(ABC):
    """All is in the user's units. Methods that end in an underscore change their first argument.

    `held` marks the rows that are kept on their bound, and is None without inequalities.
    """

    def __init__(self, point: Point, tolerances: Tolerances, held: Tensor | None) -> None:
        self.point, self.tolerances, self.held = point, tolerances, held
        if point.has_inequalities:
            near = point.values.constraints >= -PLAIN * tolerances.allowed
            self.held = point.is_equality if held is None else point.is_equality | (held & near)

    @property
    def learns(self) -> bool:
        """Whether a correction leaves a trace beyond this step, and so must not be made in vain."""
        return self.held is not None

    @abstractmethod
    def tangent_(self, gradient: Tensor) -> Tensor:
        """Make the loss's gradient the Lagrangian's, and return the held rows' multipliers."""

    def release(self, multipliers: Tensor) -> None:
        """Let go of the inequalities that averaged `multipliers` no longer press on."""
        if self.held is not None:
            self.held = self.point.is_equality | (self.held & (multipliers > 0))

    @abstractmethod
    def place_(self, step: Tensor) -> None:
        """Move the step to where the constraints should hold, and hold the rows that stop it."""

    @abstractmethod
    def correct_(self, step: Tensor, values: Tensor) -> None:
        """The same, now that the constraints are known to have these `values` at the step."""


class Settled(NamedTuple):
    values: Values
    loss: float
    corrections: int


def settle_(step: Tensor, surface: Surface, batch: Batch | None) -> Settled | None:
    """Correct the step until it is feasible, or return None. A `batch` replaces the point's."""
    point, (goal, allowed), before = surface.point, surface.tolerances, math.inf
    surface.place_(step)
    runs_ahead = is_running() and not surface.learns

    def attempts(step: Tensor) -> Iterator[tuple[Tensor, Values, Readout]]:
        for _ in range(MOST_RESTORATIONS):
            values = point.values_at(step, batch)
            excess = point.excess(values.constraints)
            yield (
                step,
                values,
                later(largest(excess / goal), largest(excess / allowed), values.loss),
            )
            step = step.clone() if runs_ahead else step
            surface.correct_(step, values.constraints)

    rounds = ahead("settling", attempts(step), step) if runs_ahead else attempts(step)
    for count, (reached, values, readout) in enumerate(rounds):
        overshoot, infeasibility, loss = readout.numbers
        if not math.isfinite(overshoot + loss):
            return None
        # Once progress is slow, the goal lies under the rounding.
        if overshoot <= 1 or (infeasibility <= 1 and overshoot > before / 2):
            if reached is not step:
                step.copy_(reached)
            return Settled(values, loss, count)
        if overshoot > 2 * before:
            return None
        before = overshoot
    return None
