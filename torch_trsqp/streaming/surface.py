"""The feasible set near a point, and the way back to it from a trial point."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..batches.batch import Batch
from ..batches.pooling import Values
from ..estimates.linearization import Tolerances
from ..linalg.anderson import corrections
from ..linalg.host import largest
from ..linalg.transfer import to_host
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

    def corrected(step: Tensor, values: Values) -> Tensor:
        surface.correct_(step, values.constraints)
        return step

    measure = partial(point.values_at, batch=batch)
    trials = corrections(step, measure(step), measure, corrected, MOST_RESTORATIONS - 1)
    for count, (_, values) in enumerate(trials):
        excess = point.excess(values.constraints)
        sizes = largest(excess / goal), largest(excess / allowed), values.loss
        overshoot, infeasibility, loss = to_host(*sizes)
        if not math.isfinite(overshoot + loss):
            return None
        # Once progress is slow, the goal lies under the rounding.
        if overshoot <= 1 or (infeasibility <= 1 and overshoot > before / 2):
            return Settled(values, loss, count)
        if overshoot > 2 * before:
            return None
        before = overshoot
    return None
