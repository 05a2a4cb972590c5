"""Searches for a way down from a stationary point, by Lanczos from a random start."""

import torch
from torch import Tensor

from ..linalg.host import random_normal
from ..linalg.lanczos import Product, Spectrum, extreme_eigenvalues, identity
from .model import Model

ESCAPE_ACCURACY = 0.1  # of the eigenvalue: any direction that curves down will do


def reduced_spectrum(
    model: Model, product: Product, accuracy: float, generator: torch.Generator
) -> Spectrum | None:
    """The ends of the spectrum along the binding constraints, unless those leave no direction."""
    rows = model.working_set or model.constraints.polyhedron.working_set(model.multipliers > 0)
    if not rows.face.dimension:
        return None
    start = random_normal(model.point.position, generator)
    return extreme_eigenvalues(product, rows.face.project, start, rows.face.dimension, accuracy)


def escape_direction(model: Model, generator: torch.Generator) -> Tensor:
    """A unit vector along which ½‖c‖² curves downward, or a random one if there is none."""
    point, polyhedron = model.point, model.constraints.polyhedron
    excess = polyhedron.excess(model.constraints.offsets)
    bend, loss_bend = point.hessian(excess / polyhedron.scale), point.hessian(None)
    counted = polyhedron.is_equality | (excess > 0)

    def product(vector: Tensor) -> Tensor:
        square = polyhedron.rows.apply_transpose(counted * polyhedron.rows.apply(vector))
        return square + bend(vector) - loss_bend(vector)

    start = random_normal(point.position, generator)
    spectrum = extreme_eigenvalues(product, identity, start, len(start), ESCAPE_ACCURACY)
    if spectrum.smallest >= 0:
        return start / start.norm()
    uphill = model.lagrangian_gradient @ spectrum.direction > 0
    return spectrum.direction * torch.where(uphill, -1, 1)
