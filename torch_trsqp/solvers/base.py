"""What the driver and a solver know of each other, and what the solvers on all rows share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..acceptance.batch_size import Limits
from ..acceptance.probe import StepLimit, fade
from ..curvature.base import MODELS, Curvature, Site
from ..groups import UNBOUNDED, Schedule
from ..linalg.rounding import SMALL_WEIGHTS, epsilon
from ..options import Options
from ..problem.batch import Batch, population
from ..problem.iterate import Iterate
from ..problem.layout import Slots
from ..problem.problem import Problem
from ..report import Status
from ..runtime.change import Change
from ..state import State
from ..steps.correction import Trial
from ..steps.model import Constraints, QuadraticModel
from ..steps.optimality import Stationarity
from ..steps.termination import (
    STAGNANT,
    Progress,
    Repetition,
    Stagnation,
    Termination,
    termination_test,
)

ILL_CONDITIONED = "the constraints' Jacobian is ill-conditioned"
FLATTER = 10  # times: a smaller change of the tolerance is worth no event


class Choice(NamedTuple):
    solver: str
    hessian: str
    acceptance: str
    reason: str

    def __str__(self) -> str:
        return f"Solver {self.solver!r} with hessian {self.hessian!r}, because {self.reason}."


class Comparison(NamedTuple):
    """The step's first call, beside the last step's end."""

    same: bool
    moved: bool = False  # the user has moved the weights
    changed: bool = False  # at the same weights, the loss or a constraint has another value
    rows: Tensor | None = None  # marks such constraints
    new_problem: bool = False  # no noise explains the difference
    on_sets: bool = False  # the last step did not measure its end, but the simple sets hold there


class Assessment(NamedTuple):
    """The weights at the start of a step. `test` is the termination test, if the solver has one.

    `norms` gives those of the constraints' gradients, where the state does not have them.
    """

    loss: Tensor
    reported_loss: float
    slots: Slots
    violations: Tensor
    violation: float
    kkt: float
    batch_size: int | None
    rows: int | None
    test: tuple[QuadraticModel, Termination] | None = None
    norms: Callable[[], Tensor] | None = None

    @classmethod
    def at(cls, point: Iterate, violation: float, kkt: float, violations: Tensor) -> "Assessment":
        slots, sizes = point.values.slots, (violation, kkt, point.sample_count, point.rows)
        return cls(point.closure_loss, point.reported_loss, slots, violations, *sizes)

    @property
    def status(self) -> Status:
        return self.test[1].status if self.test else Status.RUNNING


class Switch(NamedTuple):
    """A solver declines the step. The next may start from its step length, batch size and ρ."""

    reason: str
    length: float | None = None
    batch_size: int | None = None
    penalty: float | None = None


class Move(NamedTuple):
    """The `step` to take, if any, with the `loss` and `constraints` at its end, where known."""

    step: Tensor | None
    loss: float | None
    constraints: Tensor | None
    multipliers: Tensor
    radius: float = 0.0
    kind: str = "none"
    accepted: bool = False
    corrected: bool = False
    method: str = "composite"
    curvature: float | None = None
    frugal: bool = False  # the driver may overwrite the step, and keeps no copy of the weights
    soft: bool = False  # the constraints are left to wait, so their violation says nothing of them
    uncertainty: Tensor | None = None  # of `constraints`, if they were predicted

    @classmethod
    def staying(cls, point: Iterate, multipliers: Tensor, radius: float = 0.0) -> "Move":
        return cls(None, point.loss, point.values.constraints, multipliers, radius)

    def after(self, trial: Trial, accepted: bool) -> "Move":
        how = trial.proposal.radius, trial.proposal.kind, accepted, trial.corrected
        if accepted:
            return Move(trial.step, trial.loss, trial.values.constraints, self.multipliers, *how)
        return Move(None, self.loss, self.constraints, self.multipliers, *how)


class Iteration:
    """One attempt at a step. `point` is its first call on all rows, if that has been made."""

    def __init__(
        self, problem: Problem, options: Options, state: State, schedule: Schedule, log: list[str]
    ) -> None:
        self.problem, self.options, self.state, self.events = problem, options, state, log
        self.point: Iterate | None = None
        self.comparison, self.before = Comparison(same=False), state  # before that comparison
        self.estimated = False  # whether the step has updated the Kalman estimator
        self.bounded = schedule.longest < UNBOUNDED  # by `lr`, which is in the user's units
        unit = state.formulation.scaling.largest if self.bounded else 1
        resolution = epsilon(problem.parameters.position) * SMALL_WEIGHTS
        self.longest_step = schedule.longest / unit if schedule.longest >= resolution else 0.0
        self.schedule = schedule._replace(longest=self.longest_step)
        state.lr_meanings = schedule.meanings
        state.reschedule(schedule.share)
        if schedule.longest and not (schedule.share or schedule.remaining):
            state.faded_for = state.average.steps
        sizes = options.batch_size, options.max_batch_size, options.chunk_size
        self.limits = Limits(*sizes, population(problem.sampler))
        # A seed a step, rather than a generator's state, lets a checkpoint change device.
        self.generator = torch.Generator(problem.parameters.position.device)
        self.generator.manual_seed(hash((state.seed, state.clock.step)))

    @property
    def start(self) -> Iterate:
        assert self.point is not None
        return self.point

    @property
    def batch_changes(self) -> bool:
        return self.start.batch.partial or self.state.clock.noisy

    @property
    def noisy(self) -> bool:
        """Moving multipliers change the loss as a batch does."""
        return self.batch_changes or self.start.is_first_order

    def draw(self, size: float) -> Batch:
        return self.problem.batch(math.ceil(size), self.state.batch.chunk_size(self.limits.chunk))

    def reach(self) -> StepLimit:
        """A scheduler takes over from where the steps have faded to without one."""
        state, schedule, batch = self.state, self.schedule, self.state.batch
        growing = batch.size is not None and batch.size < batch.largest(self.limits)
        if schedule.share and not growing:
            left = fade(min(state.faded_for, state.average.steps))
            schedule = schedule._replace(share=left * schedule.share)
        return StepLimit.of(schedule, state.average.steps, growing)

    def faded(self) -> float:
        """The share that is left of the longest step so far. A warm-up is no fading."""
        share = self.reach().share
        self.state.peak_share = max(self.state.peak_share, share)
        return share / self.state.peak_share

    def linearize(self, point: Iterate, preconditioned: bool, estimated: bool) -> Constraints:
        """Also choose the method. If `estimated`, constraints from the batch get estimates."""
        state, stabilized = self.state, self.state.method_choice.stabilized
        cheap = preconditioned and not (stabilized or estimated)
        memory, linear = state.jacobian.linearize(point, cheap, self.generator)
        if estimated:
            state.estimator, linear = state.estimator.apply(linear, point, state.endpoint.step)
            self.estimated = True
        if linear.estimate is not state.jacobian.gram:  # the scales have seen that one's norms
            memory = memory.rescaled(linear.estimate.norms, frozen=stabilized)
        state.jacobian = memory
        constraints = linear.scaled(point, state.jacobian.scale, self.options.tolerance)
        asked = "composite" if self.options.solver == "projected" else self.options.method
        if asked == "auto" and not self.longest_step:  # the choice can wait for a step that moves
            asked = "composite"
        step, verify = state.clock.step, self.problem.verify
        state.method_choice = state.method_choice.given(constraints, asked, step, verify)
        if state.method_choice.stabilized != stabilized:
            state.average = state.average.recentred(None)  # the two average different gradients
            reason = "it was given" if asked == "stabilized" else ILL_CONDITIONED
            self.events.append(f"Method 'stabilized', because {reason}.")
        return constraints

    def curvature(self, name: str, site: Site) -> Curvature:
        return MODELS[name](site, self.state.hessian.get(name, MODELS[name].state))

    def assessed(self, model: QuadraticModel, stagnation: Stagnation) -> Assessment:
        """With the termination test, which is made anew after a final status too."""
        state, options, ill = self.state, self.options, self.state.method_choice.ill_conditioned
        test, before = Stationarity(model, state.scales, options.tolerance, ill), state.progress
        repetition = Repetition(self.comparison.same and not self.noisy, state.clock.lately_noisy)
        if stagnation.radius and state.share < 1:  # a schedule collapses no radius
            stagnation = stagnation._replace(radius=stagnation.radius / state.share)
        state.progress, termination = termination_test(
            test, before, repetition, stagnation, options.order, self.generator
        )
        flatter = FLATTER * test.scales.peak_gradient < state.scales.peak_gradient
        if flatter and not options.tolerance:
            self.events.append("The loss is flatter than it was, so the tolerance is tighter.")
        state.scales = test.scales
        if not before.ended and self._crawls(model.point):
            state.progress = state.progress.after_holding_back()
        if doubt := self._doubt(termination.status, before):
            self.events.append(f"{doubt}, so the radius starts afresh.")
            state.announce(Change.PROBLEM | Change.RESUMED)
            termination, self.longest_step = termination._replace(status=Status.RUNNING), 0.0
        violations = model.point.own_violations(model.point.values.constraints)
        assessment = Assessment.at(model.point, test.residuals.violation, test.kkt, violations)
        return assessment._replace(test=(model, termination))

    def _doubt(self, status: Status, before: Progress) -> str | None:
        """Why the earlier steps do not speak for this `status`."""
        if before.ended and status not in (before.status, Status.CONVERGED, Status.UNBOUNDED):
            return f"The status {before.status!r} no longer holds"
        rested = not self.schedule.slowest and status not in (Status.RUNNING, Status.UNBOUNDED)
        if rested or (self.state.progress.held_back and status in STAGNANT):
            return f"A rate has kept the steps too short to show the status {status.value!r}"
        return None

    def _crawls(self, point: Iterate) -> bool:
        """Whether a rate keeps some weights' steps so short that rounding may reject them."""
        share = min(self.longest_step / max(1.0, point.position_norm), self.schedule.share or 1.0)
        return share * self.schedule.slowest < epsilon(point.position) ** 0.5


class Solver(ABC):
    """It lasts one attempt at a step, and leaves the parts' next values in the state."""

    def __init__(self, iteration: Iteration) -> None:
        self._iteration, self._state, self._problem = iteration, iteration.state, iteration.problem
        self._options, self._parameters = iteration.options, iteration.problem.parameters

    @abstractmethod
    def assess(self, choice: Choice) -> Assessment | Switch:
        """Estimate the derivatives and the multipliers where the weights stand."""

    @abstractmethod
    def advance(self, assessment: Assessment) -> Move:
        """Compute a trial step, and accept or reject it."""

    def retreat(self, error: Exception) -> bool:
        """Take back the last step, which was this solver's, if its end explains the `error`."""
        return False
