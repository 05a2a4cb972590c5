"""Trust-region SQP on all rows, for any curvature model, method and acceptance test.

The method gives the multipliers, the trial step and the merit function: `Composite` (Byrd and
Omojokun) or `Stabilized` (an augmented Lagrangian).
"""

import math
from functools import partial

from torch import Tensor

from ..acceptance.criteria import AveragingTest, FreshBatchTest, NextBatchTest, ProbeTest, RatioTest
from ..acceptance.probe import StepLimit, ending
from ..acceptance.radius import escape_radius
from ..curvature.averaging import GradientAverage
from ..curvature.base import MODELS, Preconditioner, Site
from ..duals.roles import POINTS
from ..problem.domain import NotFiniteError
from ..problem.iterate import Iterate
from ..report import Status
from ..steps.composite import Composite, restoration_step
from ..steps.correction import Trial, attempt, correct
from ..steps.linearization import JacobianMemory
from ..steps.model import SLACK, QuadraticModel
from ..steps.stabilized import Circumstances, Stabilized
from ..steps.termination import ESCAPES, Stagnation, Termination
from .base import Assessment, Choice, Comparison, Move, Solver

LOOSEST_ACCURACY = 0.1  # of a subproblem's solution (Nocedal and Wright, section 7.1)
BACK_OFF = 1 / 16  # of the last step: off a singularity, with nearly all of its reduction kept
NOTICEABLE = 0.4  # the power of ε by which a restoration must lower the violation: over rounding


class SQP(Solver):
    def retreat(self, error: Exception) -> bool:
        """The last step may have ended where the gradient is infinite, as that of sqrt is at 0."""
        iteration, step = self._iteration, self._state.endpoint.step
        if not (isinstance(error, NotFiniteError) and iteration.comparison.same) or step is None:
            return False
        iteration.events.append("The gradient is not finite here, so the last step is shortened.")
        self._parameters.stand_at(self._parameters.after(-BACK_OFF * step))
        self._state.jacobian, iteration.comparison = JacobianMemory(), Comparison(same=False)
        iteration.point = Iterate(self._problem, iteration.start.batch).checked()
        return True

    def assess(self, choice: Choice) -> Assessment:
        iteration, state, point = self._iteration, self._state, self._iteration.start
        radius = state.trust_radius.started(self._options.radius, point, state.share)
        state.trust_radius, self._radius = radius, radius.under(iteration.longest_step, point)
        self._unbounded_radius = radius.whole or 0.0
        self._test = self._acceptance_test(choice.acceptance)
        self._model = tested = self._quadratic_model(choice.hessian)
        if isinstance(before := state.method, Stabilized):
            run = iteration.noisy, state.endpoint.step is not None, radius.whole or 0.0
            idle, ill = state.progress.idle_steps, state.method_choice.ill_conditioned
            circumstances = Circumstances(*run, idle, ill, state.scales)
            state.stabilized, self._model, tested = before.prepare(self._model, circumstances)
            if state.stabilized.raises > before.raises:
                state.trust_radius = radius.after_new_merit(point)
                state.progress = state.progress.after_prediction(idle=False)
        newton = tested.gradient is not None
        limiting = state.trust_radius.whole if newton else self._test.tangential_radius()
        stagnation = Stagnation(limiting, state.stabilized.futile, state.stabilized.capacity)
        return iteration.assessed(tested, stagnation)

    def _acceptance_test(self, name: str) -> RatioTest:
        iteration, state, point = self._iteration, self._state, self._iteration.start
        given, limits, steps = self._options.radius, iteration.limits, state.average.steps
        if name == "probe":
            state.probed_radius = state.probed_radius.started(given, point)
            return ProbeTest(state, state.average, limits, iteration.reach(), point.is_first_order)
        if name == "average":
            state.noise_radius = state.noise_radius.started(steps, given, point, state.share)
            fades = point.batch.size is None and iteration.noisy  # else the batch's growth ends it
            reach = StepLimit(ending(iteration.schedule) if fades else 1.0, iteration.longest_step)
            return AveragingTest(state, state.average, limits, reach)
        if name == "fresh batch":
            return FreshBatchTest(state, iteration.draw, state.estimator.rows is not None)
        return NextBatchTest(state) if name == "next batch" else RatioTest(state)

    def _quadratic_model(self, hessian: str) -> QuadraticModel:
        iteration, state, point = self._iteration, self._state, self._iteration.start
        test, kind, last = self._test, MODELS[hessian], state.endpoint.step
        anonymous = bool(state.formulation.roles.named(POINTS))
        estimated = state.estimator.rows is not None and test.averages_constraints and not anonymous
        constraints = iteration.linearize(point, issubclass(kind, Preconditioner), estimated)
        if issubclass(kind, Preconditioner):
            gradient, including = None, partial(state.average.including, rule=kind.averaging)
            given = point, constraints, including, state.constraints.multipliers
            state.average, dual, latest, reviewed = state.method.averaged(*given)
        else:
            gradient, state.average = point.gradient, GradientAverage()
            point.require_finite(gradient, constraints.polyhedron.estimate.norms)
            dual = state.method.dual(constraints, gradient)
            latest = reviewed = dual.gradient
        test.review(reviewed, last)
        # Solving more closely as the residual falls gives fast local convergence.
        forcing = math.inf if iteration.noisy else state.progress.best_residual**0.5
        accuracy, reach = min(LOOSEST_ACCURACY, forcing), test.tangential_radius() or 1.0
        multipliers = dual.multipliers / constraints.polyhedron.scale
        gradients, generator = (latest, dual.gradient), iteration.generator
        site = Site(point, multipliers, *gradients, last, generator, accuracy, reach)
        curvature = iteration.curvature(hessian, site)
        return QuadraticModel(point, constraints, gradient, *dual, curvature)

    def advance(self, assessment: Assessment) -> Move:
        assert assessment.test is not None
        state, model, (tested, termination) = self._state, self._model, assessment.test
        if termination.residuals.feasible:
            state.method_choice = state.method_choice.after_feasible()
        move = Move.staying(tested.point, tested.user_multipliers, self._radius)
        if termination.status is Status.RUNNING and self._iteration.longest_step > 0:
            escape = termination.escape
            outcome = self._descend(termination) if escape is None else self._restore(escape)
            move = move.after(*outcome)
        state.hessian = {model.curvature.name: model.curvature.state}
        return move._replace(method=state.method.name, curvature=termination.curvature)

    def _descend(self, termination: Termination) -> tuple[Trial, bool]:
        state, test, model, residuals = self._state, self._test, self._model, termination.residuals
        point, step = model.point, state.clock.step
        proposal = state.method.propose(model, termination, self._radius, test.tangential_radius())
        merit = state.method.merit(proposal, residuals)
        slack = merit.slack + SLACK * state.scatter.loss * abs(point.loss)
        if test.expects_jitter and point.problem.verify:
            state.scatter = state.scatter.with_jitter(point, slack)
        jitter = test.expects_jitter * state.scatter.jitter / (point.sample_count or 1) ** 0.5
        merit = merit._replace(slack=slack, jitter=jitter)
        try_at = test.measure(proposal, merit, self._iteration.longest_step)
        trial = try_at(proposal.step)
        trial = correct(trial, try_at) if test.uses_merit else trial
        if isinstance(state.method, Composite):
            trial = state.method.finish(trial, try_at, residuals.feasible)
        accepted = test.accepts(trial, merit)
        state.method = state.method.after_trial(trial, merit, accepted)
        if test.uses_merit:
            idle, bounded = -merit.predicted <= merit.slack, self._radius < self._unbounded_radius
            state.progress = state.progress.after_prediction(idle)
            if idle and bounded and trial.reached_boundary:
                state.progress = state.progress.after_holding_back()
            state.model_choice = state.model_choice.after_trial(trial, accepted, merit, step)
        if proposal.mostly_normal or not accepted:
            state.jacobian = state.jacobian.without_gram()
        return trial, accepted

    def _restore(self, direction: Tensor) -> tuple[Trial, bool]:
        """Leave a stationary point of the violation, where the model says nothing."""
        state, point = self._state, self._model.point
        radius = escape_radius(point, state.progress.failed_escapes, self._iteration.longest_step)
        proposal = restoration_step(self._model, radius, radius * direction)
        trial = attempt(proposal, proposal.step, point.values_at(proposal.step))
        enough = (1 - point.precision**NOTICEABLE) * proposal.violation
        if accepted := trial.finite and trial.violation < enough:
            state.trust_radius, state.jacobian = state.trust_radius.set_to(radius), JacobianMemory()
        else:
            state.progress = state.progress.after_failed_escape()
            if radius < escape_radius(point, ESCAPES - 1, math.inf):
                state.progress = state.progress.after_holding_back()
        return trial, accepted
