"""The default rules: a curvature model, a method and a judge, each picked to suit the problem."""

import math
from functools import cached_property, partial

from ..acceptance.averaging import AveragingJudge
from ..acceptance.probe import ProbingJudge
from ..acceptance.radius import Reach, ending, escape_radius
from ..acceptance.ratio import FreshBatchJudge, Judge, NextBatchJudge, judge_escape
from ..curvature import MODELS
from ..curvature.base import Curvature, GradientAverage, Shape
from ..curvature.kronecker import Kronecker
from ..problem import layout
from ..problem.batch import Batch
from ..problem.history import Comparison
from ..problem.iterate import NotFiniteError, Point
from ..steps.composite import restoration_step
from ..steps.correction import ACCEPT, Trial, correct
from ..steps.linearization import JacobianMemory
from ..steps.method import SLACK, Circumstances
from ..steps.model import Constraints, Model, Proposal
from ..steps.model_choice import is_network
from ..steps.termination import Assessment, Signs
from .base import Iteration

LOOSEST_ACCURACY = 0.1  # of a subproblem's solution (Nocedal and Wright, section 7.1)
BACK_OFF = 1 / 16  # of the last step: off a singularity, with nearly all of the gain kept


class Adaptive(Iteration):
    adjusts_units = True

    @cached_property
    def batch(self) -> Batch:
        if self.problem.sampler is not None:
            self.state.batch = self.state.batch.within(self.limits)
        return self.draw(self.state.batch.size or 0)

    @cached_property
    def arrival(self) -> tuple[Point, Comparison]:
        """The step's first call of the closure, and what has changed since the last step."""
        point = self.evaluate(self.batch)
        return point, self.observe(point)

    def observe(self, point: Point) -> Comparison:
        state, own, like = self.state, self.state.adaptive, point.position
        known, old, slots = own.filter, state.rows.slots, point.values.slots
        found, first = super().observe(point), not state.clock.step
        presumed = not first
        if first and is_network(self.problem.parameters) and not point.batch.whole:
            # A network's first step presumes noise, in constraints on the loss's activations too.
            presumed = point.values.residuals is None and point.shares_with_the_loss()
            state.clock = state.clock.after_change() if presumed else state.clock
        known = known if old == slots else known.rearranged(old, slots)
        changed = found.rows
        if own.penalty.one_sided:
            changed = layout.stand_ins(slots, like) | (False if changed is None else changed)
        own.filter = known.noticing(changed, self.expects_noise(point))
        if presumed and old != slots and state.clock.noisy and (first or found.changed):
            own.filter = own.filter.presuming(layout.added(old, slots, like))
        return found

    def model_name(self, point: Point, noisy: bool) -> str:
        if self.options.hessian != "auto":
            return self.options.hessian
        own = self.state.adaptive
        return own.model_choice.name(point, noisy, self.state.clock.step, own.penalty.one_sided)

    def reach(self) -> Reach:
        batch = self.state.batch
        growing = batch.size is not None and batch.size < batch.largest(self.limits)
        return Reach.of(self.schedule, self.state.adaptive.average.steps, growing)

    def estimate(self) -> tuple[Model, Model]:
        state, (point, found) = self.state, self.arrival
        try:
            return self._model(point, found.same)
        except NotFiniteError:
            if not found.same or state.endpoint.step is None:
                raise
        # The last step ended where the slope is infinite, as that of sqrt is at a bound of zero.
        parameters = self.problem.parameters
        parameters.stand_at(parameters.after(-BACK_OFF * state.endpoint.step))
        self.cache.clear()
        state.jacobian = JacobianMemory()
        return self._model(Point(self.problem, point.batch), same=False)

    def _model(self, point: Point, same: bool) -> tuple[Model, Model]:
        state, own, noisy = self.state, self.state.adaptive, self.expects_noise(point)
        self.settled = same and not noisy
        state.radius = state.radius.started(self.options.radius, point)
        self.radius = state.radius.under(self.longest_step, point)
        name = self.model_name(point, noisy)
        kind = MODELS[name]
        averaging = issubclass(kind, Shape)
        self.judge = self._choose_judge(point, noisy, kind)
        constraints = self._linearize(point, averaging)
        self._choose_method(constraints)

        if issubclass(kind, Shape):
            own.average, dual, latest, reviewed = own.method.averaged(
                point, constraints, own.average, kind.averaging, state.rows.multipliers
            )
        else:
            point.require_finite(point.gradient, constraints.polyhedron.estimate.norms)
            own.average, dual = GradientAverage(), own.method.dual(constraints, point.gradient)
            latest = reviewed = dual.gradient
        state.radius, state.batch = self.judge.review(
            reviewed, state.endpoint.step, state.radius, state.batch
        )

        # Solving more closely as the residual falls gives fast local convergence.
        accuracy = min(LOOSEST_ACCURACY, math.inf if noisy else state.progress.best_residual**0.5)
        multipliers = dual.multipliers / constraints.polyhedron.scale
        gradients, reach = (latest, dual.gradient), self.judge.tangential_radius(state.radius)
        curvature = self.curvature(name, point, multipliers, gradients, accuracy, reach or 1.0)
        gradient = None if averaging else point.gradient
        return self._prepare(Model(point, constraints, gradient, *dual, curvature), noisy)

    def _choose_judge(self, point: Point, noisy: bool, kind: type[Curvature]) -> Judge:
        state, own, size = self.state, self.state.adaptive, point.batch.size
        steps, given = own.average.steps, self.options.radius
        if kind is Kronecker:
            state.radius = state.radius.for_factors(given, point)
            return ProbingJudge(steps, own.average.mean, self.limits, self.reach())
        if issubclass(kind, Shape):
            state.radius = state.radius.for_average(steps, given, point)
            # A batch that can grow comes to rest by that.
            share = ending(self.schedule) if size is None and noisy else 1.0
            return AveragingJudge(steps, self.limits, self.longest_step, share)
        if noisy and size is not None and size < self.state.batch.largest(self.limits):
            draw = partial(self.problem.batch, chunk_size=state.batch.chunk_size(self.limits))
            return FreshBatchJudge(draw, own.filter.rows is not None)
        return NextBatchJudge() if noisy else Judge()

    def _linearize(self, point: Point, averaging: bool) -> Constraints:
        state, own, choice = self.state, self.state.adaptive, self.state.adaptive.method_choice
        noisy = own.filter.rows is not None
        anonymous = choice.ill_conditioned and own.penalty.leaves_samples
        filtered = noisy and self.judge.averages_constraints and not anonymous
        cheap = averaging and not (choice.stabilized or filtered)
        memory, linear = state.jacobian.linearize(point, cheap, self.cache, self.generator)
        if filtered:
            own.filter, linear = own.filter.apply(linear, point, state.endpoint.step)
        state.jacobian = memory.rescaled(linear.estimate.norms, frozen=choice.stabilized)
        return linear.scaled(point, state.jacobian.scale, self.options.tolerance)

    def _choose_method(self, constraints: Constraints) -> None:
        own, step, before = self.state.adaptive, self.state.clock.step, self.state.adaptive.method
        asked, probe = self.options.method, self.problem.verify
        if asked == "auto" and not self.longest_step:  # the choice can wait for a step that moves
            asked = "composite"
        own.method_choice = own.method_choice.given(constraints, asked, step, probe)
        if own.method is not before:  # the two average different gradients
            own.average = own.average.recentred(None)
        self.method_name = own.method.name

    def _prepare(self, model: Model, noisy: bool) -> tuple[Model, Model]:
        state, own = self.state, self.state.adaptive
        circumstances = Circumstances(
            noisy,
            state.endpoint.step is not None,
            state.radius.whole or 0.0,
            state.progress.idle_steps,
            own.method_choice.ill_conditioned,
            state.units,
        )
        own.method, model, judged, new_merit = own.method.prepare(model, circumstances)
        if new_merit:
            state.radius = state.radius.after_new_merit(model.point)
            state.progress = state.progress.after_prediction(idle=False)
        return model, judged

    def assess(self, model: Model) -> Assessment:
        own, radius = self.state.adaptive, self.state.radius
        limiting = (
            radius.whole if model.gradient is not None else self.judge.tangential_radius(radius)
        )
        signs = Signs(self.settled, limiting, own.stabilized.futile, own.stabilized.capacity)
        assessment = self.examine(model, signs, own.method_choice.ill_conditioned)
        if assessment.residuals.feasible:
            own.method_choice = own.method_choice.after_feasible()
        return assessment

    def propose(self, model: Model, assessment: Assessment) -> Proposal:
        state = self.state
        if assessment.escape is not None:
            radius = escape_radius(model.point, state.progress.failed_escapes, self.longest_step)
            return restoration_step(model, radius, radius * assessment.escape)
        return state.adaptive.method.propose(
            model, assessment, self.radius, self.judge.tangential_radius(state.radius)
        )

    def measure(self, proposal: Proposal, assessment: Assessment) -> Trial:
        if proposal.kind == "restoration":
            return judge_escape(proposal)
        own, point, jitter = self.state.adaptive, proposal.model.point, 0.0
        if self.judge.expects_jitter:
            own.jitter, jitter = own.jitter.measured(point)
        merit = own.method.merit(proposal, assessment.residuals)
        slack = merit.slack + SLACK * self.state.clock.scatter.loss * abs(point.loss)
        self.merit = merit._replace(slack=slack, jitter=jitter)
        try_at = self.judge.measure(proposal, self.merit, self.longest_step)
        trial = try_at(proposal.step)
        trial = correct(trial, try_at) if self.judge.uses_merit else trial
        return own.method.finish(trial, try_at, assessment.residuals.feasible)

    def update(self, trial: Trial) -> bool:
        state, own, proposal = self.state, self.state.adaptive, trial.proposal
        if proposal.kind == "restoration":
            if trial.ratio < ACCEPT:
                state.progress = state.progress.after_failed_escape()
                return False
            state.radius, state.jacobian = state.radius.set_to(proposal.radius), JacobianMemory()
            return True
        merit, step = self.merit, state.clock.step
        accepted, state.radius, state.batch = self.judge.decide(
            trial, merit, state.radius, state.batch
        )
        own.method = own.method.after(trial, merit, accepted)
        if self.judge.uses_merit:
            state.progress = state.progress.after_prediction(-merit.predicted <= merit.slack)
            own.model_choice = own.model_choice.after(trial, accepted, merit.predicted, step)
        if isinstance(self.judge, ProbingJudge):
            own.model_choice = own.model_choice.after_probe(self.judge.repeatable)
        if proposal.mostly_normal or not accepted:
            state.jacobian = state.jacobian.without_gram()
        return accepted
