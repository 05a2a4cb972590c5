"""Algorithm 1 of Fang, Na, Mahoney and Kolar (2024), to the letter."""

import math
from dataclasses import replace

from torch import Tensor

from ..batches.batch import Batch
from ..hessians import MODELS, Site
from ..linalg.faces import DenseFace
from ..linalg.host import random_normal
from ..linalg.lanczos import Product, Spectrum, extreme_eigenvalues, identity
from ..options import StormConstants
from ..problem.point import Point
from ..report import Status
from ..state import Context
from ..steps.composite import (
    CompositeStep,
    eigen_step,
    gradient_step,
    normal_step,
    restoration_step,
)
from ..steps.correction import Trial
from ..steps.model import Model, Proposal
from ..steps.negative_curvature import reduced_spectrum
from . import batch_size
from .base import Rules, summarise
from .continuity import is_noisy, observe
from .linearization import linearize
from .residuals import least_squares_multipliers
from .status import Assessment, Examination

BATCH_CAP = 10_000
SPECTRUM_ACCURACY = 1e-6


def split_radius(radius: float, feasibility: float, optimality: float) -> tuple[float, float]:
    """Share the radius between the normal and tangential steps by their rescaled residuals."""
    total = math.hypot(feasibility, optimality)
    return (radius * feasibility / total, radius * optimality / total) if total else (0.0, 0.0)


class Storm(Rules):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.constants = StormConstants(**self.options.constants or {})
        self.alpha = self.options.order - 1
        self.merit_parameter = self.state.merit_parameter or self.constants.mu_0
        self.reliability = self.state.reliability or self.constants.epsilon_0
        self._set_radius()

    def _set_radius(self) -> None:
        self.radius = min(
            self.state.radius or self.options.radius or 1.0, self.context.longest_step
        )

    def _samples(self, constant: float, probability: float, accuracy: float) -> int:
        """Chebyshev's bound on the batch size, within the cap."""
        cap = batch_size.largest_batch(self.context, BATCH_CAP)
        needed = constant / max(probability * accuracy**2, constant / cap / 2)
        return min(cap, max(math.ceil(needed), self.options.batch_size or 1))

    def estimate(self) -> Model:
        context, constants = self.context, self.constants
        size = self._samples(
            constants.c_g, constants.p_g, constants.kappa_g * self.radius ** (self.alpha + 1)
        )
        point = batch_size.evaluate(context, size)
        self.settled = observe(point, context) and not is_noisy(point, self.state)
        self._set_radius()
        if point.equalities < len(point.values.constraints):
            raise ValueError(
                "rules='storm' is the paper's method, which has no inequalities. "
                "Use the default rules='adaptive'."
            )
        constraints = linearize(point, context, rescale=False)
        point.require_finite(point.gradient, constraints.polyhedron.estimate.norms)
        dual = least_squares_multipliers(constraints, point.gradient, None)

        name = self.options.hessian
        if name == "auto":
            name = "exact" if self.alpha else "identity"
        source = point
        if context.problem.sampler is not None and name in ("exact", "averaged"):
            size = self._samples(constants.c_h, constants.p_h, constants.kappa_h * self.radius)
            source = Point(context.problem, batch_size.draw(context, size if self.alpha else 1))
        curvature = MODELS[name](Site(context, source, dual.multipliers, -dual.step, accuracy=1e-3))
        return Model(
            point,
            constraints,
            point.gradient,
            dual.multipliers,
            -dual.step,
            dual.working_set,
            curvature,
        )

    def assess(self, model: Model) -> Assessment:
        assessment = Examination(model, self.context, self.settled).assessment()
        self.spectrum: Spectrum | None = None
        if self.alpha and assessment.status is Status.RUNNING:
            self.spectrum = reduced_spectrum(
                model, model.curvature.product, SPECTRUM_ACCURACY, self.context.generator
            )
        return (
            replace(assessment, curvature=self.spectrum.smallest) if self.spectrum else assessment
        )

    def _norm(self, product: Product, like: Tensor) -> float:
        start = random_normal(like, self.context.generator)
        return extreme_eigenvalues(product, identity, start, len(like), SPECTRUM_ACCURACY).norm

    def _jacobian_norm(self, model: Model) -> float:
        rows, face = model.constraints.polyhedron.rows, model.working_set and model.working_set.face
        if isinstance(face, DenseFace):
            return max(face.singular_values, default=0.0)
        return (
            self._norm(lambda v: rows.apply_transpose(rows.apply(v)), model.point.position) ** 0.5
        )

    def propose(self, model: Model, assessment: Assessment) -> Proposal | None:
        radius, kkt = self.radius, assessment.residuals.kkt
        if assessment.escape is not None:  # G has lost rank, which the paper rules out
            return restoration_step(model, radius, radius * assessment.escape)
        hessian_norm = self._norm(model.curvature.product, model.point.position)
        negative = max(0.0, -self.spectrum.smallest) if self.spectrum else 0.0
        if max(kkt / max(1.0, hessian_norm), negative) < self.constants.eta * radius:
            self._unsuccessful()
            return None

        # The paper divides by ‖H‖. For H = 0, this is the norm at which the Cauchy step just
        # reaches the radius, so that both parts of the step keep a share.
        hessian_norm = hessian_norm or kkt / radius
        violation, optimality = assessment.residuals.violation_norm, assessment.residuals.optimality
        by_gradient = kkt * min(radius, kkt / hessian_norm)
        by_curvature = negative * radius * (radius + violation)
        eigen = by_gradient < by_curvature
        jacobian_norm = self._jacobian_norm(model) if violation else 0.0
        normal_radius, room = split_radius(
            radius,
            violation / jacobian_norm if jacobian_norm else 0.0,
            (negative if eigen else optimality) / hessian_norm,
        )
        normal, _ = normal_step(model, normal_radius, damped=False)
        if self.spectrum and eigen:
            proposal = eigen_step(
                model, radius, normal, room, self.spectrum, model.curvature.product
            )
        else:
            proposal = gradient_step(model, radius, normal, room)
        self._raise_merit_parameter(
            proposal, self.constants.kappa_fcd / 2 * max(by_gradient, by_curvature)
        )
        return proposal

    def _raise_merit_parameter(self, proposal: CompositeStep, required: float) -> None:
        """μ ← ρμ until Pred ≤ −required, in closed form.

        At a point that is feasible to rounding, μ has only noise to act on, and is left alone.
        """
        point, rho = proposal.model.point, self.constants.rho
        shortfall = proposal.loss_change + required * (1 - 64 * point.precision)
        noise = 16 * point.constraint_precision * (proposal.violation + self._rounding(proposal))
        if proposal.gain > noise and shortfall > self.merit_parameter * proposal.gain:
            powers = math.log(shortfall / (self.merit_parameter * proposal.gain), rho)
            self.merit_parameter *= rho ** math.ceil(powers)
        self.state.merit_parameter = self.merit_parameter

    @staticmethod
    def _rounding(proposal: Proposal) -> float:
        """The size of the terms that make up the constraints."""
        norms = proposal.model.constraints.polyhedron.estimate.norms
        return norms.norm().item() * (proposal.model.point.position_norm + proposal.radius)

    def _value_batch(self, point: Point) -> tuple[Batch, float]:
        """The batch that judges the step, and the loss on it at the current point."""
        context, constants = self.context, self.constants
        if context.problem.sampler is None:
            return point.batch, point.loss
        bound = constants.kappa_fcd * constants.eta**3 / (16 * max(1.0, context.longest_step))
        accuracy = min(
            (constants.kappa_f or bound) * self.radius ** (self.alpha + 2), self.reliability
        )
        batch = batch_size.draw(context, self._samples(constants.c_f, constants.p_f, accuracy))
        return batch, context.problem.values(batch, point.position).loss.item()

    def measure(self, proposal: Proposal) -> Trial:
        assert isinstance(proposal, CompositeStep)
        point, mu = proposal.model.point, self.merit_parameter
        batch, start = self._value_batch(point)
        self.predicted = proposal.loss_change - mu * proposal.gain

        def trial_at(step: Tensor) -> Trial:
            trial = summarise(proposal, step, point.values_at(step, batch))
            if trial.finite and proposal.kind == "restoration":
                return replace(trial, ratio=float(trial.constraint_change < 0))
            actual = trial.loss - start + mu * trial.constraint_change
            return (
                replace(trial, ratio=actual / self.predicted)
                if trial.finite and self.predicted < 0
                else trial
            )

        trial = trial_at(proposal.step)
        near_feasible = len(proposal.linear) and proposal.violation <= self.constants.r
        if trial.finite and trial.ratio < self.constants.eta and self.alpha and near_feasible:
            update = proposal.correction(trial.values)
            assert update is not None
            trial = replace(trial_at(proposal.step + update), corrected=True)
        return trial

    def update(self, trial: Trial) -> bool:
        state, gamma = self.state, self.constants.gamma
        if trial.ratio < self.constants.eta:
            state.failed_escapes += trial.proposal.kind == "restoration"
            self._unsuccessful()
            return False
        state.radius = min(gamma * self.radius, self.context.longest_step)
        reliable = -self.predicted >= self.reliability
        state.reliability = (
            self.reliability * gamma if reliable else max(self.reliability / gamma, 1e-300)
        )
        return True

    def _unsuccessful(self) -> None:
        # The floors keep a long noisy run from underflowing to zero.
        self.state.radius = max(self.radius / self.constants.gamma, 1e-30)
        self.state.reliability = max(self.reliability / self.constants.gamma, 1e-300)
