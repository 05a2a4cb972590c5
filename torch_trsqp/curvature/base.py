"""What a curvature model offers."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..linalg.krylov import Lanczos, Product
from ..linalg.operators import Operator
from ..linalg.projectors import Projector, WholeSpace
from ..linalg.rounding import random_normal
from ..linalg.trust_region import Solution, solve_krylov
from ..problem.iterate import Iterate
from .averaging import AveragingRule

SMALL_DIMENSION = 64  # up to here, solving a subproblem exactly costs less than another step

MODELS: dict[str, type["Curvature"]] = {}


def is_first_order(name: str) -> bool:
    """Whether the `hessian` option names a model that takes no second derivatives."""
    return name in MODELS and not MODELS[name].second_derivatives


class Site(NamedTuple):
    """Where a model is built."""

    point: Iterate
    multipliers: Tensor
    gradient: Tensor  # this batch's, of the Lagrangian
    average: Tensor  # the gradient that the step will follow
    last_step: Tensor | None
    generator: torch.Generator
    accuracy: float  # how closely its subproblems are worth solving
    reach: float = 1.0  # the length of a step without noise, for a model with no size of its own


class Squares(NamedTuple):
    """The term ½‖residuals + rows s‖²."""

    rows: Operator
    residuals: Tensor


class Curvature(ABC):
    """A symmetric matrix H that stands for the Hessian of the Lagrangian, for one step.

    A model that remembers has a frozen dataclass as its `state`. The class has the first value,
    and what an instance leaves there is given to the next step's.
    """

    name: ClassVar[str]
    state: Any = None
    least_squares = False  # whether its subproblems are solved as such, and so have a `corrector`
    second_derivatives = False  # whether it takes them of the closure

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            MODELS[cls.name] = cls

    def __init__(self, site: Site, state: Any) -> None:
        self.site, self.state = site, state

    @abstractmethod
    def product(self, vector: Tensor) -> Tensor: ...

    def minimize(
        self, gradient: Tensor, origin: Tensor, projector: Projector, radius: float
    ) -> Solution:
        """Minimise gᵀt + ½ tᵀHt over the null space of `projector`, with ‖t‖ ≤ radius.

        `gradient` is the model's gradient after the step `origin`.
        """
        return self._krylov(self.product, gradient, projector, radius)

    def minimize_with(self, squares: Squares, gradient: Tensor, radius: float) -> Solution:
        """The same over all steps, with `squares` added. `gradient` includes theirs."""

        def product(vector: Tensor) -> Tensor:
            return self.product(vector) + squares.rows.apply_transpose(squares.rows.apply(vector))

        return self._krylov(product, gradient, WholeSpace(len(gradient), gradient), radius)

    def _krylov(
        self, product: Product, gradient: Tensor, projector: Projector, radius: float
    ) -> Solution:
        if not projector.dimension or not radius:
            return Solution(torch.zeros_like(gradient), 0.0, 0.0)
        # Near a solution the gradient is nearly all normal, and one projection leaves its rounding.
        start = projector.project(projector.project(gradient))
        lanczos = Lanczos(product, projector.project, start, projector.dimension)
        accuracy = self.site.accuracy
        if projector.dimension <= SMALL_DIMENSION:
            accuracy = min(accuracy, self.site.point.precision**0.5)
        return solve_krylov(lanczos, radius, accuracy)

    def size(self) -> Tensor:
        """An estimate of H's Frobenius norm, which is near its trace if few directions dominate."""
        return self.product(random_normal(self.site.point.position, self.site.generator)).norm()

    def damped_below(self, level: float) -> bool:
        """Whether the last subproblem was solved with so small a damping."""
        return False


class Preconditioner(Curvature):
    """A model for when noise dominates: it is cheap to invert, and gets an averaged gradient."""

    averaging: ClassVar[AveragingRule] = AveragingRule()

    @abstractmethod
    def solve(self, vector: Tensor) -> Tensor:
        """H⁻¹ vector."""
