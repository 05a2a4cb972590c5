"""The paper's four steps, and what both rule sets do alike around them."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..acceptance.batch_size import Limits
from ..curvature import MODELS
from ..curvature.base import Curvature, Site
from ..groups import UNBOUNDED, Schedule
from ..options import Options
from ..problem.batch import Batch, population
from ..problem.history import Comparison, Endpoint, Past, Rows, compare
from ..problem.iterate import Point
from ..problem.problem import Problem
from ..report import Status, StepReport
from ..runtime.cache import Cache
from ..state import State
from ..steps.correction import Trial
from ..steps.model import Model, Proposal
from ..steps.optimality import Stationarity
from ..steps.termination import Assessment, Progress, Signs, examine
from .rescaling import Rescaling

Result = tuple[Tensor, StepReport]


class Iteration(ABC):
    """It lasts one step, and leaves each part's next value in `state`."""

    radius: float  # set by `estimate`
    method_name = "composite"
    adjusts_units = False

    def __init__(
        self, problem: Problem, options: Options, state: State, cache: Cache, schedule: Schedule
    ) -> None:
        self.problem, self.options, self.state = problem, options, state
        if bounded := schedule.longest < UNBOUNDED:  # by `lr`, which is in the user's units
            schedule = schedule._replace(longest=schedule.longest / state.scaling.largest)
        self.cache, self.schedule, self.longest_step = cache, schedule, schedule.longest
        adjustable = self.adjusts_units and not bounded
        self.rescaling = Rescaling(problem, options, state, adjustable)
        self.rescaling.check_sizes()
        state.radius = state.radius.scheduled(schedule.share)
        sizes = options.batch_size, options.max_batch_size, options.chunk_size
        self.limits = Limits(*sizes, population(problem.sampler))
        # A seed a step, rather than a generator's state, lets a checkpoint change device.
        self.generator = torch.Generator(problem.parameters.position.device)
        self.generator.manual_seed(hash((state.seed, state.clock.step)))

    def iterate(self) -> Result:
        """One iteration, in the four steps of the paper's section 3.2."""
        # Step 1: estimate the gradient, the multipliers and the curvature.
        model, judged = self.estimate()
        assessment = self.assess(judged)

        # Step 2: compute a trial step.
        may_move = assessment.status is Status.RUNNING and self.longest_step > 0
        proposal = self.propose(model, assessment) if may_move else None

        # Step 3: estimate the merit function at the trial point, corrected if that helps.
        trial = self.measure(proposal, assessment) if proposal else None

        # Step 4: accept or reject, and update the radius and the batch size.
        accepted = trial is not None and self.update(trial)
        self._conclude(judged, trial if accepted else None)

        point = model.point
        return point.closure_loss, StepReport(
            step=self.state.clock.step,
            loss=point.reported_loss,
            violation=assessment.residuals.violation,
            kkt=assessment.residuals.kkt,
            curvature=assessment.curvature,
            radius=proposal.radius if proposal else self.radius,
            batch_size=point.sample_count,
            kind=proposal.kind if proposal else "none",
            accepted=accepted,
            corrected=trial is not None and trial.corrected,
            status=assessment.status,
            method=self.method_name,
            hessian=model.curvature.name,
            rows=point.rows,
        )

    @abstractmethod
    def estimate(self) -> tuple[Model, Model]:
        """The model for the step, and the one by which convergence is judged."""

    @abstractmethod
    def assess(self, model: Model) -> Assessment: ...

    @abstractmethod
    def propose(self, model: Model, assessment: Assessment) -> Proposal | None: ...

    @abstractmethod
    def measure(self, proposal: Proposal, assessment: Assessment) -> Trial: ...

    @abstractmethod
    def update(self, trial: Trial) -> bool:
        """Whether to accept the trial."""

    def draw(self, size: float) -> Batch:
        return self.problem.batch(math.ceil(size), self.state.batch.chunk_size(self.limits))

    def evaluate(self, batch: Batch) -> Point:
        point = Point(self.problem, batch)
        self.state.batch = self.state.batch.after_measuring(point)
        return point

    def observe(self, point: Point) -> Comparison:
        """Compare `point` with what the last step left, and forget what no longer holds."""
        state, rows = self.state, self.state.rows
        if reshaped := rows.slots != point.values.slots:
            rows = rows.rearranged(point.values)
            state.forget_constraints()
        if not state.endpoint.comparable:
            return Comparison(same=False)
        expected = point.batch.partial or (state.clock.noisy and not self.problem.verify)
        past = Past(state.endpoint, rows, state.jacobian.scale, state.units.first_loss, expected)
        found, scatter = compare(point, past, state.clock.scatter)
        state.clock = state.clock.knowing(scatter)
        if found.moved:
            state.endpoint = state.endpoint.left()
        if found.changed:
            state.clock = state.clock.after_change()
        if found.same and not reshaped:
            return found
        if state.progress.ended or not state.clock.noisy:
            state.forget_problem()
        state.forget_progress()
        self.cache.clear()
        return found._replace(same=False)

    def expects_noise(self, point: Point) -> bool:
        """Whether the next step is expected to see another problem than this one."""
        return point.batch.partial or self.state.clock.noisy

    def curvature(
        self,
        name: str,
        point: Point,
        multipliers: Tensor,
        gradients: tuple[Tensor, Tensor],
        accuracy: float,
        reach: float,
    ) -> Curvature:
        """`gradients` are the batch's own, and the one that the step follows."""
        state, kind, last = self.state, MODELS[name], self.state.endpoint.step
        site = Site(
            point, multipliers, *gradients, last, accuracy, reach, self.generator, self.cache
        )
        return kind(site, state.hessian.get(name, kind.state))

    def examine(self, model: Model, signs: Signs, ill_conditioned: bool) -> Assessment:
        state, options = self.state, self.options
        test = Stationarity(model, state.units, options.tolerance, ill_conditioned)
        before, state.units = state.progress, test.units
        state.progress, found = examine(test, before, signs, options.order, self.generator)
        ending = found.status if state.progress.ended and not before.ended else None
        if self.rescaling.check(model, ending) or ending is not Status.CONVERGED:
            return found
        state.progress = Progress()
        return found._replace(status=Status.RUNNING)

    def _conclude(self, model: Model, accepted: Trial | None) -> None:
        """Move the weights, and leave the next step what it needs."""
        state, point, parameters = self.state, model.point, self.problem.parameters
        state.clock, state.trust = state.clock.ticked(), self.problem.differences.trust
        state.hessian = {model.curvature.name: model.curvature.state}
        if accepted:
            parameters.commit(accepted.step)
            state.progress = state.progress.after_move()
            self.cache.clear()
        state.endpoint, state.rows = Endpoint.of(point, accepted), Rows.of(model, accepted)
