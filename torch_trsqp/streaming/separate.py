"""Constraints that share no weight. Each is then a problem in one unknown.

A row with value c and gradient N is modelled, at the step t + βN with t tangent, as
c + β‖N‖² + κ(‖t‖² + β²‖N‖²). Its bend κ is learnt from the trial points and remembered. The model
is exact for a squared norm, so the first trial point is already feasible.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..estimates.linearization import Tolerances
from ..linalg.host import FEW_ROUNDINGS, epsilon, nonzero
from ..problem.point import Point
from .ownership import Owned, Owners, explains, find_owners
from .surface import Surface

LEAST_SLOPE = 0.1  # of a row's slope at the point, for where its model has no root or a flat one
ROUNDINGS = 4  # of a row's own weights, by which a sum over them may be off
LONGEST_TANGENT = 0.25  # of the radius of a row's bend. Beyond all of it, no normal leads back.


@dataclass(frozen=True)
class Separation:
    """Once it is `known`, `owners` is None for constraints that do share weights.

    If `cramped`, some row has been too tightly bent for its part of a step. Equalities keep
    their `scales` while no step needs a correction, since a norm's do not change. Nor does
    the `radial` factor from a row's weights to its gradient, which saves a backward pass.
    """

    known: bool = False
    owners: Owners | None = None
    bends: Tensor | None = None
    cramped: bool = False
    scales: tuple[Tensor, ...] | None = None
    radial: Tensor | None = None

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
        parameters = point.problem.parameters
        if self.owners and self.radial is not None and generator is None:
            owned, normals = (
                Owned(self.owners, parameters, len(self.radial)),
                point.position.clone(),
            )
            owned.scale_(owned.blocks(normals), self.radial)
            return self, SeparateRows(point, owned, normals, self, held, tolerance)
        jacobian = point.constraint_jacobian
        normals = jacobian.apply_transpose(point.position.new_ones(jacobian.height))
        owners = self.owners or find_owners(jacobian, normals, parameters)
        owned = Owned(owners, parameters, jacobian.height)
        if generator is None or explains(owned, jacobian, normals, generator):
            found = Separation(
                True, owners, self.bends, self.cramped, None if generator else self.scales
            )
            return found, SeparateRows(point, owned, normals, found, held, tolerance)
        if self.known:  # a weight whose slope was zero may have been given to the wrong row
            return Separation().surface(point, held, tolerance, generator)
        return Separation(known=True), None

    def after(self, rows: "SeparateRows") -> "Separation":
        if rows.learnt or rows.point.has_inequalities:
            return Separation(True, self.owners, rows.bends, rows.cramped)
        if self.scales:
            return self
        return Separation(True, self.owners, rows.bends, rows.cramped, rows.scales, rows.radial())


def _scales(
    point: Point, owned: Owned, normals: Tensor, tolerance: float | None
) -> tuple[Tensor, ...]:
    """Each row's ‖N‖², its norm without the groups' rates, its weights' norm, and tolerances."""
    parameters, squares = point.problem.parameters, owned.squares(normals)
    own = owned.squares(parameters.in_own_units(normals)) if parameters.rates else squares
    norms, sizes = own.sqrt(), owned.squares(point.position).sqrt()
    tolerances = Tolerances.of(point, norms, None, tolerance, ROUNDINGS * sizes)
    return nonzero(squares), norms, sizes, *tolerances


class SeparateRows(Surface):
    def __init__(
        self,
        point: Point,
        owned: Owned,
        normals: Tensor,
        known: Separation,
        held: Tensor | None,
        tolerance: float | None,
    ) -> None:
        self._owned, self._normals = owned, owned.blocks(normals)
        self.scales = known.scales or _scales(point, owned, normals, tolerance)
        self._squares, self.norms, self.sizes, *tolerances = self.scales
        self.bends = torch.zeros_like(self.norms) if known.bends is None else known.bends
        self.cramped, self.learnt = known.cramped, False
        super().__init__(point, Tolerances(*tolerances), held)

    def radial(self) -> Tensor | None:
        """N / w for each row, if all their gradients are parallel to their weights."""
        overlaps = self._owned.dots(self._normals, self._owned.blocks(self.point.position))
        cosines = overlaps.abs() / (self._squares.sqrt() * self.sizes)
        parallel = cosines >= 1 - FEW_ROUNDINGS * epsilon(cosines)
        return overlaps / self.sizes.square() if parallel.all() else None

    def tangent_(self, gradient: Tensor) -> Tensor:
        blocks = self._owned.blocks(gradient)
        multipliers = self._owned.dots(blocks, self._normals).div_(self._squares).neg_()
        if self.held is not None:
            multipliers *= self.held
        self._owned.add_(blocks, self._normals, multipliers)
        return multipliers

    def place_(self, step: Tensor) -> None:
        owned, blocks, squares = self._owned, self._owned.blocks(step), self._squares
        values, bends = self.point.values.constraints, self.bends
        slopes, lengths = owned.dots(blocks, self._normals), owned.dots(blocks, blocks)
        wanted = slopes / squares
        self._tangents = lengths.addcmul(slopes, wanted, value=-1).clamp_(min=0)
        if self.held is not None:
            self.held = self.held | ((values + slopes).addcmul_(bends, lengths) > 0)
        if self.cramped:
            shares = self._room().clamp_(max=1)
            owned.scale_(blocks, shares)
            wanted, self._tangents = shares * wanted, shares.square() * self._tangents
        # The root nearest to zero, in the form that does not cancel.
        level = values.addcmul(bends, self._tangents).div_(squares)
        steepness = (1 - 4 * bends * level).clamp_(min=LEAST_SLOPE**2).sqrt_()
        self._normal = level.mul_(-2).div_(steepness.add_(1))
        if self.held is not None:
            self._normal = self._normal.where(self.held, wanted)
        owned.add_(blocks, self._normals, self._normal - wanted)

    def _room(self) -> Tensor:
        """How many times its tangent step each row could take. ‖N‖ / 2κ is its bend's radius."""
        radii = self._squares.sqrt() / (2 * self.bends.abs())
        room = LONGEST_TANGENT * radii / self._tangents.sqrt()
        return room if self.held is None else room.masked_fill(~self.held, 1)

    def learn(self, values: Tensor) -> None:
        """Fit the bends to the `values` at the placed step, as far as those are above rounding."""
        rise = self._normal * self._squares
        linear = self.point.values.constraints + rise
        lengths = self._tangents.addcmul(rise, self._normal)
        missed = values - linear.addcmul_(self.bends, lengths)
        noise = self.point.constraint_precision * self.sizes.square()
        self.bends = self.bends + missed / nonzero(lengths + noise)
        # A step that overshot a tight bend understates it. A sphere's is then the better guess.
        tight = self._room() < 1
        sphere = self._squares.sqrt() / (2 * nonzero(self.sizes))
        self.bends = self.bends.abs().maximum(sphere * tight).copysign(self.bends)
        self.cramped, self.learnt = self.cramped or bool(tight.any()), True

    def correct_(self, step: Tensor, values: Tensor) -> None:
        """The first correction learns the bends, and places the step again."""
        if self.held is not None:
            self.held = self.held | (values > 0)
        if not self.learnt:
            self.learn(values)
            self.place_(step)
            return
        steepness = (1 + 2 * self.bends * self._normal).clamp_(min=LEAST_SLOPE)
        change = -values / (self._squares * steepness)
        change = change if self.held is None else change * self.held
        self._normal = self._normal + change
        self._owned.add_(self._owned.blocks(step), self._normals, change)
