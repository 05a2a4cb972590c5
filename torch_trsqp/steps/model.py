"""The local model of the problem, and what a step made from it must offer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from ..curvature.base import Curvature
from ..linalg.krylov import Product
from ..linalg.polyhedron import Polyhedron, WorkingSet
from ..problem.iterate import Point
from ..problem.pooling import Values


@dataclass(frozen=True)
class Constraints:
    """The constraints at a point, each row divided by the polyhedron's scale.

    offsets: their values. In `noisy` rows these are running estimates, not this batch's.
    goal, allowed: the violation that corrections aim for, and the most that counts as feasible.
    """

    polyhedron: Polyhedron
    offsets: Tensor
    goal: Tensor
    allowed: Tensor
    noisy: Tensor | None = None

    def linear(self, step: Tensor) -> Tensor:
        return self.offsets + self.polyhedron.rows.apply(step)

    def violation(self, offsets: Tensor) -> Tensor:
        return self.polyhedron.excess(offsets).norm()


@dataclass(frozen=True)
class Model:
    """The estimates of Step 1. `multipliers` are those of the scaled rows.

    `gradient` is the loss's, and None if only the Lagrangian's was estimated.
    """

    point: Point
    constraints: Constraints
    gradient: Tensor | None
    multipliers: Tensor
    lagrangian_gradient: Tensor
    working_set: WorkingSet | None
    curvature: Curvature

    @property
    def user_multipliers(self) -> Tensor:
        """Those of the constraints as the closure returned them."""
        return self.multipliers / self.constraints.polyhedron.scale


class Proposal(ABC):
    """A trial step within `radius`. `linear` is what the model expects of the constraints."""

    kind: str
    method: str
    refit: Product | None  # for a sum of squares: the step that cancels an error in its residuals
    tangential_length: float  # the part of the step that is spent on the loss
    normal_length = 0.0  # and the part that only seeks feasibility

    def __init__(self, model: Model, radius: float, step: Tensor, linear: Tensor) -> None:
        self.model, self.radius, self.step, self.linear = model, radius, step, linear

    @property
    def mostly_normal(self) -> bool:
        return self.normal_length > self.tangential_length

    def offsets(self, values: Values) -> Tensor:
        """The scaled constraints at a trial point. One batch says nothing new of a noisy row."""
        constraints = self.model.constraints
        offsets = values.constraints / constraints.polyhedron.scale
        return (
            offsets if constraints.noisy is None else self.linear.where(constraints.noisy, offsets)
        )

    @abstractmethod
    def constraint_change(self, offsets: Tensor) -> Tensor:
        """The change in the constraints' term of the merit function, before it is weighted."""

    @abstractmethod
    def correction(self, values: Values) -> Tensor | None:
        """A further step that cancels what the model missed at a trial point, if it has one."""
