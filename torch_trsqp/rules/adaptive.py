"""The default rules. They pick a curvature model, a method and a judge to suit the problem."""

import math
from dataclasses import replace

from torch import Tensor

from ..hessians import MODELS, Site
from ..hessians.diagonal import average_gradient
from ..problem.point import NotFiniteError, Point
from ..steps.composite import CompositeStep, restoration_step
from ..steps.correction import Trial, correct
from ..steps.model import Constraints, Model, Proposal
from . import batch_size
from .base import Rules, summarise
from .composite_method import CompositeMethod
from .continuity import is_noisy, observe
from .judges import ACCEPT, AveragingJudge, FreshBatchJudge, Judge, NextBatchJudge
from .linearization import linearize
from .methods import Method
from .stabilized_method import StabilizedMethod
from .status import SINGLE, Assessment, Examination

FIRST_BATCH = 256
SAMPLES_PER_WEIGHT = 4  # from here on a batch's Hessian is worth its cost
DEGENERATE_STEPS = 15  # after so many, the composite step is not going to reach feasibility
ROUGH_RADIUS = 1e-4  # of the weights' norm: below it, kinks decide the ratio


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
        context, state = self.context, self.state
        self.noisy = is_noisy(point, state)
        self.settled = same and not self.noisy
        if (
            state.radius is None
        ):  # reaching the constraints may move every weight far, but little else
            state.radius = self.options.radius or max(1.0, point.position_norm)
            state.tangential_radius = self.options.radius or max(
                1.0, point.position.abs().max().item()
            )
        hessian = self._choose_hessian(point)
        averaging = hessian == "diagonal"
        self.judge = self._choose_judge(point, averaging)

        cheap, filtered = averaging and not state.stabilized, self.judge.averages_constraints
        constraints = linearize(
            point,
            context,
            rescale=True,
            cheap=cheap,
            filtered=filtered and not state.ill_conditioned,
        )
        polyhedron = constraints.polyhedron
        # Averaging the Lagrangian's gradient, not the loss's, carries it along the constraints.
        gradient = point.lagrangian_gradient(state.multipliers) if averaging else point.gradient
        point.require_finite(gradient, polyhedron.estimate.norms)
        self.method = self._choose_method(constraints)

        if averaging:
            self.judge.review(gradient)
            mean, share = average_gradient(state, gradient)
            included = None if state.multipliers is None else state.multipliers * polyhedron.scale
            multipliers, residual, rows = self.method.dual(constraints, mean, included)
            residual = residual + share
        else:
            state.mean_gradient, state.averaged_steps = None, 0
            multipliers, residual, rows = self.method.dual(constraints, gradient, None)
            self.judge.review(residual)
        curvature = MODELS[hessian](
            Site(context, point, multipliers / polyhedron.scale, residual, self._accuracy())
        )
        model = Model(
            point,
            constraints,
            None if averaging else gradient,
            multipliers,
            residual,
            rows,
            curvature,
        )
        model = self.method.prepare(model, self.noisy)
        if averaging:
            state.mean_gradient = model.lagrangian_gradient - share
        # Corrections and inequalities lengthen a step, and need room under lr.
        part = 0.7 if polyhedron.has_inequalities else 0.95 if len(multipliers) else 1.0
        self.radius = min(state.radius, part * context.longest_step)
        return model

    def _accuracy(self) -> float:
        """Solve more closely as the residual falls, for fast local convergence."""
        return 0.1 if self.noisy else min(0.1, self.state.best_residual**0.5)

    def _choose_hessian(self, point: Point) -> str:
        state, size = self.state, point.batch.size
        if self.options.hessian != "auto":
            return self.options.hessian
        if point.precision > SINGLE or state.step < state.rough_until:
            return "diagonal"
        if point.values.residuals is not None:
            return "exact" if state.prefer_exact and not self.noisy else "gauss-newton"
        large = (
            size is not None
            and not point.batch.whole
            and size >= SAMPLES_PER_WEIGHT * len(point.position)
        )
        return "diagonal" if self.noisy and not large else "exact"

    def _choose_judge(self, point: Point, averaging: bool) -> Judge:
        if averaging:
            return AveragingJudge(self.context, point)
        if not self.noisy:
            return Judge(self.context, point)
        can_grow = point.batch.size is not None and point.batch.size < batch_size.largest_batch(
            self.context
        )
        return (
            FreshBatchJudge(self.context, point)
            if can_grow
            else NextBatchJudge(self.context, point)
        )

    def _choose_method(self, constraints: Constraints) -> Method:
        state, polyhedron = self.state, constraints.polyhedron
        if self.options.method != "composite" and not state.stabilized:
            face = polyhedron.working_set().face
            # Later on, a few small singular values more likely mean a degenerate solution.
            state.ill_conditioned = face.deficiency >= (8 if state.step else 3)
            state.degenerate_steps = 0 if face.well_conditioned else state.degenerate_steps + 1
            asked, degenerate = (
                self.options.method == "stabilized",
                state.degenerate_steps > DEGENERATE_STEPS,
            )
            state.stabilized = asked or degenerate or state.ill_conditioned
        return StabilizedMethod(self.context) if state.stabilized else CompositeMethod(self.context)

    def assess(self, model: Model) -> Assessment:
        self._judged = self.method.for_assessment(model)
        assessment = Examination(self._judged, self.context, self.settled).assessment()
        if assessment.feasible:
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
        batch, slack = judge.trial_batch(), method.slack + judge.jitter()
        if proposal.kind == "eigen":
            batch = None

        def trial_at(step: Tensor) -> Trial:
            trial = summarise(
                proposal,
                step,
                point.values_at(step, batch),
            )
            if not trial.finite or trial.length > self.context.longest_step * (
                1 + 8 * point.precision
            ):
                return replace(trial, ratio=-math.inf)
            actual = trial.loss - point.loss + method.weight * trial.constraint_change
            # The slack lets steps through whose effect is below rounding (Conn, Gould and Toint).
            expected = min(method.predicted, 0.0) - slack
            return replace(
                trial, ratio=judge.ratio(trial, (actual - slack) / expected if expected else 0.0)
            )

        trial = trial_at(proposal.step)
        if judge.corrects:
            trial = correct(trial, trial_at)
        return method.finish(trial, trial_at)

    def update(self, trial: Trial) -> bool:
        state, proposal, point = self.state, trial.proposal, trial.proposal.model.point
        if proposal.kind == "restoration":
            accepted = trial.ratio >= ACCEPT
            state.failed_escapes += not accepted
            state.radius = proposal.radius if accepted else state.radius
            state.row_scale = None if accepted else state.row_scale
            return accepted
        accepted = self.judge.decide(trial, self.method)
        gain = -self.method.predicted
        state.idle_steps = state.idle_steps + 1 if gain <= self.method.slack else 0
        # Gauss-Newton converges slowly where the residuals or the multipliers stay large.
        state.prefer_exact = gain < 1e-6 * abs(point.loss) and not state.stabilized
        kinks_decide = point.kinked and not accepted and trial.length > proposal.radius / 2
        if (
            kinks_decide
            and proposal.radius < ROUGH_RADIUS * point.position_norm
            and self.judge.corrects
        ):
            state.rough_until = 2 * state.step + 300
        if accepted and isinstance(proposal, CompositeStep):
            state.held = proposal.working_set.mask
        return accepted

    def conclude(self, model: Model, accepted: Trial | None) -> None:
        super().conclude(self._judged, accepted)
