"""From an infeasible start to the constraints, within one step and without regard to the loss.

These are Gauss-Newton steps on the violation, in a trust region of their own.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.krylov import conjugate_gradients, identity
from ..linalg.rounding import largest, nonzero
from ..problem.iterate import Iterate
from ..runtime import shards
from ..runtime.change import OTHER_CONSTRAINTS, Part, Pause
from ..runtime.device import to_host
from .linearization import Tolerances, own_norms
from .separable import Separability

MOST_TRIALS = 40  # orthogonality of a random square matrix takes about a quarter of these
# Few iterations leave out the directions of small singular values, where the model is poor.
ACCURACY, MOST_ITERATIONS = 0.02, 12
SLOW, MOST_SLOW = 0.9, 6  # so many trials that leave this share of the violation end the search
BY_CHANCE = 16  # times: the most by which one of a million probed norms is off
SHRINKAGE = 4  # of a step that made the violation no smaller


def restore_feasibility(
    start: Iterate, separability: Separability, tolerance: float | None, generator: torch.Generator
) -> tuple[Iterate | None, Separability]:
    """The weights are left at the result, which may be without the loss, or else anywhere."""
    separability, rows = separability.manifold(start, None, tolerance, generator)
    norms = rows.norms if rows else own_norms(start)
    point, scale, radius, slow = start, nonzero(norms if rows else _evened(norms)), math.inf, 0
    parameters, batch = start.problem.parameters, start.for_constraints() or start.batch
    for _ in range(MOST_TRIALS):
        given = point, norms, tolerance, point.length, norms
        _, most = rows.tolerances if rows else Tolerances.of(*given)
        violations = point.violations(point.values.constraints)
        violation, infeasibility = to_host((violations / scale).norm(), largest(violations / most))
        if infeasibility <= 1:
            return point, separability
        if rows:
            step = torch.zeros_like(point.position)
            rows.place_(step)
        else:
            step = _gauss_newton(point, violations, scale)
        length = shards.norm(step).item()
        if slow >= MOST_SLOW or not 0 < length < math.inf:
            break
        parameters.stand_at(
            parameters.after(step if length <= radius else step * (radius / length))
        )
        del step
        try:
            trial = point.anew(batch)
            reached = (point.violations(trial.values.constraints) / scale).norm().item()
        except Exception as error:
            if not point.problem.is_outside(error):
                raise
            reached = math.inf
        if rows and length <= radius and reached < math.inf:
            rows.learn(trial.values.constraints)
            separability = separability.after(rows)
        slow += reached > SLOW * violation
        if reached < violation:
            point, radius = trial, 2 * radius
            separability, rows = separability.manifold(point, None, tolerance, None)
        else:
            parameters.stand_at(point.position)
            radius = min(length, radius) / (2 if rows else SHRINKAGE)
    return None, separability


def _evened(norms: Tensor) -> Tensor:
    """Those that probes cannot tell from the median become that, or chance would weigh the rows."""
    median = norms.median()
    return median.where((median < BY_CHANCE * norms) & (norms < BY_CHANCE * median), norms)


def _gauss_newton(point: Iterate, violations: Tensor, scale: Tensor) -> Tensor:
    jacobian, weights = point.constraint_jacobian, scale**-2
    if point.has_inequalities:
        weights = weights * (point.is_equality | (violations > 0))

    def product(vector: Tensor) -> Tensor:
        return jacobian.apply_transpose(weights * jacobian.apply(vector))

    target = -jacobian.apply_transpose(weights * violations)
    return conjugate_gradients(product, identity, target, ACCURACY, MOST_ITERATIONS, shards.dot)[0]


@dataclass(frozen=True)
class ProjectedState(Part):
    """The projected solver's. `active` is its working set, and it pauses if restoration fails."""

    reset_by = OTHER_CONSTRAINTS

    separability: Separability = Separability()
    active: Tensor | None = None
    pause: Pause = Pause()
