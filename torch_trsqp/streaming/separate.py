"""Constraints that share no weight. Each is then a problem in one unknown.

A row with value c and gradient N is modelled, at the step t + βN with t tangent, as
c + β‖N‖² + κ(‖t‖² + β²‖N‖²). Its bend κ is learnt from the trial points and remembered. The model
is exact for a squared norm, so the first trial point is already feasible.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..estimates.linearization import Tolerances
from ..linalg.host import nonzero
from ..problem.point import Point
from .ownership import Owned, Owners, explains, find_owners
from .surface import Surface

LEAST_SLOPE = 0.1  # of a row's slope at the point, for where its model has no root or a flat one


@dataclass(frozen=True)
class Separation:
    """Once it is `known`, `owners` is None for constraints that do share weights."""

    known: bool = False
    owners: Owners | None = None
    bends: Tensor | None = None

    def surface(
        self,
        point: Point,
        held: Tensor | None,
        tolerance: float | None,
        generator: torch.Generator | None,
    ) -> tuple["Separation", "SeparateRows | None"]:
        """Given a `generator`, what is known is checked again. The first call needs one."""
        if self.known and self.owners is None:
            return self, None
        jacobian, parameters = point.constraint_jacobian, point.problem.parameters
        normals = jacobian.apply_transpose(point.position.new_ones(jacobian.height))
        owners = self.owners or find_owners(jacobian, normals, parameters)
        owned = Owned(owners, parameters, jacobian.height)
        if generator is None or explains(owned, jacobian, normals, generator):
            found = Separation(True, owners, self.bends)
            return found, SeparateRows(point, owned, normals, self.bends, held, tolerance)
        if self.known:  # a weight whose slope was zero may have been given to the wrong row
            return Separation().surface(point, held, tolerance, generator)
        return Separation(known=True), None

    def after(self, rows: "SeparateRows") -> "Separation":
        return replace(self, bends=rows.bends)


class SeparateRows(Surface):
    def __init__(
        self,
        point: Point,
        owned: Owned,
        normals: Tensor,
        bends: Tensor | None,
        held: Tensor | None,
        tolerance: float | None,
    ) -> None:
        self._owned, self._normals = owned, owned.blocks(normals)
        squares = own_squares = owned.dots(self._normals, self._normals)
        if point.problem.parameters.rates:
            own = owned.blocks(point.problem.parameters.in_own_units(normals))
            own_squares = owned.dots(own, own)
        self.norms, self._squares = own_squares.sqrt(), nonzero(squares)
        self.bends = torch.zeros_like(squares) if bends is None else bends
        super().__init__(point, Tolerances.of(point, self.norms, None, tolerance), held)

    def tangent_(self, gradient: Tensor) -> Tensor:
        blocks = self._owned.blocks(gradient)
        multipliers = self._owned.dots(blocks, self._normals).div_(self._squares).neg_()
        if self.held is not None:
            multipliers *= self.held
        self._owned.add_(blocks, self._normals, multipliers)
        return multipliers

    def place_(self, step: Tensor) -> None:
        owned, blocks, squares = self._owned, self._owned.blocks(step), self._squares
        slopes, lengths = owned.dots(blocks, self._normals), owned.dots(blocks, blocks)
        self._wanted, values = slopes / squares, self.point.values.constraints
        self._tangents = lengths.addcmul(slopes, self._wanted, value=-1).clamp_(min=0)
        # The root nearest to zero, in the form that does not cancel.
        level = values.addcmul(self.bends, self._tangents).div_(squares)
        steepness = (1 - 4 * self.bends * level).clamp_(min=LEAST_SLOPE**2).sqrt_()
        self._normal, self._learnt = level.mul_(-2).div_(steepness.add_(1)), False
        if self.held is not None:
            self.held = self.held | ((values + slopes).addcmul_(self.bends, lengths) > 0)
            self._normal = self._normal.where(self.held, self._wanted)
        owned.add_(blocks, self._normals, self._normal - self._wanted)

    def learn(self, values: Tensor) -> None:
        """Fit the bends to the `values` at the placed step, as far as those are above rounding."""
        linear = self.point.values.constraints.addcmul(self._normal, self._squares)
        lengths = self._tangents.addcmul(self._normal.square(), self._squares)
        missed = values - linear.addcmul_(self.bends, lengths)
        noise = self.point.constraint_precision * self._squares
        self.bends = self.bends + missed * lengths / (lengths.square() + noise.square())

    def correct_(self, step: Tensor, values: Tensor) -> None:
        if not self._learnt:
            self.learn(values)
            self._learnt = True
        if self.held is not None:
            self.held = self.held | (values > 0)
            values = values * self.held
        # One step of Halley's kind: the slope is taken halfway to where Newton's would end.
        change = -values / self._squares
        for _ in range(2):
            steepness = (1 + self.bends * (2 * self._normal + change)).clamp_(min=LEAST_SLOPE)
            change = -values / (self._squares * steepness)
        self._normal = self._normal + change
        self._owned.add_(self._owned.blocks(step), self._normals, change)
