"""Algorithm 1 of Fang, Na, Mahoney and Kolar (2024), to the letter."""

from dataclasses import replace

from torch import Tensor

from ..curvature.base import Site
from ..linalg.krylov import Spectrum
from ..options import StormConstants
from ..problem.batch import Batch
from ..problem.iterate import Iterate
from ..problem.sweep import values_on
from ..report import Status
from ..steps.composite import CompositeStep, restoration_step
from ..steps.correction import Trial, attempt
from ..steps.model import QuadraticModel
from ..steps.optimality import least_squares_multipliers
from ..steps.storm import SPECTRUM_ACCURACY, trial_step
from ..steps.termination import Stagnation, Termination, reduced_spectrum
from .base import Assessment, Choice, Iteration, Move, Solver

ACCURACY = 1e-3  # of a subproblem's solution. The paper asks only for the Cauchy decrease.


def gradient_samples(iteration: Iteration) -> int:
    """The size of the batch for the step's first call."""
    constants = StormConstants(**iteration.options.constants or {})
    accuracy = constants.kappa_g * _radius(iteration) ** iteration.options.order
    return _samples(iteration, constants.c_g, constants.p_g, accuracy)


def _radius(iteration: Iteration) -> float:
    radius = iteration.state.storm.radius or iteration.options.radius or 1.0
    return min(radius, iteration.longest_step)


def _samples(iteration: Iteration, constant: float, probability: float, accuracy: float) -> int:
    return iteration.state.batch.for_accuracy(iteration.limits, constant, probability, accuracy)


class Storm(Solver):
    def assess(self, choice: Choice) -> Assessment:
        """Step 1: estimate the gradient, the multipliers and the Hessian."""
        iteration, state, point = self._iteration, self._state, self._iteration.start
        self._constants = constants = StormConstants(**iteration.options.constants or {})
        self._radius, generator = _radius(iteration), iteration.generator
        self._alpha = self._options.order - 1
        if point.has_inequalities:
            raise ValueError(
                "rules='storm' is the paper's method, which has no inequalities. "
                "Use the default rules='adaptive'."
            )
        state.jacobian, linear = state.jacobian.linearize(point, False, generator)
        constraints = linear.scaled(point, None, iteration.options.tolerance)
        point.require_finite(point.gradient, linear.estimate.norms)
        dual, source = least_squares_multipliers(constraints, point.gradient, None), point
        if self._problem.sampler is not None and choice.hessian in ("exact", "averaged"):
            accuracy = constants.kappa_h * self._radius
            size = _samples(iteration, constants.c_h, constants.p_h, accuracy)
            source = Iterate(self._problem, iteration.draw(size if self._alpha else 1)).checked()
        gradient, last = dual.gradient, state.endpoint.step
        site = Site(source, dual.multipliers, gradient, gradient, last, generator, ACCURACY)
        curvature = iteration.curvature(choice.hessian, site)
        model = QuadraticModel(point, constraints, point.gradient, *dual, curvature)
        return iteration.assessed(model, Stagnation(state.storm.radius))

    def advance(self, assessment: Assessment) -> Move:
        assert assessment.test is not None
        state, constants, (model, termination) = self._state, self._constants, assessment.test
        generator, longest = self._iteration.generator, self._iteration.longest_step
        running, spectrum = termination.status is Status.RUNNING, None
        move = Move.staying(model.point, model.user_multipliers, self._radius)
        if self._alpha and running:
            product = model.curvature.product
            spectrum = reduced_spectrum(model, product, SPECTRUM_ACCURACY, generator)
        if running and longest > 0:
            reduction = None
            if proposal := self._propose(model, termination, spectrum):
                trial, predicted = self._measure(proposal)
                move = move.after(trial, accepted=not trial.ratio < constants.eta)
                reduction = -predicted if move.accepted else None
            if move.kind == "restoration" and not move.accepted:
                state.progress = state.progress.after_failed_escape()
            # Step 4: update Δ and ε.
            state.storm = state.storm.after_trial(self._radius, reduction, constants, longest)
        state.hessian = {model.curvature.name: model.curvature.state}
        return move._replace(curvature=spectrum.smallest if spectrum else termination.curvature)

    def _propose(
        self, model: QuadraticModel, termination: Termination, spectrum: Spectrum | None
    ) -> CompositeStep | None:
        """Step 2: a gradient or eigen step, unless the residuals are too small for the radius."""
        radius, constants, generator = self._radius, self._constants, self._iteration.generator
        if termination.escape is not None:  # G has lost rank, which the paper rules out
            return restoration_step(model, radius, radius * termination.escape)
        proposed = trial_step(model, termination.residuals, spectrum, radius, constants, generator)
        if proposed is not None:
            self._state.storm = self._state.storm.raised(*proposed, constants)
        return proposed and proposed[0]

    def _measure(self, proposal: CompositeStep) -> tuple[Trial, float]:
        """Step 3: the ratio of Ared to Pred, with a second-order correction if needed, and Pred."""
        point, constants = proposal.model.point, self._constants
        mu, reliability = self._state.storm.started(constants)
        batch, start = self._value_batch(point, reliability)
        predicted = proposal.loss_change - mu * proposal.reduction

        def trial_at(step: Tensor) -> Trial:
            trial = attempt(proposal, step, point.values_at(step, batch))
            if trial.finite and proposal.kind == "restoration":
                return replace(trial, ratio=float(trial.constraint_change < 0))
            actual = trial.loss - start + mu * trial.constraint_change
            comparable = trial.finite and predicted < 0
            return replace(trial, ratio=actual / predicted) if comparable else trial

        trial = trial_at(proposal.step)
        near_feasible = len(proposal.linear) and proposal.violation <= constants.r
        if trial.finite and trial.ratio < constants.eta and self._alpha and near_feasible:
            update = proposal.correction(trial.values)
            assert update is not None
            trial = replace(trial_at(proposal.step + update), corrected=True)
        return trial, predicted

    def _value_batch(self, point: Iterate, reliability: float) -> tuple[Batch, float]:
        """The batch that tests the step, and the loss on it at the current point."""
        iteration, constants = self._iteration, self._constants
        if self._problem.sampler is None:
            return point.batch, point.loss
        bound = constants.kappa_fcd * constants.eta**3 / (16 * max(1.0, iteration.longest_step))
        accuracy = (constants.kappa_f or bound) * self._radius ** (self._alpha + 2)
        size = _samples(iteration, constants.c_f, constants.p_f, min(accuracy, reliability))
        batch = iteration.draw(size)
        return batch, values_on(self._problem, batch).loss.item()
