"""The function that the run is trying to lower, by which the units are judged."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..batches.pooling import Values
from ..linalg.lanczos import Product
from ..steps.model import Model


class Aim(NamedTuple):
    """`slope` has the sizes of the `gradient`'s terms, which may cancel in it.

    `allowed` projects a move on those that are, and `change` is that to a trial point's values.
    """

    value: float
    gradient: Tensor
    slope: Tensor
    hessian: Product
    allowed: Product
    change: Callable[[Values], Tensor]


def lagrangian(model: Model) -> Aim:
    """A factorisation loses a tiny entry beside a large one, so this takes products instead."""
    point, multipliers, polyhedron = (
        model.point,
        model.user_multipliers,
        model.constraints.polyhedron,
    )
    gradient = point.lagrangian_gradient(multipliers)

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

    rows, start = polyhedron.rows, excess(point.values)
    counted, gradient = point.is_equality | (start > 0), rows.apply_transpose(start)
    with_loss, of_loss = point.hessian(start / polyhedron.scale), point.hessian(None)

    def hessian(move: Tensor) -> Tensor:
        return with_loss(move) - of_loss(move) + rows.apply_transpose(counted * rows.apply(move))

    def change(end: Values) -> Tensor:
        return (excess(end) - start) @ (excess(end) + start) / 2

    return Aim((start @ start).item() / 2, gradient, gradient.abs(), hessian, Tensor.clone, change)
