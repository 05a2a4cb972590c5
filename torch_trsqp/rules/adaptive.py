"""The default rules."""

import math
from dataclasses import replace

from torch import Tensor

from ..hessians import MODELS, Site
from ..linalg.host import largest
from ..problem.point import NotFiniteError, Point
from ..steps.composite import CompositeStep, restoration_step
from ..steps.correction import Trial, correct
from ..steps.model import Model, Proposal
from . import batch_size, regime
from .base import Rules, summarise
from .continuity import is_noisy, observe
from .judges import ACCEPT
from .linearization import linearize
from .status import Assessment, Examination

FIRST_BATCH = 512
LOOSEST_ACCURACY = 0.1  # of a subproblem's solution


class Adaptive(Rules):
    def estimate(self) -> Model:
        context, state = self.context, self.state
        if context.problem.sampler is not None:
            size = state.batch_size or self.options.batch_size or FIRST_BATCH
            state.batch_size = min(size, batch_size.largest_batch(context))
        point = batch_size.evaluate(context, state.batch_size or 0)
        same = observe(point, context)
        try:
            return self._model(point, same)
        except NotFiniteError:
            if not same or state.last_step is None:
                raise
        # The last step ended where the slope is infinite, as that of sqrt is at a bound of zero.
        context.problem.parameters.stand_at(point.position - state.last_step / 16)
        context.cache.clear()
        state.row_scale = state.gram = None
        return self._model(Point(context.problem, point.batch), same=False)

    def _model(self, point: Point, same: bool) -> Model:
        context, state, noisy = self.context, self.state, is_noisy(point, self.state)
        self.settled = same and not noisy
        self._set_radius(point)
        hessian = regime.choose_hessian(context, point, noisy)
        self.judge = regime.choose_judge(context, point, noisy, hessian)
        averaging = hessian == "diagonal"
        cheap = averaging and not state.stabilized
        filtered = self.judge.averages_constraints and not state.ill_conditioned
        constraints = linearize(point, context, rescale=True, cheap=cheap, filtered=filtered)
        self.method = regime.choose_method(context, constraints)

        if averaging:
            gradient, dual = None, self.method.averaged_dual(point, constraints, self.judge.review)
        else:
            gradient, state.mean_gradient, state.averaged_steps = point.gradient, None, 0
            point.require_finite(gradient, constraints.polyhedron.estimate.norms)
            dual = self.method.dual(constraints, gradient)
            self.judge.review(dual.gradient)

        # Solving more closely as the residual falls gives fast local convergence.
        accuracy = min(LOOSEST_ACCURACY, math.inf if noisy else state.best_residual**0.5)
        multipliers = dual.multipliers / constraints.polyhedron.scale
        curvature = MODELS[hessian](Site(context, point, multipliers, dual.gradient, accuracy))
        model = Model(point, constraints, gradient, *dual, curvature)
        return self.method.prepare(model, noisy)

    def _set_radius(self, point: Point) -> None:
        state, given, rows = self.state, self.options.radius, len(point.values.constraints)
        if state.radius is None:
            # Reaching the constraints may move every weight far. The loss gets less credit.
            state.radius = given or max(1.0, point.position_norm)
            state.tangential_radius = given or max(1.0, largest(point.position).item())
        # Corrections and inequalities lengthen a step, and need room under lr.
        share = 0.7 if point.equalities < rows else 0.95 if rows else 1.0
        self.radius = min(state.radius, share * self.context.longest_step)

    def assess(self, model: Model) -> Assessment:
        self._assessed = self.method.for_assessment(model)
        assessment = Examination(self._assessed, self.context, self.settled).assessment()
        if assessment.residuals.feasible:
            self.state.degenerate_steps = 0
        return assessment

    def propose(self, model: Model, assessment: Assessment) -> Proposal | None:
        if assessment.escape is not None:
            reach = max(1.0, model.point.position_norm) / 3**self.state.failed_escapes
            radius = min(reach, self.context.longest_step)
            return restoration_step(model, radius, radius * assessment.escape)
        return self.method.propose(model, assessment, self.radius, self.judge.tangential_radius())

    def measure(self, proposal: Proposal) -> Trial:
        point, method, judge = proposal.model.point, self.method, self.judge
        if isinstance(proposal, CompositeStep) and proposal.kind == "restoration":
            enough = (1 - point.precision**0.4) * proposal.violation
            trial = summarise(proposal, proposal.step, point.values_at(proposal.step))
            return replace(trial, ratio=1.0) if trial.finite and trial.violation < enough else trial
        batch = None if proposal.kind == "eigen" else judge.trial_batch()
        # The slack lets through steps whose effect is below rounding (Conn, Gould and Toint).
        slack = method.slack + judge.jitter()
        expected = min(method.predicted, 0.0) - slack
        longest = self.context.longest_step * (1 + 8 * point.precision)

        def trial_at(step: Tensor) -> Trial:
            trial = summarise(proposal, step, point.values_at(step, batch))
            if not trial.finite or trial.length > longest:
                return replace(trial, ratio=-math.inf)
            actual = trial.loss - point.loss + method.weight * trial.constraint_change - slack
            return replace(trial, ratio=judge.ratio(trial, actual / expected if expected else 0.0))

        trial = trial_at(proposal.step)
        return method.finish(correct(trial, trial_at) if judge.uses_merit else trial, trial_at)

    def update(self, trial: Trial) -> bool:
        state, proposal, method = self.state, trial.proposal, self.method
        if proposal.kind == "restoration":
            if trial.ratio < ACCEPT:
                state.failed_escapes += 1
                return False
            state.radius, state.row_scale = proposal.radius, None
            return True
        accepted = self.judge.decide(trial, method)
        if self.judge.uses_merit:
            state.idle_steps = state.idle_steps + 1 if -method.predicted <= method.slack else 0
            regime.learn(self.context, trial, accepted, method.predicted)
        if accepted and isinstance(proposal, CompositeStep):
            state.held = proposal.working_set.mask
        return accepted

    def conclude(self, model: Model, accepted: Trial | None) -> None:
        super().conclude(self._assessed, accepted)
