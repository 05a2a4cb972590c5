"""The trust-region subproblem: minimise gᵀs + ½ sᵀHs subject to ‖s‖ ≤ radius."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .krylov import Lanczos, Product
from .rounding import nonzero

# Newton's method converges quadratically here, to a length as exact as the host's sums are.
MOST_ITERATIONS, LENGTH_ACCURACY = 60, 1e-13
FEWEST_ON_BOUNDARY = 8  # Lanczos vectors: with fewer, one idle iteration says little of the next


@dataclass(frozen=True)
class Solution:
    """A step with (H + damping I) s ≈ −g, and the change in the model that it brings."""

    step: Tensor
    length: float
    change: float
    damping: float = 0.0
    corrector: Product | None = None  # of least squares: from a model error to its remedy


def solve_diagonal(
    eigenvalues: Sequence[float], gradient: Sequence[float], radius: float
) -> tuple[list[float], float]:
    """The global minimiser for a diagonal H, and its damping (Moré and Sorensen, 1983)."""
    convexifier = max(0.0, -min(eigenvalues))
    terms = list(zip([value + convexifier for value in eigenvalues], gradient, strict=True))
    # From this lower bound, Newton's method on 1/‖s‖ rises to the root without overshooting.
    extra = max(0.0, *(abs(component) / radius - gap for gap, component in terms))
    for _ in range(MOST_ITERATIONS):
        step = [-component / (gap + extra) if gap + extra else 0.0 for gap, component in terms]
        length = math.hypot(*step)
        if length <= radius * (1 + LENGTH_ACCURACY):
            break
        pairs = zip(step, terms, strict=True)
        rate = sum((entry / length) ** 2 / (gap + extra) for entry, (gap, _) in pairs if entry)
        extra += (length / radius - 1) / rate
    if convexifier and not extra and length < radius:  # the hard case
        step[eigenvalues.index(-convexifier)] = math.sqrt(radius**2 - length**2)
    return step, convexifier + extra


def solve_krylov(lanczos: Lanczos, radius: float, accuracy: float) -> Solution:
    """Solve in the Krylov space of the gradient (GLTR: Gould, Lucidi, Roma and Toint, 1999).

    The first basis vector gives the Cauchy point and each further one improves on it, until the
    residual is under `accuracy` times the gradient.
    """
    earlier, earlier_size = 0.0, 0
    for ritz in lanczos:
        head, tail = ritz.vectors[[0, -1]].tolist()
        gradient = [ritz.start_norm * entry for entry in head]
        step, damping = solve_diagonal(ritz.values, gradient, radius)
        terms = zip(gradient, ritz.values, step, strict=True)
        change = sum(entry * (component + value * entry / 2) for component, value, entry in terms)
        residual = ritz.coupling * abs(sum(a * b for a, b in zip(tail, step, strict=True)))
        # On the boundary the model is doubtful anyway, so stop once it barely improves (Nash).
        size = len(step)
        idle = size * (earlier - change) < 2 * accuracy * (size - earlier_size) * -change
        idle &= size >= FEWEST_ON_BOUNDARY
        if residual <= accuracy * ritz.start_norm or (damping and idle):
            break
        earlier, earlier_size = change, size
    coefficients = ritz.vectors @ torch.tensor(step, dtype=torch.float64, device="cpu")
    return Solution(lanczos.combine(coefficients), math.hypot(*step), change, damping)


def clip(step: Tensor, radius: float | Tensor) -> Tensor:
    """Shorten `step` to the radius if it is longer."""
    return step * (radius / nonzero(step.norm())).clamp(max=1)


def fraction_to_boundary(origin: Tensor, direction: Tensor, radius: float) -> Tensor:
    """The largest t in [0, 1] with ‖origin + t direction‖ ≤ radius, from inside the ball."""
    square, overlap = direction @ direction, origin @ direction
    room = (radius**2 - origin @ origin).clamp(min=0)
    return (((overlap**2 + square * room).sqrt() - overlap) / nonzero(square)).clamp(0, 1)
