"""What the solvers share during one attempt at a step."""

import math

import torch

from ..acceptance.batch_size import Limits
from ..acceptance.probe import Reach
from ..curvature.base import MODELS, Curvature, Site
from ..groups import UNBOUNDED, Schedule
from ..options import Options
from ..problem.batch import Batch, population
from ..problem.iterate import Point
from ..problem.problem import Problem
from ..state import State
from ..steps.model import Constraints, Model
from ..steps.optimality import Stationarity
from ..steps.termination import Signs, examine
from .base import Assessment, Comparison

ILL_CONDITIONED = "the constraints' Jacobian is ill-conditioned"


class Iteration:
    """`point` is the first call on all rows, and `comparison` says what that shows has changed."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        state: State,
        schedule: Schedule,
        events: list[str],
    ) -> None:
        self.problem, self.options, self.state, self.events = problem, options, state, events
        self.point: Point | None = None
        self.comparison = Comparison(same=False)
        self.bounded = schedule.longest < UNBOUNDED  # by `lr`, which is in the user's units
        self.longest_step = schedule.longest / (
            state.formulation.scaling.largest if self.bounded else 1
        )
        self.schedule = schedule._replace(longest=self.longest_step)
        state.reschedule(schedule.share)
        sizes = options.batch_size, options.max_batch_size, options.chunk_size
        self.limits = Limits(*sizes, population(problem.sampler))
        # A seed a step, rather than a generator's state, lets a checkpoint change device.
        self.generator = torch.Generator(problem.parameters.position.device)
        self.generator.manual_seed(hash((state.seed, state.clock.step)))

    @property
    def start(self) -> Point:
        assert self.point is not None
        return self.point

    @property
    def batch_changes(self) -> bool:
        return self.start.batch.partial or self.state.clock.noisy

    @property
    def noisy(self) -> bool:
        """Which of the penalised inequalities is the largest changes as a batch does."""
        return self.batch_changes or self.state.formulation.penalty.one_sided

    def draw(self, size: float) -> Batch:
        return self.problem.batch(math.ceil(size), self.state.batch.chunk_size(self.limits))

    def reach(self) -> Reach:
        batch = self.state.batch
        growing = batch.size is not None and batch.size < batch.largest(self.limits)
        return Reach.of(self.schedule, self.state.average.steps, growing)

    def linearize(self, point: Point, preconditioned: bool, estimated: bool) -> Constraints:
        """Also choose the method. If `estimated`, constraints from the batch get their estimates."""
        state, stabilized = self.state, self.state.method_choice.stabilized
        cheap = preconditioned and not (stabilized or estimated)
        memory, linear = state.jacobian.linearize(point, cheap, self.generator)
        if estimated:
            state.estimator, linear = state.estimator.apply(linear, point, state.endpoint.step)
        state.jacobian = memory.rescaled(linear.estimate.norms, frozen=stabilized)
        constraints = linear.scaled(point, state.jacobian.scale, self.options.tolerance)
        asked = "composite" if self.options.solver == "projected" else self.options.method
        if asked == "auto" and not self.longest_step:  # the choice can wait for a step that moves
            asked = "composite"
        choice = state.method_choice.given(
            constraints, asked, state.clock.step, self.problem.verify
        )
        state.method_choice = choice
        if choice.stabilized != stabilized:
            state.average = state.average.recentred(None)  # the two average different gradients
            reason = "it was given" if asked == "stabilized" else ILL_CONDITIONED
            self.events.append(f"Method 'stabilized', because {reason}.")
        return constraints

    def curvature(self, name: str, site: Site) -> Curvature:
        return MODELS[name](site, self.state.hessian.get(name, MODELS[name].state))

    def assessed(self, model: Model, signs: Signs) -> Assessment:
        """With the termination test."""
        state, options = self.state, self.options
        test = Stationarity(
            model, state.scales, options.tolerance, state.method_choice.ill_conditioned
        )
        state.scales, settled = test.units, self.comparison.same and not self.noisy
        state.progress, termination = examine(
            test, state.progress, settled, signs, options.order, self.generator
        )
        assessment = Assessment.at(model.point, test.residuals.violation, test.residuals.kkt)
        return assessment._replace(test=(model, termination))
