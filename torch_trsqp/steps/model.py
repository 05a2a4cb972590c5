"""The local model of the problem, and what a step made from it must offer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

from torch import Tensor

from ..curvature.base import Curvature
from ..linalg.krylov import Product
from ..linalg.polyhedron import Polyhedron, WorkingSet
from ..problem.iterate import Iterate
from ..problem.pooling import Values

SLACK = 10  # roundings of the merit that Ared and Pred are allowed (Conn, Gould and Toint, 17.4.2)


class Constraints(NamedTuple):
    """The constraints at a point, each divided by the polyhedron's scale."""

    polyhedron: Polyhedron
    values: Tensor  # their values, which for `noisy` ones are running estimates
    goal: Tensor  # the violation that corrections aim for
    allowed: Tensor  # the most that counts as feasible
    noisy: Tensor | None = None

    def linear(self, step: Tensor) -> Tensor:
        return self.values + self.polyhedron.rows.apply(step)

    def violation(self, values: Tensor) -> Tensor:
        return self.polyhedron.violations(values).norm()


@dataclass(frozen=True)
class QuadraticModel:
    """The estimates at a point, from which a trial step is computed."""

    point: Iterate
    constraints: Constraints
    gradient: Tensor | None  # the loss's, unless only the Lagrangian's was estimated
    multipliers: Tensor  # of the scaled constraints
    lagrangian_gradient: Tensor
    working_set: WorkingSet | None
    curvature: Curvature

    @property
    def user_multipliers(self) -> Tensor:
        """Those of the constraints as the closure returned them."""
        return self.multipliers / self.constraints.polyhedron.scale

    def violation_hessian(self) -> Product:
        """Products with the Hessian of ½‖c‖², for the violations c of the scaled constraints."""
        polyhedron, rows = self.constraints.polyhedron, self.constraints.polyhedron.rows
        violations = polyhedron.violations(self.constraints.values)
        with_loss, of_loss = map(self.point.hessian, (violations / polyhedron.scale, None))
        counted = polyhedron.is_equality | (violations > 0)
        return lambda v: rows.apply_transpose(counted * rows.apply(v)) + with_loss(v) - of_loss(v)


class Dual(NamedTuple):
    """Multipliers, the Lagrangian's gradient with them, and the working set if that is known."""

    multipliers: Tensor
    gradient: Tensor
    working_set: WorkingSet | None


class Merit(NamedTuple):
    """The merit function, for one trial step."""

    penalty: float  # the penalty parameter, on the constraints' term
    predicted: float  # Pred, the change that the model expects
    slack: float  # the rounding error
    jitter: float = 0.0  # the difference between two equal calls


class Proposal(ABC):
    """A trial step within `radius`. `linear` is what the model expects of the constraints."""

    kind: str
    method: str
    corrector: Product | None = None  # for a sum of squares, from a model error to its remedy
    tangential_length: float  # the part of the step that is spent on the loss
    normal_length = 0.0  # and the part that only seeks feasibility

    def __init__(self, model: QuadraticModel, radius: float, step: Tensor, linear: Tensor) -> None:
        self.model, self.radius, self.step, self.linear = model, radius, step, linear

    def called(self, kind: str) -> Self:
        self.kind = kind
        return self

    @property
    def mostly_normal(self) -> bool:
        return self.normal_length > self.tangential_length

    def values(self, end: Values) -> Tensor:
        """The scaled constraints at a trial point. One batch says nothing new of a noisy one."""
        noisy = self.model.constraints.noisy
        values = end.constraints / self.model.constraints.polyhedron.scale
        return values if noisy is None else self.linear.where(noisy, values)

    @abstractmethod
    def constraint_change(self, values: Tensor) -> Tensor:
        """The change in the constraints' term of the merit function, before it is weighted."""

    @abstractmethod
    def correction(self, end: Values) -> Tensor | None:
        """A further step that cancels the model error at a trial point, if it has one."""
