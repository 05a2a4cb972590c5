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
    best = solution = torch.zeros_like(target)
    residual, direction = target, precondition(target)
    energy = first = lowest = (residual @ direction).item()
    if not first > 0:
        return solution, True
    for _ in range(iterations):
        image = product(direction)
        curvature = direction @ image
        solution = solution + energy / curvature * direction
        residual = residual - energy / curvature * image
        preconditioned = precondition(residual)
        bend, new_energy = to_host(curvature, residual @ preconditioned)
        if not (bend > 0 and new_energy < DIVERGED * lowest):
            return best, False
        if new_energy <= accuracy**2 * first:
            return solution, True
        if new_energy < lowest:
            best, lowest = solution, new_energy
        direction, energy = preconditioned + new_energy / energy * direction, new_energy
    return solution, False
