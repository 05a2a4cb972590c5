"""Algorithm 1 of Fang, Na, Mahoney and Kolar (2024), to the letter."""

from dataclasses import replace
from functools import cached_property

from torch import Tensor

from ..options import StormConstants
from ..problem.batch import Batch
from ..problem.iterate import Point
from ..report import Status
from ..steps.composite import CompositeStep, restoration_step
from ..steps.correction import Trial, attempt
from ..steps.model import Model, Proposal
from ..steps.optimality import least_squares_multipliers
from ..steps.storm import SPECTRUM_ACCURACY, trial_step
from ..steps.termination import Assessment, Signs, reduced_spectrum
from .base import Iteration

ACCURACY = 1e-3  # of a subproblem's solution. The paper asks only for the Cauchy decrease.


class Storm(Iteration):
    @cached_property
    def constants(self) -> StormConstants:
        return StormConstants(**self.options.constants or {})

    @property
    def alpha(self) -> int:
        return self.options.order - 1

    def _samples(self, constant: float, probability: float, accuracy: float) -> int:
        return self.state.batch.for_accuracy(self.limits, constant, probability, accuracy)

    def estimate(self) -> tuple[Model, Model]:
        state, constants = self.state, self.constants
        radius = state.radius.in_storm(self.options.radius, self.longest_step)
        accuracy = constants.kappa_g * radius ** (self.alpha + 1)
        point = self.evaluate(self.draw(self._samples(constants.c_g, constants.p_g, accuracy)))
        self.settled = self.observe(point).same and not self.expects_noise(point)
        self.radius = state.radius.in_storm(self.options.radius, self.longest_step)
        if point.equalities < len(point.values.constraints):
            raise ValueError(
                "rules='storm' is the paper's method, which has no inequalities. "
                "Use the default rules='adaptive'."
            )
        state.jacobian, linear = state.jacobian.linearize(point, False, self.cache, self.generator)
        constraints = linear.scaled(point, None, self.options.tolerance)
        point.require_finite(point.gradient, linear.estimate.norms)
        dual = least_squares_multipliers(constraints, point.gradient, None)

        name, source, slope = self.options.hessian, point, -dual.step
        if name == "auto":
            name = "exact" if self.alpha else "identity"
        if self.problem.sampler is not None and name in ("exact", "averaged"):
            size = self._samples(constants.c_h, constants.p_h, constants.kappa_h * self.radius)
            source = Point(self.problem, self.draw(size if self.alpha else 1))
        curvature = self.curvature(name, source, dual.multipliers, (slope, slope), ACCURACY, 1.0)
        model = Model(
            point, constraints, point.gradient, dual.multipliers, slope, dual.working_set, curvature
        )
        return model, model

    def assess(self, model: Model) -> Assessment:
        found = self.examine(model, Signs(self.settled, self.state.radius.whole), False)
        self.spectrum, product = None, model.curvature.product
        if self.alpha and found.status is Status.RUNNING:
            self.spectrum = reduced_spectrum(model, product, SPECTRUM_ACCURACY, self.generator)
        return found._replace(curvature=self.spectrum.smallest) if self.spectrum else found

    def propose(self, model: Model, assessment: Assessment) -> Proposal | None:
        radius, constants = self.radius, self.constants
        if assessment.escape is not None:  # G has lost rank, which the paper rules out
            return restoration_step(model, radius, radius * assessment.escape)
        found = trial_step(
            model, assessment.residuals, self.spectrum, radius, constants, self.generator
        )
        if found is None:
            self._adapt(success=False)
            return None
        self.state.storm = self.state.storm.raised(*found, constants)
        return found[0]

    def _value_batch(self, point: Point, reliability: float) -> tuple[Batch, float]:
        """The batch that judges the step, and the loss on it at the current point."""
        if self.problem.sampler is None:
            return point.batch, point.loss
        constants = self.constants
        bound = constants.kappa_fcd * constants.eta**3 / (16 * max(1.0, self.longest_step))
        accuracy = min((constants.kappa_f or bound) * self.radius ** (self.alpha + 2), reliability)
        batch = self.draw(self._samples(constants.c_f, constants.p_f, accuracy))
        return batch, self.problem.values(batch).loss.item()

    def measure(self, proposal: Proposal, assessment: Assessment) -> Trial:
        assert isinstance(proposal, CompositeStep)
        point, (mu, reliability) = proposal.model.point, self.state.storm.started(self.constants)
        batch, start = self._value_batch(point, reliability)
        self.predicted = proposal.loss_change - mu * proposal.gain

        def trial_at(step: Tensor) -> Trial:
            trial = attempt(proposal, step, point.values_at(step, batch))
            if trial.finite and proposal.kind == "restoration":
                return replace(trial, ratio=float(trial.constraint_change < 0))
            if not (trial.finite and self.predicted < 0):
                return trial
            actual = trial.loss - start + mu * trial.constraint_change
            return replace(trial, ratio=actual / self.predicted)

        trial = trial_at(proposal.step)
        near_feasible = len(proposal.linear) and proposal.violation <= self.constants.r
        if trial.finite and trial.ratio < self.constants.eta and self.alpha and near_feasible:
            update = proposal.correction(trial.values)
            assert update is not None
            trial = replace(trial_at(proposal.step + update), corrected=True)
        return trial

    def update(self, trial: Trial) -> bool:
        success = not trial.ratio < self.constants.eta
        if trial.proposal.kind == "restoration" and not success:
            self.state.progress = self.state.progress.after_failed_escape()
        self._adapt(success)
        return success

    def _adapt(self, success: bool) -> None:
        state, gamma = self.state, self.constants.gamma
        state.radius = state.radius.after_storm(self.radius, success, gamma, self.longest_step)
        state.storm = state.storm.after(-self.predicted if success else 0.0, self.constants)
