"""What every curvature model offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..cache import Cache
from ..estimates.gradient_average import Recipe
from ..linalg.faces import Face, WholeSpace
from ..linalg.host import random_normal
from ..linalg.lanczos import Lanczos, Product
from ..linalg.operators import Operator
from ..linalg.trust_region import Solution, solve_krylov
from ..problem.point import Point

SMALL_DIMENSION = 64  # up to here, solving a subproblem exactly costs less than another step

MODELS: dict[str, type["Curvature"]] = {}


class Site(NamedTuple):
    """Where a model is built. `gradient` is this batch's own, of the Lagrangian.

    average: the gradient that the step will follow.
    accuracy: how closely its subproblems are worth solving.
    reach: the length of a step without noise, for a model that has no size of its own.
    """

    point: Point
    multipliers: Tensor
    gradient: Tensor
    average: Tensor
    last_step: Tensor | None
    accuracy: float
    reach: float
    generator: torch.Generator
    cache: Cache


class Squares(NamedTuple):
    """The term ½‖residuals + rows s‖². At the same weights, an equal `key` means equal rows."""

    rows: Operator
    residuals: Tensor
    key: Hashable


class Curvature(ABC):
    """A symmetric matrix H that stands for the Hessian of the Lagrangian, for one step.

    A model that remembers has a frozen dataclass as its `state`. The class has the first value,
    and what an instance leaves there is given to the next step's.
    """

    name: ClassVar[str]
    state: Any = None
    least_squares = False  # whether its subproblems are solved as such, and so have a `refit`
    second_derivatives = False  # whether it takes them of the closure

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            MODELS[cls.name] = cls

    def __init__(self, site: Site, state: Any) -> None:
        self.site, self.state = site, state

    @abstractmethod
    def product(self, vector: Tensor) -> Tensor: ...

    def minimize(self, slope: Tensor, origin: Tensor | None, face: Face, radius: float) -> Solution:
        """Minimise slopeᵀt + ½ tᵀHt over the null space of `face`, with ‖t‖ ≤ radius.

        `slope` is the model's gradient after the step `origin`.
        """
        return self._krylov(self.product, Lanczos, slope, face, radius)

    def minimize_with(self, squares: Squares, slope: Tensor, radius: float) -> Solution:
        """The same over all steps, with `squares` added. `slope` includes theirs."""

        def product(vector: Tensor) -> Tensor:
            return self.product(vector) + squares.rows.apply_transpose(squares.rows.apply(vector))

        return self._krylov(product, Lanczos, slope, WholeSpace(len(slope), slope), radius)

    def _krylov(
        self,
        product: Product,
        begin: Callable[[Tensor, int], Lanczos],
        slope: Tensor,
        face: Face,
        radius: float,
    ) -> Solution:
        if not face.dimension or not radius:
            return Solution(torch.zeros_like(slope), 0.0, 0.0)
        # Near a solution nearly all of the slope is normal, and one projection leaves its rounding.
        lanczos = begin(face.project(face.project(slope)), face.dimension)
        accuracy = self.site.accuracy
        if face.dimension <= SMALL_DIMENSION:
            accuracy = min(accuracy, self.site.point.precision**0.5)
        return solve_krylov(lanczos, product, face.project, radius, accuracy)

    def size(self) -> Tensor:
        """An estimate of H's Frobenius norm, which is near its trace if few directions dominate."""
        return self.product(random_normal(self.site.point.position, self.site.generator)).norm()

    def damped_below(self, level: float) -> bool:
        """Whether the last subproblem was solved with so small a shift."""
        return False


class Shape(Curvature):
    """A model for when noise dominates: it is cheap to invert, and gets an averaged gradient."""

    averaging: ClassVar[Recipe] = Recipe()

    @abstractmethod
    def solve(self, vector: Tensor) -> Tensor:
        """H⁻¹ vector."""
