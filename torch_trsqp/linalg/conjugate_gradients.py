"""Preconditioned conjugate gradients."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .forecast import ahead, harmless
from .lanczos import Product
from .transfer import Readout, later

DIVERGED = 1e6  # times the least squared residual: more than a convergent run swings by


def conjugate_gradients(
    product: Product, precondition: Product, target: Tensor, accuracy: float, iterations: int
) -> tuple[Tensor, bool]:
    """Solve K x = target for a positive semidefinite K, and say whether `accuracy` was met.

    The residual is measured in the preconditioner's norm. If it diverges, as it does on an
    inconsistent system, the iterate with the smallest residual is returned.
    """

    def iterates() -> Iterator[tuple[Tensor, Readout]]:
        solution, residual, direction = torch.zeros_like(target), target, precondition(target)
        energy = residual @ direction
        yield solution, later(energy, energy)
        for _ in range(iterations):
            image = product(harmless(direction))
            curvature = direction @ image
            solution = solution + energy / curvature * direction
            residual = residual - energy / curvature * image
            preconditioned = precondition(residual)
            before, energy = energy, residual @ preconditioned
            yield solution, later(curvature, energy)
            direction = preconditioned + energy / before * direction

    rounds = ahead("conjugate gradients", iterates(), target)
    best, readout = next(rounds)
    solution, (first, lowest) = best, readout.numbers
    if not first > 0:
        return solution, True
    for solution, readout in rounds:
        bend, energy = readout.numbers
        if not (bend > 0 and energy < DIVERGED * lowest):
            return best, False
        if energy <= accuracy**2 * first:
            return solution, True
        if energy < lowest:
            best, lowest = solution, energy
    return solution, False
