"""The feasible set near a point, and the way back to it from a trial point."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..linalg.corrections import Anderson, corrections
from ..linalg.rounding import largest
from ..problem.batch import Batch
from ..problem.iterate import Point
from ..problem.pooling import Values
from ..runtime.transfer import to_host
from .correction import MOST_RESTORATIONS, RESTORATIONS_MIXED
from .linearization import Tolerances
from .model import Constraints
from .optimality import PLAIN

JOINING_ROUNDS = 5  # enough for bounds and simplices. Beyond that, rows must be able to leave too.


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

    def release(self, multipliers: Tensor) -> Tensor:
        """Drop the inequalities whose averaged `multipliers` are not positive, and zero those."""
        if self.held is None:
            return multipliers
        self.held = self.point.is_equality | (self.held & (multipliers > 0))
        return multipliers * self.held

    @abstractmethod
    def place_(self, step: Tensor) -> None:
        """Move the step to where the constraints should hold, and hold the rows that stop it."""

    @abstractmethod
    def correct_(self, step: Tensor, values: Tensor) -> None:
        """The same, now that the constraints are known to have these `values` at the step."""


class Settled(NamedTuple):
    """The `values` at a feasible step's end, and the `loss` there if it was evaluated."""

    values: Values
    loss: float | None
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
            return Settled(values, None if batch else loss, count)
        if overshoot > 2 * before:
            return None
        before = overshoot
    return None


class CoupledRows(Surface):
    def __init__(self, point: Point, constraints: Constraints, held: Tensor | None) -> None:
        self._polyhedron, self._offsets = constraints.polyhedron, constraints.offsets
        self._scale, self._mixer = self._polyhedron.scale, Anderson(RESTORATIONS_MIXED)
        self._goal = constraints.goal
        tolerances = Tolerances(constraints.goal * self._scale, constraints.allowed * self._scale)
        super().__init__(point, tolerances, held)

    def tangent_(self, gradient: Tensor) -> Tensor:
        found = self._polyhedron.working_set(self.held).nearest(gradient, None)
        gradient.copy_(found.step)
        return -found.multipliers / self._scale

    def place_(self, step: Tensor) -> None:
        step.copy_(self._nearest(step, self._offsets))

    def correct_(self, step: Tensor, values: Tensor) -> None:
        step.copy_(self._mixer.advance(step, self._nearest(None, values / self._scale)))

    def _nearest(self, target: Tensor | None, offsets: Tensor) -> Tensor:
        """Held rows stay on their bound, and any other that would cross its own joins them."""
        polyhedron, held = self._polyhedron, self.held
        for _ in range(JOINING_ROUNDS):
            step = polyhedron.working_set(self.held).nearest(target, offsets).step
            if self.held is None:
                return step
            crossed = ~self.held & (offsets + polyhedron.rows.apply(step) > self._goal)
            if not crossed.any():
                return step
            self.held = self.held | crossed
        found = polyhedron.project(target, offsets, guess=held)
        self.held = self.point.is_equality | (found.multipliers > 0)
        return found.step
