"""The trial step and the merit parameter of the paper's Algorithm 1."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..linalg.krylov import Product, Spectrum, extreme_eigenvalues, identity
from ..linalg.projectors import DenseProjector
from ..linalg.rounding import FEW_ROUNDINGS, MANY_ROUNDINGS, TINY, random_normal
from ..options import StormConstants
from ..runtime.change import Change, Part
from .composite import CompositeStep, eigen_step, gradient_step, normal_step
from .model import QuadraticModel
from .optimality import Residuals
from .termination import Saddle

SPECTRUM_ACCURACY = 1e-6  # the paper takes its norms and eigenvalues to be exact
SMALLEST_RADIUS = 1e-30  # so that a long run does not underflow


@dataclass(frozen=True)
class StormState(Part):
    """The paper's Δ, μ and ε, once they have left their first values."""

    radius: float | None = None

    penalty: float | None = None
    reliability: float | None = None

    def started(self, constants: StormConstants) -> tuple[float, float]:
        return self.penalty or constants.mu_0, self.reliability or constants.epsilon_0

    def raised(self, proposal: CompositeStep, required: float, constants: StormConstants) -> Self:
        """μ ← ρμ until Pred ≤ −required, in closed form."""
        point, (penalty, _) = proposal.model.point, self.started(constants)
        shortfall = proposal.loss_change + required * (1 - MANY_ROUNDINGS * point.precision)
        norms = proposal.model.constraints.polyhedron.estimate.norms
        terms = norms.norm().item() * (point.position_norm + proposal.radius)
        # At a point that is feasible to rounding, μ has only noise to act on, and is left alone.
        noise = FEW_ROUNDINGS * point.constraint_precision * (proposal.violation + terms)
        if proposal.reduction > noise and shortfall > penalty * proposal.reduction:
            powers = math.log(shortfall / (penalty * proposal.reduction), constants.rho)
            penalty *= constants.rho ** math.ceil(powers)
        return replace(self, penalty=penalty)

    def after_trial(
        self, used: float, reduction: float | None, constants: StormConstants, longest: float
    ) -> "StormState":
        """For a step with the radius `used`. `reduction` is −Pred, or None if it was rejected."""
        (_, old), gamma = self.started(constants), constants.gamma
        smaller, larger = max(used / gamma, SMALLEST_RADIUS), min(gamma * used, longest)
        reliability = old * gamma if (reduction or 0.0) >= old else max(old / gamma, TINY)
        return StormState(smaller if reduction is None else larger, self.penalty, reliability)

    def after(self, change: Change) -> "StormState":
        return replace(self, radius=None) if Change.PROBLEM in change else self

    def rescheduled(self, factor: float) -> "StormState":
        return replace(self, radius=self.radius and factor * self.radius)


def trial_step(
    model: QuadraticModel,
    residuals: Residuals,
    spectrum: Spectrum | None,
    radius: float,
    constants: StormConstants,
    generator: torch.Generator,
) -> tuple[CompositeStep, float] | None:
    """The step and the reduction that Pred must show, or None if the residuals are too small."""
    kkt, violation, product = residuals.kkt, residuals.violation_norm, model.curvature.product
    hessian_norm = _norm(product, model.point.position, generator)
    negative = max(0.0, -spectrum.smallest) if spectrum else 0.0
    if max(kkt / max(1.0, hessian_norm), negative) < constants.eta * radius:
        return None

    # The paper divides by ‖H‖. For H = 0, this is the norm at which the Cauchy step just
    # reaches the radius, so that both parts of the step keep a share.
    hessian_norm = hessian_norm or kkt / radius
    by_gradient = kkt * min(radius, kkt / hessian_norm)
    by_curvature = negative * radius * (radius + violation)
    eigen = by_gradient < by_curvature
    jacobian_norm = _jacobian_norm(model, generator) if violation else 0.0
    # The normal and tangential steps share the radius by their rescaled residuals.
    feasibility = violation / jacobian_norm if jacobian_norm else 0.0
    optimality = (negative if eigen else residuals.optimality) / hessian_norm
    total = math.hypot(feasibility, optimality) or 1.0
    normal, _ = normal_step(model, radius * feasibility / total, damped=False)
    room = radius * optimality / total
    required = constants.kappa_fcd / 2 * max(by_gradient, by_curvature)
    if spectrum and eigen:
        return eigen_step(model, radius, normal, room, Saddle(spectrum, product)), required
    return gradient_step(model, radius, normal, room), required


def _norm(product: Product, like: Tensor, generator: torch.Generator) -> float:
    start = random_normal(like, generator)
    return extreme_eigenvalues(product, identity, start, len(like), SPECTRUM_ACCURACY).norm


def _jacobian_norm(model: QuadraticModel, generator: torch.Generator) -> float:
    rows = model.constraints.polyhedron.rows
    projector = model.working_set and model.working_set.projector
    if isinstance(projector, DenseProjector):
        return max(projector.singular_values, default=0.0)
    square = _norm(lambda v: rows.apply_transpose(rows.apply(v)), model.point.position, generator)
    return square**0.5
