"""What the driver and a solver know of each other, and what the solvers on all rows share."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..acceptance.batch_size import Limits
from ..acceptance.probe import StepLimit
from ..curvature.base import MODELS, Curvature, Site
from ..groups import UNBOUNDED, Schedule
from ..options import Options
from ..problem.batch import Batch, population
from ..problem.iterate import Iterate
from ..problem.layout import Slots
from ..problem.problem import Problem
from ..report import Status
from ..state import State
from ..steps.correction import Trial
from ..steps.model import Constraints, QuadraticModel
from ..steps.optimality import Stationarity
from ..steps.termination import Stagnation, Termination, termination_test

ILL_CONDITIONED = "the constraints' Jacobian is ill-conditioned"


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


class Assessment(NamedTuple):
    """The weights at the start of a step. `test` is the termination test, if the solver has one."""

    loss: Tensor
    reported_loss: float
    slots: Slots
    violations: Tensor
    violation: float
    kkt: float
    batch_size: int | None
    rows: int | None
    test: tuple[QuadraticModel, Termination] | None = None

    @classmethod
    def at(cls, point: Iterate, violation: float, kkt: float) -> "Assessment":
        slots, violations = point.values.slots, point.violations(point.values.constraints)
        sizes = violation, kkt, point.sample_count, point.rows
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
        self.longest_step = schedule.longest / unit
        self.schedule = schedule._replace(longest=self.longest_step)
        state.reschedule(schedule.share)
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
        return self.problem.batch(math.ceil(size), self.state.batch.chunk_size(self.limits))

    def reach(self) -> StepLimit:
        batch = self.state.batch
        growing = batch.size is not None and batch.size < batch.largest(self.limits)
        return StepLimit.of(self.schedule, self.state.average.steps, growing)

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
        state.jacobian = memory.rescaled(linear.estimate.norms, frozen=stabilized)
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
        """With the termination test."""
        state, options, ill = self.state, self.options, self.state.method_choice.ill_conditioned
        test = Stationarity(model, state.scales, options.tolerance, ill)
        state.scales, settled = test.scales, self.comparison.same and not self.noisy
        state.progress, termination = termination_test(
            test, state.progress, settled, stagnation, options.order, self.generator
        )
        assessment = Assessment.at(model.point, test.residuals.violation, test.residuals.kkt)
        return assessment._replace(test=(model, termination))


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
