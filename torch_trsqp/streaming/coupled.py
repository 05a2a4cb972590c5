"""Constraints that share weights, such as orthogonality, by projections on their linearisation."""

from torch import Tensor

from ..estimates.linearization import Tolerances
from ..linalg.anderson import Anderson
from ..problem.point import Point
from ..steps.correction import RESTORATIONS_MIXED
from ..steps.model import Constraints
from .surface import Surface

JOINING_ROUNDS = 5  # enough for bounds and simplices. Beyond that, rows must be able to leave too.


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
