"""Preconditioned conjugate gradients."""

import torch
from torch import Tensor

from .lanczos import Product
from .transfer import to_host

DIVERGED = 1e6  # times the least squared residual: more than a convergent run swings by


def conjugate_gradients(
    product: Product, precondition: Product, target: Tensor, accuracy: float, iterations: int
) -> tuple[Tensor, bool]:
    """Solve K x = target for a positive semidefinite K, and say whether `accuracy` was met.

    The residual is measured in the preconditioner's norm. If it diverges, as it does on an
    inconsistent system, the iterate with the smallest residual is returned.
    """
    solution, residual, direction = torch.zeros_like(target), target, precondition(target)
    energy = residual @ direction
    best, first = solution, energy.item()
    if not (lowest := first) > 0:
        return solution, True
    for _ in range(iterations):
        image = product(direction)
        curvature = direction @ image
        solution = solution + energy / curvature * direction
        residual = residual - energy / curvature * image
        preconditioned = precondition(residual)
        before, energy = energy, residual @ preconditioned
        definiteness, remaining = to_host(curvature, energy)
        if not (definiteness > 0 and remaining < DIVERGED * lowest):
            return best, False
        if remaining <= accuracy**2 * first:
            return solution, True
        if remaining < lowest:
            best, lowest = solution, remaining
        direction = preconditioned + energy / before * direction
    return solution, False
