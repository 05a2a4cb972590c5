"""What every curvature model offers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.faces import Face
from ..linalg.host import random_normal
from ..linalg.lanczos import Lanczos, Product
from ..linalg.operators import Operator
from ..linalg.trust_region import Solution, solve_krylov
from ..problem.point import Point
from ..state import Context

SMALL_DIMENSION = 64  # up to here, solving a subproblem exactly costs less than another step


@dataclass(frozen=True)
class Site:
    """Where a model is built. `accuracy` is how closely its subproblems are worth solving."""

    context: Context
    point: Point
    multipliers: Tensor
    lagrangian_gradient: Tensor
    accuracy: float


class Curvature:
    """A symmetric matrix H that stands for the Hessian of the Lagrangian."""

    def __init__(self, name: str, site: Site, product: Product) -> None:
        self.name, self.site, self.product = name, site, product

    def minimize(self, slope: Tensor, origin: Tensor | None, face: Face, radius: float) -> Solution:
        """Minimise slopeᵀt + ½ tᵀHt over the null space of `face`, with ‖t‖ ≤ radius.

        `slope` is the model's gradient after the step `origin`.
        """
        if not face.dimension or not radius:
            return Solution(torch.zeros_like(slope), 0.0, 0.0)
        # Near a solution nearly all of the slope is normal, and one projection leaves its rounding.
        lanczos = self._lanczos(face.project(face.project(slope)), face.dimension)
        accuracy = self.site.accuracy
        if face.dimension <= SMALL_DIMENSION:
            accuracy = min(accuracy, self.site.point.precision**0.5)
        return solve_krylov(lanczos, self.product, face.project, radius, accuracy)

    def _lanczos(self, start: Tensor, dimension: int) -> Lanczos:
        return Lanczos(start, dimension)

    def penalized(self, rows: Operator, residuals: Tensor) -> "Curvature":
        """The model with ½‖residuals + rows s‖² added."""

        def product(vector: Tensor) -> Tensor:
            return self.product(vector) + rows.apply_transpose(rows.apply(vector))

        return Curvature(self.name, self.site, product)

    def size(self) -> Tensor:
        """An estimate of H's Frobenius norm, which is near its trace if few directions dominate."""
        probe = random_normal(self.site.point.position, self.site.context.generator)
        return self.product(probe).norm()
