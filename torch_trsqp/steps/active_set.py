"""The tangential step under inequalities: gradient projection, then Newton steps on working sets.

Projections change many rows of the working set at once, as in Lin and Moré's TRON (1999).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.polyhedron import WorkingSet
from ..linalg.projectors import ACCURACY
from ..linalg.rounding import nonzero
from ..linalg.trust_region import Solution, fraction_to_boundary
from ..runtime.device import to_host
from .model import QuadraticModel

# Working sets that a step tries. Beyond `MANY_WEIGHTS` each costs a long Lanczos run.
MOST_SETS, MOST_LARGE_SETS, MANY_WEIGHTS = 12, 3, 256


def slack_after(model: QuadraticModel, normal: Tensor) -> Tensor:
    """Constraint values for a tangential step, which may use up slack but add no violation."""
    reached = model.constraints.linear(normal)
    return reached - model.constraints.polyhedron.violations(reached)


class _Iterate(NamedTuple):
    step: Tensor
    gradient: Tensor
    change: Tensor


class _Search:
    """Minimises gᵀt + ½ tᵀHt over the polyhedron and the ball, never going uphill."""

    def __init__(self, model: QuadraticModel, normal: Tensor, linear: Tensor, room: float) -> None:
        self.model, self.polyhedron = model, model.constraints.polyhedron
        self.normal, self.gradient, self.room = normal, linear, room
        self.slack = slack_after(model, normal)
        self.best = _Iterate(torch.zeros_like(linear), linear, linear.new_zeros(()))

    def levels(self, step: Tensor) -> Tensor:
        return self.slack + self.polyhedron.rows.apply(step)

    def margin(self, step: Tensor) -> Tensor:
        """How far from its bound a row may be and still count as on it."""
        size = step.norm() + self.normal.norm() + self.slack.abs()
        return self.polyhedron.precision**ACCURACY * size

    def toward(self, target: Tensor, whole: bool = False) -> _Iterate:
        """The lowest point on the way to `target` within the ball, or `target` if `whole`."""
        start, direction = self.best, target - self.best.step
        image = self.model.curvature.product(direction).nan_to_num(0.0, 0.0, 0.0)
        descent, curvature = start.gradient @ direction, direction @ image
        fraction = torch.ones_like(curvature)
        if not whole:
            reach = fraction_to_boundary(start.step, direction, self.room)
            fraction = reach.minimum(-descent / curvature).clamp(min=0).where(curvature > 0, reach)
        change = start.change + fraction * (descent + fraction * curvature / 2)
        step, gradient = start.step + fraction * direction, start.gradient + fraction * image
        return _Iterate(step, gradient, change)

    def keep(self, candidate: _Iterate) -> bool:
        """Take it unless it is higher than the best, and say whether it was taken."""
        if taken := bool(candidate.change <= self.best.change):
            self.best = candidate
        return taken

    def cauchy(self) -> WorkingSet:
        """Search along the projected gradient, and return the rows that stop it."""
        guess = self.model.working_set.mask if self.model.working_set else None
        tight = self.slack >= -self.margin(self.best.step)
        along = self.polyhedron.project(-self.gradient, None, candidates=tight, guess=guess).step
        length, curvature = to_host(along.norm(), along @ self.model.curvature.product(along))
        longest = self.room / length if length else 0.0
        rate = min(longest, length**2 / curvature) if curvature > 0 else longest
        if not rate:
            return self.polyhedron.working_set(guess)
        step, _, rows = self.polyhedron.project(-rate * self.gradient, self.slack, guess=guess)
        self.keep(self.toward(step))
        return rows

    def newton(self, rows: WorkingSet) -> Solution | None:
        """The minimiser with `rows` on their bounds, or None if the ball does not reach them."""
        base = rows.nearest(None, self.slack).step
        left = self.room**2 - to_host(base @ base)[0]
        if left < 0:
            return None
        gradient = self.gradient + self.model.curvature.product(base).nan_to_num(0.0, 0.0, 0.0)
        origin, radius = self.normal + base, math.sqrt(left)
        solution = self.model.curvature.minimize(gradient, origin, rows.projector, radius)
        return replace(solution, step=base + solution.step)

    def advance(self, target: Tensor) -> bool:
        """Move as far toward `target` as the inequalities allow, and say if it was reached."""
        here, there = self.levels(self.best.step), self.levels(target)
        blocked = ~self.polyhedron.is_equality & (there > self.margin(target))
        if not blocked.any():
            return self.keep(self.toward(target, whole=True))
        fraction = (-here / nonzero(there - here)).masked_fill(~blocked, 1).min().clamp(0, 1)
        projected = self.polyhedron.project(target, self.slack, guess=blocked).step
        ends = projected, self.best.step.lerp(target, fraction)
        for way in list(map(self.toward, ends)):  # both start from the best so far
            self.keep(way)
        return False


def tangential_within_bounds(
    model: QuadraticModel, normal: Tensor, gradient: Tensor, room: float
) -> tuple[Solution, WorkingSet]:
    search = _Search(model, normal, gradient, room)
    polyhedron, rows = search.polyhedron, search.cauchy()
    tried: list[Tensor] = []
    for _ in range(MOST_SETS if len(gradient) <= MANY_WEIGHTS else MOST_LARGE_SETS):
        assert rows.mask is not None
        if any(map(rows.mask.equal, tried)):
            break
        tried.append(rows.mask)
        newton = search.newton(rows)
        reached = newton is not None and search.advance(newton.step)
        best, corrector = search.best, None
        tight = search.levels(best.step) >= -search.margin(best.step)
        if newton and reached:  # release the wrongly signed rows
            descent, corrector = -(best.gradient + newton.damping * best.step), newton.corrector
            rows = polyhedron.project(descent, None, candidates=tight, guess=rows.mask).working_set
        else:
            rows = polyhedron.working_set(tight)
    length, change = to_host(best.step.norm(), best.change)
    return Solution(best.step, length, change, corrector=corrector), polyhedron.working_set(tight)
