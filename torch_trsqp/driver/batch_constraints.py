"""Finding the constraints that come from the batch, and those with a row for each sample.

The first get a Kalman estimator. The second become a quadratic penalty in the loss.
"""

import math
import warnings
from dataclasses import replace
from functools import partial

from ..curvature.kronecker import is_network
from ..duals import recognition
from ..duals.penalty import SamplePenalty
from ..formulation.review import Reformulation
from ..formulation.scaling import is_layered
from ..problem import layout
from ..problem.batch import Batch
from ..problem.history import ConstraintRecord
from ..problem.iterate import Iterate
from ..problem.layout import Slots
from ..report import Status, StepReport
from ..runtime.change import Change
from ..solvers.base import Iteration
from ..state import State
from ..steps.linearization import FEASIBLE

_UNNAMED = (
    "{} lacks some rows in most batches, and nothing tells which. TRSQP now holds every batch's "
    "own estimates to the bound, which costs more of the loss. Return a dict with a key for each "
    "row, or put zero in the place of a missing one."
)


class BatchConstraints:
    def __init__(self, iteration: Iteration) -> None:
        self._iteration, self._state, self._problem = iteration, iteration.state, iteration.problem

    @property
    def _penalty(self) -> SamplePenalty:
        return self._state.formulation.penalty

    @_penalty.setter
    def _penalty(self, penalty: SamplePenalty) -> None:
        self._state.formulation = replace(self._state.formulation, penalty=penalty)

    def reconcile(self, batch: Batch, layouts: list[Slots]) -> Reformulation | None:
        """A layout that all chunks and ranks can share, if there is one."""
        state, problem = self._state, self._problem
        if resized := recognition.resized_blocks(layouts):
            local = [recognition.by_sample(problem.graph(p).outputs, resized) for p in batch.pieces]
            seen = [kinds for pieces in problem.ranks.share(local) for kinds in pieces]
            names = [name for name in resized if any(kinds.get(name) for kinds in seen)]
            return self._penalised(dict.fromkeys(names, 0.0), 0.0) if names else None
        slots, old, estimator = layout.union(layouts), state.constraints.slots, state.estimator
        known = estimator.holding_open(old, slots, layouts, problem.parameters.position)
        if slots == old and known.kept(slots) == estimator.kept(slots):
            return None
        reason = "Some chunks or ranks lack some constraints, which count as absent there."
        learnt = {"constraints": ConstraintRecord(slots), "estimator": known}
        return Reformulation(state.formulation, Change.LAYOUT, reason, learnt)

    def review(self, point: Iterate, before: State) -> Reformulation | None:
        """`before` is the state as it was until it learnt what `point` shows to have changed."""
        iteration, slots = self._iteration, point.values.slots
        self._mark_noisy(point, before)
        if point.tally is not None and self._can_hold_exactly(point):
            reason = "The batch no longer changes, so its samples' rows are constraints again."
            formulation = replace(self._state.formulation, penalty=SamplePenalty())
            return Reformulation(formulation, Change.FORMULATION, reason)
        sizes = {} if point.tally is None else self._penalty.unweighted(point.tally)
        if iteration.batch_changes and (names := self._to_penalise(point, before.constraints)):
            sizes |= recognition.sizes(names, point, iteration.generator)
        unchecked = self._problem.ranks.size > 1 and before.constraints.slots != slots
        if unchecked and (names := recognition.split_over_ranks(point)):
            sizes |= recognition.sizes(names, point, iteration.generator)
        loss = max(abs(point.reported_loss), self._state.scales.first_loss)
        return self._penalised(sizes, loss) if sizes else None

    def conclude(self, report: StepReport) -> StepReport:
        """Steer the penalty parameters, and count the penalised constraints in the report."""
        iteration, point = self._iteration, self._iteration.point
        if point is None or (tally := point.tally) is None:
            return report
        changed = iteration.comparison.changed and not self._penalty.steered
        self._penalty = self._penalty.after_step(tally, changed or not iteration.batch_changes)
        violated = tally.worst > (iteration.options.tolerance or point.precision**FEASIBLE)
        if violated and report.status not in (Status.RUNNING, Status.UNBOUNDED):
            report = replace(report, status=Status.RUNNING)  # only this ρ is at its end
            self._state.announce(Change.BATCH)
        violation, kkt = max(report.violation, tally.worst), math.hypot(report.kkt, tally.worst)
        return replace(report, violation=violation, kkt=kkt)

    def _mark_noisy(self, point: Iterate, before: State) -> None:
        state, comparison, like = self._state, self._iteration.comparison, point.position
        known, old, slots = before.estimator, before.constraints.slots, point.values.slots
        presumed = comparison.changed
        if not state.clock.step and is_network(self._problem.parameters) and not point.batch.whole:
            # A network's first step presumes noise, in constraints on the loss's activations too.
            presumed = point.values.residuals is None and point.shares_with_the_loss()
            state.clock = state.clock.after_change() if presumed else state.clock
        known, changed = known if old == slots else known.rearranged(old, slots), comparison.rows
        if self._penalty.one_sided:
            changed = layout.stand_ins(slots, like) | (False if changed is None else changed)
        state.estimator = known.noticing(changed, self._iteration.noisy)
        if presumed and old != slots and state.clock.noisy:
            state.estimator = state.estimator.presuming(layout.added(old, slots, like))
        old_guess, rows, new = before.estimator, state.estimator.rows, state.estimator.new
        if (old_guess.rows is None) != (rows is None) or old_guess.new is not None:
            names = "none" if rows is None else ", ".join(layout.marked(slots, rows))
            verb = "Found" if new is None else "Presumed"
            event = f"{verb} to come from the batch, and so to hold on average: {names}."
            self._iteration.events.append(event)

    def _can_hold_exactly(self, point: Iterate) -> bool:
        """The rows must stay the same. An active set is slow on many inequalities of a network."""
        parameters, alone = self._problem.parameters, self._problem.ranks.size == 1
        grown = point.batch.whole and self._penalty.one_sided
        slow = is_layered(parameters) if grown else is_network(parameters)
        fixed = len(point.batch.pieces) == 1 and not self._iteration.batch_changes
        return alone and fixed and not slow

    def _to_penalise(self, point: Iterate, before: ConstraintRecord) -> list[str]:
        state, slots, marks = self._state, point.values.slots, self._iteration.comparison.rows
        self._penalty = self._penalty.after_short(point.short)
        if names := self._penalty.mostly_short():
            warnings.warn(_UNNAMED.format(names[0]), stacklevel=2)
            return names
        resized = [] if before.slots == slots else recognition.resized_blocks([before.slots, slots])
        changed = []
        if marks is not None and (unseen := layout.spans(slots).keys() - self._penalty.by_sample):
            changed = [name for name in layout.marked(slots, marks) if name in unseen]
        if not (resized or changed):
            return []
        kinds = self._problem.ranks.share(recognition.by_sample(point.outputs(), resized + changed))
        self._penalty = self._penalty.knowing(kinds[0])
        # Gauss-Newton steps fit the many points of an equation well, each batch in its turn.
        fitted = state.method_choice.ill_conditioned and point.values.residuals is not None
        shuffled = partial(recognition.is_shuffled, point, before, state.endpoint.step)
        names = [name for name, by_sample in kinds[0].items() if by_sample]
        return [name for name in names if name in resized or (not fitted and shuffled(name))]

    def _penalised(self, sizes: dict[str, float], loss: float) -> Reformulation:
        state = self._state
        reason = f"A row for each sample, and so now a penalty: {', '.join(sizes)}."
        formulation = replace(state.formulation, penalty=self._penalty.setting_apart(sizes, loss))
        learnt = {"clock": state.clock} if self._iteration.comparison.changed else {}
        return Reformulation(formulation, Change.FORMULATION, reason, learnt)
