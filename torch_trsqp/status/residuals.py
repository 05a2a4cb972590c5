"""How far a model's point is from satisfying the first-order conditions."""

import math
from dataclasses import dataclass

from torch import Tensor

from ..linalg.host import largest
from ..linalg.polyhedron import Projection
from ..linalg.transfer import to_host
from ..steps.model import Constraints, Model

PLAIN = 100  # times the allowed violation: so far from its bound, a row is not there by rounding


def least_squares_multipliers(
    constraints: Constraints, gradient: Tensor, held: Tensor | None
) -> Projection:
    """Minimise ‖g + Gᵀλ‖, with λ ≥ 0 on inequalities near their bound and zero on the others.

    The projection's step is minus the Lagrangian's gradient.
    """
    polyhedron, near = constraints.polyhedron, None
    if polyhedron.has_inequalities:
        near = constraints.offsets >= -PLAIN * constraints.allowed
        near = near if held is None else near | held
    return polyhedron.project(-gradient, None, candidates=near, guess=held)


@dataclass(frozen=True)
class Residuals:
    violation: float  # the largest, in the user's units
    violation_norm: float
    infeasibility: float  # the largest violation, as a multiple of what is allowed
    exact_infeasibility: float  # the same, without the rows that come from the batch
    optimality: float  # ‖∇ₓL‖
    reported: float  # the same in the user's units
    complementarity: float
    gradient: float  # ‖∇f‖, or ‖∇ₓL‖ if only that is known
    forces: float  # ‖λ‖ of the scaled rows

    @classmethod
    def of(cls, model: Model) -> "Residuals":
        constraints, polyhedron = model.constraints, model.constraints.polyhedron
        excess = polyhedron.excess(model.point.values.constraints)
        multiples = excess / polyhedron.scale / constraints.allowed
        exact = multiples if constraints.noisy is None else multiples * ~constraints.noisy
        slack = constraints.offsets - polyhedron.excess(constraints.offsets)
        parameters = model.point.problem.parameters
        own_units = parameters.in_own_units
        optimality = own_units(model.lagrangian_gradient).norm()
        scalars = to_host(
            largest(excess),
            excess.norm(),
            largest(multiples),
            largest(exact),
            optimality,
            parameters.as_reported(model.lagrangian_gradient).norm(),
            (model.multipliers * slack).norm(),
            optimality if model.gradient is None else own_units(model.gradient).norm(),
            model.multipliers.norm(),
        )
        return cls(*scalars)

    @property
    def stationarity(self) -> float:
        return math.hypot(self.optimality, self.complementarity)

    @property
    def kkt(self) -> float:
        return math.hypot(math.hypot(self.reported, self.complementarity), self.violation_norm)

    @property
    def feasible(self) -> bool:
        """Whether all rows hold that can be made to hold exactly."""
        return self.exact_infeasibility <= 1
