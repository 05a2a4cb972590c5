"""Constraints that share no weight, such as the norms of filters, or a bound on each weight.

Their Jacobian is one vector N = Gᵀ1 and a map from weights to constraints. One with the value c is
modelled, at the step t + βN with t tangent, as c + β‖N‖² + κ(‖t‖² + β²‖N‖²). Its curvature κ is
learnt from the trial points. The model is exact for a squared norm, so the first trial is feasible.
Where it has proved so on long steps, a shorter one needs no trial.
"""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Generator, Tensor

from ..autodiff.parameters import Parameters
from ..linalg.operators import Operator
from ..linalg.rounding import MANY_ROUNDINGS, epsilon, largest, nonzero, random_normal
from ..linalg.sparsity import from_digits, row_digits
from ..problem.batch import Batch
from ..problem.iterate import ChangedShapeError, Iterate
from ..runtime import shards
from ..runtime.device import to_host
from .linearization import Tolerances
from .retraction import Manifold

# For each parameter, the rows of its entries in a shape that broadcasts, or None if it has none.
Owners = tuple[Tensor | None, ...]
LEAST_DERIVATIVE = 0.1  # of that at the point, for where a row's model has no root or a flat one
ROUNDINGS = 4  # of a row's own weights, by which a sum over them may be off
LONGEST_TANGENT = 0.25  # of a row's radius of curvature. Beyond all of it, no normal leads back.
FAR = 0.5  # of a row's weights: a step that shows any error of the model, and few exceed


class Owned:
    """Sums over each row's weights, and the reverse."""

    def __init__(self, owners: Owners, parameters: Parameters, height: int) -> None:
        self._parameters, self._height = parameters, height
        self._owners = {n: owner for n, owner in enumerate(owners) if owner is not None}
        self._flat = [(owner.flatten(), owner.shape) for owner in self._owners.values()]

    def blocks(self, vector: Tensor) -> list[Tensor]:
        """Views of the parameters that have rows."""
        pieces, shapes = self._parameters.split(vector), self._parameters.shapes
        return [pieces[number].view(shapes[number]) for number in self._owners]

    def dots(self, first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
        total = self._parameters.position.new_zeros(self._height)
        for (rows, shape), one, other in zip(self._flat, first, second, strict=True):
            total.index_add_(0, rows, (one * other).sum_to_size(shape).flatten())
        return shards.total(total)

    def squares(self, vector: Tensor) -> Tensor:
        blocks = self.blocks(vector)
        return self.dots(blocks, blocks)

    def add_(self, target: Sequence[Tensor], blocks: Sequence[Tensor], per_row: Tensor) -> None:
        """Add `blocks` to `target`, each weight times its row's number in `per_row`."""
        for owner, into, block in zip(self._owners.values(), target, blocks, strict=True):
            into.addcmul_(block, per_row[owner])

    def scale_(self, target: Sequence[Tensor], per_row: Tensor) -> None:
        for owner, block in zip(self._owners.values(), target, strict=True):
            block.mul_(per_row[owner])


def find_owners(jacobian: Operator, normals: Tensor, parameters: Parameters) -> Owners:
    """Gᵀy is N times the owner's entry of y. The result means nothing unless it `explains` G."""
    owners: list[Tensor | None] = [None] * len(parameters.shapes)
    for place, seeds in row_digits(jacobian):
        image = jacobian.apply_transpose(seeds)
        pieces = zip(parameters.split(image), parameters.split(normals), strict=True)
        for number, (piece, normal) in enumerate(pieces):
            if normal.any():
                digits = piece.div_(nonzero(normal)).round_().view(parameters.shapes[number])
                part = from_digits(place, _collapsed(digits))
                lower = owners[number]
                owners[number] = part if lower is None else part + lower
    last = jacobian.height - 1
    return tuple(None if owner is None else owner.clamp(max=last).contiguous() for owner in owners)


def _collapsed(digits: Tensor) -> Tensor:
    """Shrink each dimension along which the digits agree. Zeros are unknown, and agree with all."""
    for dimension in range(digits.dim()):
        highest = digits.amax(dimension, keepdim=True)
        if ((digits == highest) | (digits == 0)).all():
            digits = highest
    return digits


def explains(owned: Owned, jacobian: Operator, normals: Tensor, generator: Generator) -> bool:
    probe = random_normal(normals, generator, jacobian.height)
    image = jacobian.apply_transpose(probe)
    size = shards.norm(image)
    owned.add_(owned.blocks(image), owned.blocks(normals), -probe)
    return bool(shards.norm(image) <= MANY_ROUNDINGS * epsilon(image) * size)


@dataclass(frozen=True)
class Separability:
    """Once it is `known`, `owners` is None for constraints that do share weights."""

    known: bool = False
    owners: Owners | None = None
    curvatures: Tensor | None = None
    tightly_curved: bool = False  # some constraint has been, for its part of a step
    exact_for: Tensor | None = None  # the rows' discriminants, if their model was found exact

    def manifold(
        self, point: Iterate, active: Tensor | None, chosen: float | None, probe: Generator | None
    ) -> tuple["Separability", "SeparableManifold | None"]:
        """Given a generator to `probe` with, what is known is checked. The first call needs one."""
        if self.known and self.owners is None:
            return self, None
        parameters, jacobian = point.problem.parameters, point.constraint_jacobian
        normals = jacobian.apply_transpose(point.position.new_ones(jacobian.height))
        owners = self.owners or find_owners(jacobian, normals, parameters)
        owned = Owned(owners, parameters, jacobian.height)
        if probe is None or explains(owned, jacobian, normals, probe):
            known = replace(self, known=True, owners=owners)
            return known, SeparableManifold(point, owned, normals, known, active, chosen)
        if self.known:  # a weight whose derivative was zero may have been given to the wrong row
            return Separability().manifold(point, active, chosen, probe)
        return Separability(known=True), None

    def after(self, manifold: "SeparableManifold") -> "Separability":
        model = manifold.curvatures, manifold.tightly_curved, manifold.exact_for
        return Separability(True, self.owners, *model)


class SeparableManifold(Manifold):
    def __init__(
        self,
        point: Iterate,
        owned: Owned,
        normals: Tensor,
        known: Separability,
        active: Tensor | None,
        chosen: float | None,
    ) -> None:
        self._owned, self._normals = owned, owned.blocks(normals)
        parameters, squares = point.problem.parameters, owned.squares(normals)
        unrated = owned.squares(parameters.in_own_units(normals)) if parameters.rates else squares
        self._squares, self.norms = nonzero(squares), unrated.sqrt()
        self.sizes = owned.squares(point.position).sqrt()  # the norms of each constraint's weights
        goal, allowed = Tolerances.of(point, self.norms, None, ROUNDINGS * self.sizes, self.norms)
        self._rounding, allowed = allowed, allowed.clamp(min=chosen) if chosen else allowed
        self.curvatures = 0 * self.sizes if known.curvatures is None else known.curvatures
        self.tightly_curved, self.learnt = known.tightly_curved, False
        self.exact_for = known.exact_for
        super().__init__(point, Tolerances(goal, allowed), active)

    def tangent_(self, gradient: Tensor) -> Tensor:
        blocks = self._owned.blocks(gradient)
        multipliers = self._owned.dots(blocks, self._normals).div_(self._squares).neg_()
        if self.active is not None:
            multipliers *= self.active
        self._owned.add_(blocks, self._normals, multipliers)
        return multipliers

    def place_(self, step: Tensor) -> None:
        owned, blocks, squares = self._owned, self._owned.blocks(step), self._squares
        values, curvatures = self.point.values.constraints, self.curvatures
        derivatives, lengths = owned.dots(blocks, self._normals), owned.dots(blocks, blocks)
        wanted = derivatives / squares
        self._tangents = lengths.addcmul(derivatives, wanted, value=-1).clamp_(min=0)
        if self.active is not None:
            self.active = self.active | ((values + derivatives).addcmul_(curvatures, lengths) > 0)
        if self.tightly_curved:
            shares = self._room().clamp_(max=1)
            owned.scale_(blocks, shares)
            wanted, self._tangents = shares * wanted, shares.square() * self._tangents
        # The root nearest to zero, in the form that does not cancel.
        level = values.addcmul(curvatures, self._tangents).div_(squares)
        steepness = (1 - 4 * curvatures * level).clamp_(min=LEAST_DERIVATIVE**2).sqrt_()
        self._normal = level.mul_(-2).div_(steepness.add_(1))
        if self.active is not None:
            self._normal = self._normal.where(self.active, wanted)
        owned.add_(blocks, self._normals, self._normal - wanted)

    def _room(self) -> Tensor:
        """How many times its tangent step each row could take. Its radius is ‖N‖ / 2κ."""
        radii = self._squares.sqrt() / (2 * self.curvatures.abs())
        room = LONGEST_TANGENT * radii / self._tangents.sqrt()
        return room if self.active is None else room.masked_fill(~self.active, 1)

    def _model(self) -> tuple[Tensor, Tensor]:
        """Its values at the placed step, and the squared length of each row's part of that."""
        rise = self._normal * self._squares
        lengths = self._tangents.addcmul(rise, self._normal)
        return (self.point.values.constraints + rise).addcmul_(self.curvatures, lengths), lengths

    def learn(self, values: Tensor) -> None:
        """Fit κ to the `values` at the placed step, as far as those are above rounding."""
        modelled, lengths = self._model()
        error = values - modelled
        noise = self.point.constraint_precision * self.sizes.square()
        self.curvatures = self.curvatures + error / nonzero(lengths + noise)
        # A step that overshot a tight curve understates κ. A sphere's is then the better guess.
        tight = self._room() < 1
        sphere = self._squares.sqrt() / (2 * nonzero(self.sizes))
        self.curvatures = self.curvatures.abs().maximum(sphere * tight).copysign(self.curvatures)
        self.tightly_curved, self.learnt = self.tightly_curved or bool(tight.any()), True
        self.exact_for = None

    def examine(self, generator: Generator, batch: Batch | None) -> None:
        """The model is exact if it predicts a long step, at once or after one has taught it κ."""
        far, self.exact_for = copy(self), None
        for _ in range(2):
            far.tightly_curved = self.tightly_curved
            values = far._values_far_away(generator, batch)
            excess = self._excess(values - far._model()[0])
            if excess <= 1:
                self.curvatures, self.exact_for = far.curvatures, far._discriminants()
            if not 1 < excess < math.inf:
                return
            far.learn(values)

    def _values_far_away(self, generator: Generator, batch: Batch | None) -> Tensor:
        """At a random step, which it places. Inequalities are left inside their bounds."""
        point, owned = self.point, self._owned
        # At one length, some κ would fit any function of a norm.
        lengths = torch.empty_like(self.sizes).uniform_(FAR, 1.5 * FAR, generator=generator)
        lengths *= self.sizes
        step, generator = torch.zeros_like(point.position), shards.own_generator(generator)
        blocks = [block.normal_(generator=generator) for block in owned.blocks(step)]
        self.active = None
        self.tangent_(step)
        owned.scale_(blocks, lengths / nonzero(owned.squares(step).sqrt()))
        owned.add_(blocks, self._normals, -lengths / self._squares.sqrt())
        self.active = point.is_equality
        self.place_(step)
        try:
            values, _ = point.problem.probed(partial(point.values_at, step, batch), nullcontext())
        except ChangedShapeError:
            values = point.values.undefined()
        return values.constraints

    def _discriminants(self) -> Tensor:
        """‖N‖² − 4κc, which is the same everywhere for an exact model."""
        return self._squares - 4 * self.curvatures * self.point.values.constraints

    def _excess(self, errors: Tensor) -> float:
        """The largest, as a multiple of the rounding. A flat row has no model."""
        shares = errors / self._rounding
        return to_host(largest(shares.masked_fill(self.norms == 0, math.inf)))[0]

    @property
    def exact_to(self) -> Tensor | None:
        return None if self.exact_for is None else self._rounding

    def predicted(self) -> Tensor | None:
        """A new factor on a constraint, or on its weights' rate, changes κ but not a value of 0."""
        if self.exact_for is None:
            return None
        values, lengths = self._model()
        errors = self.curvatures * lengths * (self._discriminants() / self.exact_for - 1)
        errors = errors.abs_() + self.point.violations(values).abs()
        beyond = lengths > (FAR * self.sizes).square()
        return values if self._excess(errors.masked_fill(beyond, math.inf)) <= 1 else None

    def correct_(self, step: Tensor, values: Tensor) -> None:
        """The first correction learns κ, and places the step again."""
        if self.active is not None:
            self.active = self.active | (values > 0)
        if not self.learnt:
            self.learn(values)
            self.place_(step)
            return
        steepness = (1 + 2 * self.curvatures * self._normal).clamp_(min=LEAST_DERIVATIVE)
        change = -values / (self._squares * steepness)
        change = change if self.active is None else change * self.active
        self._normal = self._normal + change
        self._owned.add_(self._owned.blocks(step), self._normals, change)
