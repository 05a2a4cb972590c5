"""How far each unknown must move to matter, from products with random vectors.

A function's size is its value plus what its terms add up to, so that it does not vanish where the
function does. An unknown's length is the move that changes some function by that function's size.
It is rarely shorter than the unknown itself, and it changes with the unknown's unit as that does.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.krylov import Product
from ..linalg.rounding import largest, nonzero
from ..problem.iterate import Point
from ..problem.pooling import Values
from ..steps.model import Model

PROBES = 3  # give a length to within a factor of about two, and only its magnitude matters
MOST_SWEEPS = 6  # each halves the error's logarithm, so these bring 1e15 down to 2
SETTLED = 4.0  # a sweep that changes no length by more than this factor is the last


class Lengths:
    """At `point`, for its constraints and one more function. Those that nothing bounds are ∞."""

    def __init__(self, point: Point, value: float, slope: Tensor, hessian: Product) -> None:
        self._point, self._value, self._slope, self._hessian = point, value, slope, hessian
        # Its own generator, so that a review which changes nothing leaves no trace.
        self._generator = torch.Generator(point.position.device).manual_seed(0)

    def _probe(self, like: Tensor) -> Tensor:
        """Random signs. Their sizes differ, so that two equal terms do not cancel."""
        centred = 2 * torch.empty_like(like).uniform_(generator=self._generator) - 1
        return centred + centred.sign() / 2

    def _typical(self, product: Product, sizes: Tensor) -> Tensor:
        """Roughly the norms of the rows of A diag(sizes)."""
        images = torch.stack([product(sizes * self._probe(sizes)) for _ in range(PROBES)])
        return images.abs().nan_to_num(0.0, 0.0).amax(0)

    @cached_property
    def _bend(self) -> Tensor:
        return self._typical(self._hessian, self._point.position)

    @cached_property
    def size(self) -> Tensor:
        x = self._point.position
        return abs(self._value) + (self._slope * x).norm() + (self._bend * x).norm()

    def for_constraints(self) -> Tensor:
        """An inequality with room to spare says nothing of how far an unknown has to go."""
        point, values = self._point, self._point.values.constraints
        if not len(values):
            return torch.full_like(point.position, torch.inf)
        jacobian = point.constraint_jacobian
        sizes = values.abs() + self._typical(jacobian.apply, point.position)
        counted = (sizes > 0) & (point.is_equality | (values >= 0))
        return 1 / self._typical(jacobian.apply_transpose, counted / nonzero(sizes))

    def for_function(self, most: Tensor | None = None) -> Tensor:
        """Ruiz's (2001) equilibration of the Hessian, within the lengths that the slope allows."""
        x, size = self._point.position, self.size
        linear = (size / self._slope).nan_to_num(torch.inf, torch.inf)
        linear = linear if most is None else linear.minimum(most)
        lengths, bend = x.abs(), self._bend
        if not lengths.all():
            lengths = lengths.where(lengths > 0, linear.nan_to_num(posinf=1.0))
            bend = self._typical(self._hessian, lengths)
        for _ in range(MOST_SWEEPS):
            found = (lengths * size / bend).sqrt().nan_to_num(torch.inf, torch.inf).minimum(linear)
            bounded = found.where(found.isfinite() & (found > 0), lengths)
            if largest((bounded / lengths).log()).exp() <= SETTLED:
                break
            lengths, bend = bounded, self._typical(self._hessian, bounded)
        return found.where(found > 0, torch.inf)


class Aim(NamedTuple):
    """The function that the run is trying to lower, by which the units are reviewed."""

    value: float
    gradient: Tensor
    slope: Tensor  # the sizes of the gradient's terms, which may cancel in it
    hessian: Product
    allowed: Product  # projects a move on those that are
    change: Callable[[Values], Tensor]  # from here to a trial point's values


def lagrangian(model: Model) -> Aim:
    """A factorisation loses a tiny entry beside a large one, so this takes products instead."""
    point, multipliers = model.point, model.user_multipliers
    polyhedron, gradient = model.constraints.polyhedron, point.lagrangian_gradient(multipliers)

    def along_constraints(move: Tensor) -> Tensor:
        binding = polyhedron.working_set(model.multipliers > 0)
        return move + binding.nearest(None, polyhedron.rows.apply(move)).step

    def change(end: Values) -> Tensor:
        start = point.values
        return end.loss - start.loss + multipliers @ (end.constraints - start.constraints)

    slope, hessian = point.gradient.abs().maximum(gradient.abs()), point.hessian(multipliers)
    return Aim(point.loss, gradient, slope, hessian, along_constraints, change)


def violation(model: Model) -> Aim:
    """Half the squared norm of the scaled rows' violations."""
    point, polyhedron = model.point, model.constraints.polyhedron

    def excess(values: Values) -> Tensor:
        return polyhedron.excess(values.constraints / polyhedron.scale)

    start = excess(point.values)
    gradient, hessian = polyhedron.rows.apply_transpose(start), model.violation_hessian()

    def change(end: Values) -> Tensor:
        return (excess(end) - start) @ (excess(end) + start) / 2

    return Aim((start @ start).item() / 2, gradient, gradient.abs(), hessian, Tensor.clone, change)
