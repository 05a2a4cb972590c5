"""When rows of single samples become a penalty in the loss, and when they are constraints again."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import NoReturn

from ..duals import recognition
from ..duals.penalty import SamplePenalty
from ..formulation.scaling import is_layered
from ..problem import layout
from ..problem.batch import Batch
from ..problem.history import Comparison, Rows
from ..problem.iterate import Point
from ..problem.pooling import LayoutsDifferError
from ..report import Status
from ..state import State
from ..steps.linearization import FEASIBLE
from ..steps.model_choice import is_network
from .base import Result
from .restart import RestartError
from .streaming import Streaming

_UNNAMED = (
    "{} lacks some rows in most batches, and nothing tells which. TRSQP now holds every batch's "
    "own estimates to the bound, which costs more of the loss. Return a dict with a key for each "
    "row, or put zero in the place of a missing one."
)


class Penalising(Streaming):
    def iterate(self) -> Result:
        loss, report = super().iterate()
        state, own, (point, found) = self.state, self.state.adaptive, self.arrival
        if (tally := point.tally) is None:
            return loss, report
        steer = (found.changed and not own.penalty.steered) or self._stays_put(point)
        own.penalty = own.penalty.after(tally, steer)
        violated = tally.worst > (self.options.tolerance or point.precision**FEASIBLE)
        if violated and report.status not in (Status.RUNNING, Status.UNBOUNDED):
            report = replace(report, status=Status.RUNNING)  # only this ρ is at its end
            state.forget_progress()
        violation, kkt = max(report.violation, tally.worst), math.hypot(report.kkt, tally.worst)
        return loss, replace(report, violation=violation, kkt=kkt)

    def expects_noise(self, point: Point) -> bool:
        """Which row is the largest changes as a batch does."""
        return self.state.adaptive.penalty.one_sided or super().expects_noise(point)

    def _stays_put(self, point: Point) -> bool:
        return not super().expects_noise(point)

    def evaluate(self, batch: Batch) -> Point:
        try:
            return super().evaluate(batch)
        except LayoutsDifferError as error:
            self._reconcile_pieces(batch, error.layouts)
            raise

    def _reconcile_pieces(self, batch: Batch, layouts: list[tuple[layout.Layout, ...]]) -> None:
        """Restart with a layout that all chunks and ranks can share, if there is one."""
        state, own, problem = self.state, self.state.adaptive, self.problem
        if resized := recognition.resized_blocks(layouts):
            local = [recognition.by_sample(problem.graph(p).outputs, resized) for p in batch.pieces]
            seen = [found for pieces in problem.ranks.share(local) for found in pieces]
            if names := [name for name in resized if any(found.get(name) for found in seen)]:
                unknown_sizes = dict.fromkeys(names, 0.0)
                self._restart(own.penalty.setting_apart(unknown_sizes, 0.0), changed=False)
        slots, like = layout.union(layouts), problem.parameters.position
        known = own.filter.holding_open(state.rows.slots, slots, layouts, like)
        if resized or (slots == state.rows.slots and known.kept(slots) == own.filter.kept(slots)):
            return

        def amend(start: State) -> None:
            start.forget_constraints()
            start.rows, start.adaptive.filter = Rows.expecting(slots), known

        raise RestartError(amend)

    def observe(self, point: Point) -> Comparison:
        own, before = self.state.adaptive, self.state.rows
        found = super().observe(point)
        if point.tally is not None and self._can_hold_exactly(point):
            self._restart(SamplePenalty(), changed=False)
        sizes = {} if point.tally is None else own.penalty.unweighted(point.tally)
        if not self._stays_put(point) and (names := self._to_set_apart(point, before, found)):
            sizes |= recognition.sizes(names, point, self.generator)
        unchecked = self.problem.ranks.size > 1 and before.slots != point.values.slots
        if unchecked and (names := recognition.split_over_ranks(point)):
            sizes |= recognition.sizes(names, point, self.generator)
        if sizes:
            loss = max(abs(point.reported_loss), self.state.units.first_loss)
            self._restart(own.penalty.setting_apart(sizes, loss), found.changed)
        return found

    def _can_hold_exactly(self, point: Point) -> bool:
        """The rows must stay the same. An active set is slow on many inequalities of a network."""
        parameters, alone = self.problem.parameters, self.problem.ranks.size == 1
        grown = point.batch.whole and self.state.adaptive.penalty.one_sided
        slow = is_layered(parameters) if grown else is_network(parameters)
        return alone and len(point.batch.pieces) == 1 and self._stays_put(point) and not slow

    def _to_set_apart(self, point: Point, before: Rows, found: Comparison) -> list[str]:
        own, slots = self.state.adaptive, point.values.slots
        own.penalty = own.penalty.after_short(point.short)
        if names := own.penalty.mostly_short():
            warnings.warn(_UNNAMED.format(names[0]), stacklevel=2)
            return names
        resized = [] if before.slots == slots else recognition.resized_blocks([before.slots, slots])
        changed = []
        if found.rows is not None and (
            unseen := layout.spans(slots).keys() - own.penalty.by_sample
        ):
            changed = [n for n in layout.marked(slots, found.rows) if n in unseen]
        if not (resized or changed):
            return []
        kinds = self.problem.ranks.share(recognition.by_sample(point.outputs(), resized + changed))
        own.penalty = own.penalty.knowing(kinds[0])
        # Gauss-Newton steps fit the many points of an equation well, each batch in its turn.
        fitted = own.method_choice.ill_conditioned and point.values.residuals is not None
        shuffled = partial(
            recognition.is_shuffled, point=point, before=before, last_step=self.state.endpoint.step
        )
        return [
            name
            for name, by_sample in kinds[0].items()
            if by_sample and (name in resized or (not fitted and shuffled(name)))
        ]

    def _restart(self, penalty: SamplePenalty, changed: bool) -> NoReturn:
        clock = self.state.clock

        def amend(start: State) -> None:
            start.clock = clock if changed else start.clock
            start.forget_formulation()
            start.adaptive.penalty = penalty

        raise RestartError(amend)
