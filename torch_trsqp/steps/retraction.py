"""The feasible manifold near a point, and the retraction to it from a trial point."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..linalg.corrections import Anderson, corrections
from ..linalg.rounding import largest
from ..problem.batch import Batch
from ..problem.iterate import Iterate
from ..problem.pooling import Values
from ..runtime.device import to_host
from .correction import MOST_RESTORATIONS, RESTORATIONS_MIXED
from .linearization import Tolerances
from .model import Constraints
from .optimality import PLAIN

JOINING_ROUNDS = 5  # enough for bounds and simplices. Beyond that, rows must be able to leave too.


class Manifold(ABC):
    """All is in the user's units. Methods that end in an underscore change their first argument.

    `active` marks the rows that are kept on their bound, and is None without inequalities.
    """

    def __init__(self, point: Iterate, tolerances: Tolerances, active: Tensor | None) -> None:
        self.point, self.tolerances, self.active = point, tolerances, active
        if point.has_inequalities:
            near = point.values.constraints >= -PLAIN * tolerances.allowed
            self.active = point.is_equality | (False if active is None else active & near)

    @abstractmethod
    def tangent_(self, gradient: Tensor) -> Tensor:
        """Make the loss's gradient the Lagrangian's, and return the working set's multipliers."""

    def release(self, multipliers: Tensor) -> Tensor:
        """Drop the inequalities whose averaged `multipliers` are not positive, and zero those."""
        if self.active is None:
            return multipliers
        self.active = self.point.is_equality | (self.active & (multipliers > 0))
        return multipliers * self.active

    @abstractmethod
    def place_(self, step: Tensor) -> None:
        """Move the step to where the constraints should hold, and activate those that stop it."""

    @abstractmethod
    def correct_(self, step: Tensor, values: Tensor) -> None:
        """The same, now that the constraints are known to have these `values` at the step."""

    @property
    def exact_to(self) -> Tensor | None:
        """The rounding by which a placed step may be off, if the constraints' model is exact."""
        return None

    def predicted(self) -> Tensor | None:
        """The constraints at the step that was last placed, if they are sure without a call."""
        return None


class Retraction(NamedTuple):
    """The `values` at a feasible step's end, and the `loss` there if it was evaluated.

    Constraints that were only predicted have an `uncertainty`.
    """

    values: Values
    loss: float | None
    corrections: int
    uncertainty: Tensor | None = None


def retract_(
    step: Tensor, manifold: Manifold, batch: Batch | None, measured: bool
) -> Retraction | None:
    """Correct the step until it is feasible, or return None. A `batch` replaces the point's."""
    point, (goal, allowed), before = manifold.point, manifold.tolerances, math.inf
    if (rounding := manifold.exact_to) is not None:
        goal = rounding  # a correction for less would spoil the model
    manifold.place_(step)
    if not measured and (predicted := manifold.predicted()) is not None:
        return Retraction(replace(point.values, constraints=predicted), None, 0, rounding)

    def corrected(step: Tensor, values: Values) -> Tensor:
        manifold.correct_(step, values.constraints)
        return step

    measure = partial(point.values_at, batch=batch)
    trials = corrections(step, measure(step), measure, corrected, MOST_RESTORATIONS - 1)
    for count, (_, values) in enumerate(trials):
        violations = point.violations(values.constraints)
        sizes = largest(violations / goal), largest(violations / allowed), values.loss
        overshoot, infeasibility, loss = to_host(*sizes)
        if not math.isfinite(overshoot + loss):
            return None
        # Once progress is slow, the goal lies under the rounding.
        if overshoot <= 1 or (infeasibility <= 1 and overshoot > before / 2):
            return Retraction(values, None if batch else loss, count)
        if overshoot > 2 * before:
            return None
        before = overshoot
    return None


class CoupledManifold(Manifold):
    def __init__(self, point: Iterate, constraints: Constraints, active: Tensor | None) -> None:
        self._polyhedron, self._mixer = constraints.polyhedron, Anderson(RESTORATIONS_MIXED)
        self._scale = self._polyhedron.scale
        tolerances = Tolerances(constraints.goal * self._scale, constraints.allowed * self._scale)
        super().__init__(point, tolerances, active)

    def tangent_(self, gradient: Tensor) -> Tensor:
        tangent, multipliers, _ = self._polyhedron.working_set(self.active).nearest(gradient, None)
        gradient.copy_(tangent)
        return -multipliers / self._scale

    def place_(self, step: Tensor) -> None:
        step.copy_(self._nearest(step, self.point.values.constraints / self._scale))

    def correct_(self, step: Tensor, values: Tensor) -> None:
        step.copy_(self._mixer.advance(step, self._nearest(None, values / self._scale)))

    def _nearest(self, target: Tensor | None, values: Tensor) -> Tensor:
        """Active rows stay on their bound, and any other that would cross its own joins them."""
        polyhedron, active = self._polyhedron, self.active
        for _ in range(JOINING_ROUNDS):
            step = polyhedron.working_set(self.active).nearest(target, values).step
            if self.active is None:
                return step
            reached = (values + polyhedron.rows.apply(step)) * self._scale
            crossed = ~self.active & (reached > self.tolerances.goal)
            if not crossed.any():
                return step
            self.active = self.active | crossed
        step, multipliers, _ = polyhedron.project(target, values, guess=active)
        self.active = self.point.is_equality | (multipliers > 0)
        return step
