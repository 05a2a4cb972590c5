"""One attempt at a step: the first call, then select, assess, review, advance and commit."""

import math
import warnings
from dataclasses import replace
from functools import cached_property, partial

from torch import Tensor

from ..curvature.kronecker import is_network
from ..duals.arrangement import Arrangement
from ..formulation.review import Reformulation, Review
from ..formulation.scaling import is_layered
from ..linalg.rounding import SINGLE
from ..problem import layout
from ..problem.batch import Batch, require_room_for
from ..problem.graph import Graph
from ..problem.history import ConstraintRecord, Endpoint
from ..problem.iterate import Iterate
from ..problem.pooling import LayoutsDifferError
from ..report import Status, StepReport
from ..runtime import shards
from ..runtime.change import Change
from ..solvers.base import Assessment, Choice, Iteration, Move, Solver, Switch
from ..solvers.projected import Projected
from ..solvers.sqp import SQP
from ..solvers.storm import Storm, gradient_samples
from ..solvers.subsampled import Subsampled
from ..steps.termination import Progress
from ..subsampling.adoption import SLOW_TERMS, fewest_points, scout
from ..subsampling.record import AllRows, Subsampling
from .changes import detect_changes
from .commit import commit
from .kink_review import narrowed, review_kinks
from .role_review import reconcile, review_roles
from .selection import Facts, Memory, select
from .set_review import review_sets, to_summarise

SOLVERS: tuple[type[Solver], ...] = Storm, SQP, Projected, Subsampled
UNMEASURED = 2**16  # samples: a first batch of no more is drawn without asking if it fits


class Attempt:
    """It ends in the step's report and loss, or in a better way to pose the problem."""

    def __init__(self, iteration: Iteration, last: StepReport | None) -> None:
        state, problem = iteration.state, iteration.problem
        self._iteration, self._last = iteration, last
        self._state, self._problem, self._options = state, problem, iteration.options
        self._adaptive = self._options.rules == "adaptive"
        self._solvers = {kind.__name__.lower(): kind(iteration) for kind in SOLVERS}
        self._declined: dict[str, str] = {}  # the solvers that cannot take this step, and why
        self._earlier, self._scouted = state.subsampling, False
        rescalable = self._adaptive and not (iteration.bounded or shards.active())
        given = problem.parameters, self._options, state.clock.step, rescalable
        self._review = Review(state.formulation, *given, state.relaxation.is_first_order)
        self._arrange()

    def _arrange(self) -> None:
        """Have every call laid out as the record of the constraints is."""
        state, problem = self._state, self._problem
        known, parameters = state.constraints.slots, problem.parameters
        memory = known, partial(state.estimator.kept, known), state.formulation.roles
        setting = self._options, is_layered(parameters), parameters.position
        state.formulation.apply(problem, Arrangement(*memory, state.relaxation, *setting))

    def run(self) -> tuple[StepReport, Tensor] | Reformulation:
        try:
            outcome = self._review.before_call() or self._solve()
        except Exception as error:
            if not (self._last and self._solvers[self._last.solver].retreat(error)):
                raise
            outcome = self._solve()
        if not isinstance(outcome, Reformulation):
            return commit(self._iteration, *outcome, self._last)
        # The next attempt would have nothing to compare with, and so miss the change.
        if self._iteration.comparison.new_problem and outcome.change & Endpoint.reset_by:
            return outcome._replace(change=outcome.change | Change.PROBLEM)
        return outcome

    def _solve(self) -> tuple[Choice, Assessment, Move] | Reformulation:
        while True:
            if self._iteration.point is None and (revised := self._first_call()):
                return revised
            choice = select(self._options, self._facts(), self._memory())
            if revised := review_kinks(self._iteration, choice, "projected" in self._declined):
                return revised
            if self._iteration.point:
                self._summarise(to_summarise(self._iteration))
            solver, had_ended = self._solvers[choice.solver], self._state.progress.ended
            assessment = solver.assess(choice)
            if isinstance(assessment, Switch):
                self._switch_from(choice.solver, assessment)
                continue
            reviewed = self._reviewed(assessment, had_ended)
            if isinstance(reviewed, Reformulation):
                return reviewed
            return choice, reviewed, solver.advance(reviewed)

    def _summarise(self, names: list[str]) -> None:
        """Keep only the worst row of these blocks. If that is new, the first call is repeated."""
        iteration, slots = self._iteration, self._iteration.start.values.slots
        if names != layout.summaries(slots):
            self._state.constraints = ConstraintRecord(layout.summarised(slots, names))
            iteration.point = None  # so that two graphs are not held at once
            self._arrange()
            iteration.point = Iterate(self._problem, self._batch, lean=self._lean).checked()

    @cached_property
    def _lean(self) -> bool:
        """Whether the step is expected to be a projected one."""
        options, last = self._options, self._last and self._last.solver
        if last or options.solver != "auto":
            return "projected" in (options.solver, last)
        return is_network(self._problem.parameters) and not options.conflict_with("projected")

    @cached_property
    def _batch(self) -> Batch:
        iteration, state = self._iteration, self._state
        first = min(iteration.limits.first or 0, iteration.limits.total or math.inf)
        if not state.clock.step and first > UNMEASURED:
            problem, device = self._problem, self._problem.parameters.position.device
            assert problem.sampler is not None
            require_room_for(problem.sampler, int(first), problem.ranks, device)
        if not self._adaptive:
            return iteration.draw(gradient_samples(iteration))
        if self._problem.sampler is not None:
            state.batch = state.batch.within(iteration.limits)
        return iteration.draw(state.batch.size or 0)

    def _first_call(self) -> Reformulation | None:
        """Call the closure on all its rows, unless the step can do with a sample of them."""
        iteration, state = self._iteration, self._state
        made = list(filter(None, [self._scout()]))  # to be taken out, or it would stay in memory
        if isinstance(state.subsampling, Subsampling):
            return None
        try:
            point = Iterate(self._problem, self._batch, made, self._lean)
        except LayoutsDifferError as error:
            if self._adaptive and (revised := reconcile(iteration, self._batch, error.layouts)):
                return revised
            raise
        state.batch, iteration.before = state.batch.after_measuring(point), state.copy()
        comparison = detect_changes(point, state, iteration.events)
        iteration.point, iteration.comparison = point, comparison
        if state.derivatives != iteration.before.derivatives:  # the change has withdrawn them
            self._problem.differences.checks = state.derivatives
        if iteration.before.progress.ended and comparison.new_problem and not state.clock.noisy:
            self._review.start_again()
        if (revised := self._review.loss_scaled(point, state.scales)) or not self._adaptive:
            return revised
        return review_roles(iteration)

    def _scout(self) -> Graph | None:
        """See if the closure suits subsampling. If it has few points, that call can serve on."""
        state, problem = self._state, self._problem
        points = fewest_points(self._options, problem)
        if problem.ranks.size > 1 and self._last and self._last.solver == "projected":
            points = "the last step was a projected one"  # which spares the ranks an exchange
        if isinstance(points, str):
            state.subsampling, self._declined["subsampled"] = None, points
            return None
        record = state.subsampling
        if isinstance(record, AllRows) and state.clock.new_problem_since(record.since):
            state.subsampling = None
        if state.subsampling is not None or self._scouted:
            return None
        scouted = scout(problem, self._batch.pieces[0], points, self._options)
        if isinstance(scouted, Graph):
            enough = f" on {points} or more points" if points > 1 else ""
            self._declined["subsampled"] = f"the closure does not call per_point{enough}"
            return scouted
        self._scouted = True
        if isinstance(scouted, str):
            state.subsampling, self._declined["subsampled"] = AllRows(state.clock.step), scouted
        else:
            state.subsampling = Subsampling.of(scouted, problem.parameters.position, self._earlier)
            if scouted.slow and not self._earlier:
                warnings.warn(SLOW_TERMS.format(", ".join(scouted.slow)), stacklevel=2)
        return None

    def _facts(self) -> Facts:
        iteration, state, point = self._iteration, self._state, self._iteration.point
        if point is None:
            return Facts(state.clock.step, all_rows=None)
        batch = point.batch
        return Facts(
            step=state.clock.step,
            all_rows=self._declined.get("subsampled", "a sample did not serve this problem before"),
            weights=len(point.position),
            network=is_network(self._problem.parameters),
            least_squares=point.values.residuals is not None,
            half_precision=point.precision > SINGLE,
            noisy=iteration.noisy,
            jitters=state.scatter.jitter > 0,
            whole=batch.whole,
            samples=(batch.size or 0) * batch.partial,
            can_grow=batch.size is not None and batch.size < state.batch.largest(iteration.limits),
            relaxed=point.is_first_order,
            estimated=state.estimator.rows is not None,
            moves=iteration.longest_step > 0,
            simple=review_sets(iteration),
            sharded=shards.active(),
        )

    def _memory(self) -> Memory:
        state, unprojected = self._state, self._declined.get("projected")
        if state.clock.step < state.projection.pause.until:
            unprojected = unprojected or "it has lately failed to reach the constraints"
        stationary = bool(state.progress.stationary_steps) or state.progress.ended
        return Memory(state.model_choice, state.method_choice.stabilized, stationary, unprojected)

    def _switch_from(self, solver: str, switch: Switch) -> None:
        state, self._declined[solver] = self._state, switch.reason
        self._iteration.events.append(f"The {solver} solver stood down, because {switch.reason}.")
        if switch.length is not None:
            state.trust_radius = state.trust_radius.set_to(switch.length)
        if switch.batch_size is not None:
            state.batch = state.batch.set_to(switch.batch_size)
        if switch.penalty is not None:
            state.stabilized = replace(state.stabilized, penalty=switch.penalty)

    def _reviewed(self, assessment: Assessment, had_ended: bool) -> Assessment | Reformulation:
        """Only a termination test says enough to review the units and the smoothing by."""
        if assessment.test is None:
            return assessment
        (model, termination), review = assessment.test, self._review
        ending = termination.status if self._state.progress.ended and not had_ended else None
        factors = review.better_units(model, ending)
        if factors is not None and review.rescalable:
            return review.rescaled(factors)
        if factors is not None and ending is Status.CONVERGED:
            self._iteration.events.append("Not converged: a long move still lowers the loss.")
            self._state.progress = Progress()
            termination = termination._replace(status=Status.RUNNING)
        revised = narrowed(self._iteration, model, termination)
        return revised or assessment._replace(test=(model, termination))
