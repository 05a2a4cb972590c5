"""Levenberg-Marquardt on a quadratic penalty, with a new sample of the rows at each step.

It has no termination test and escapes no saddle point. So it declines a step once its sample
would have to be all the rows, unless it was asked for by name.
"""

import warnings
from dataclasses import replace

from torch import Tensor

from ..problem.batch import Piece
from ..runtime.change import Change
from ..subsampling.adoption import NEEDS_ALL_POINTS
from ..subsampling.candidates import MOST_CANDIDATES
from ..subsampling.model import Drawn, Obstacle, draw_rows, estimate, learn
from ..subsampling.record import AllRows, Subsampling
from ..subsampling.reservoir import Reservoir, is_table
from ..subsampling.step import descend
from ..subsampling.terms import LOSS
from .base import Assessment, Choice, Move, Solver, Switch


class Subsampled(Solver):
    _piece: Piece | None = None

    def retreat(self, error: Exception | None) -> bool:
        """The steps since the last refresh may have left the domain of a row that none drew."""
        record = self._state.subsampling
        if not isinstance(record, Subsampling) or record.anchor is None:
            return False
        if error is not None and not self._problem.is_outside(error):
            return False
        self._iteration.events.append("A row left its domain, so the last steps are taken back.")
        self._parameters.stand_at(record.anchor)
        self._state.subsampling = record.retreated()
        return True

    def assess(self, choice: Choice) -> Assessment | Switch:
        iteration, state, position = self._iteration, self._state, self._parameters.position
        record, left = state.subsampling, state.constraints.values
        assert isinstance(record, Subsampling)
        if not state.endpoint.is_at(position):
            record, left = record.moved(), None
            state.subsampling = record
        if self._piece is None:
            self._piece, record = self._points(record)
            state.subsampling = record
        drawn = draw_rows(self._problem, self._piece, record, state.clock.step, iteration.generator)
        given = record, self._parameters, state.constraints.violations
        model = estimate(drawn, *given) if isinstance(drawn, Drawn) else drawn
        if model is Obstacle.NO_MODEL and self.retreat(None):
            return self.assess(choice)
        if isinstance(model, Obstacle):
            return self._decline(model)
        (candidates, draw, _, reading, refreshed), violations = model.drawn, model.violations
        anchor = record.anchor if refreshed is None else position
        self._record = replace(record, candidates=candidates, penalty=model.penalty, anchor=anchor)
        self._model = model
        # Only a refresh shows that all the rows are finite here.
        if refreshed is not None and (reason := self._needs_all_rows(left)):
            return self._hand_over(reason)
        samples = sum(draw.heights[: [term.role for term in candidates.terms].count(LOSS)])
        loss = violations.new_full((), model.loss, dtype=reading.dtype)
        sizes = model.violation, model.kkt, samples, sum(draw.heights)
        return Assessment(loss, model.loss, reading.slots, violations, *sizes, None, model.norms)

    def _points(self, record: Subsampling) -> tuple[Piece, Subsampling]:
        """The closure's own, a sampler's new ones, or if those can be kept, the reservoir's."""
        iteration, problem, batch = self._iteration, self._problem, self._state.batch
        candidates, reservoir, limits = record.candidates, record.reservoir, iteration.limits

        def drawn(size: int) -> Piece:
            return problem.batch(size, None).pieces[0]

        wanted = candidates.to_choose_among(record.size_rule.rows)
        new = drawn(batch.to_choose_among(limits, wanted, MOST_CANDIDATES))
        most = batch.to_choose_among(limits, MOST_CANDIDATES, MOST_CANDIDATES)
        alone = problem.ranks.size == 1  # a checkpoint could hold only one rank's points
        if not (alone and most == MOST_CANDIDATES != limits.total and is_table(new)):
            return new, replace(record, reservoir=None)
        if reservoir is None or not reservoir.is_like(new):
            if reservoir is not None:
                iteration.events.append("The sampler has changed, so its old points are dropped.")
            reservoir = Reservoir.of(drawn(MOST_CANDIDATES))
        elif self._state.clock.step >= candidates.due:
            candidates, places = candidates.renewing_reservoir(iteration.generator)
            reservoir = reservoir.renewed(places, drawn(len(places)))
        piece = new if reservoir is None else reservoir.as_piece(new)
        return piece, replace(record, candidates=candidates, reservoir=reservoir)

    def _decline(self, obstacle: Obstacle) -> Switch:
        """Other terms are worth a new look. Any fault of the closure shows on all the rows."""
        if obstacle is Obstacle.NOT_POINTWISE:
            warnings.warn(NEEDS_ALL_POINTS, stacklevel=2)
        afresh = obstacle is Obstacle.OTHER_TERMS
        self._state.subsampling = None if afresh else AllRows(self._state.clock.step)
        self._piece = None
        return Switch(obstacle.value)

    def _needs_all_rows(self, left: Tensor | None) -> str | None:
        """`left` has the independent constraints' values, as the last step left them."""
        record, model = self._record, self._model
        now, close = model.violations, record.precision**0.5
        left = left if record.has_new_points else None  # only new points can have changed them
        if left is not None and left.shape == now.shape and not now.allclose(left, close, close):
            return "some constraints change with the batch"  # meeting them would chase their noise
        if self._options.solver != "auto":
            return None
        if model.kkt <= (self._options.tolerance or 0):
            return "the tolerance may be met"
        merit, trace = sum(model.squares), sum(model.traces)
        return record.needs_all_rows(merit, trace, model.length, len(self._parameters.position))

    def _hand_over(self, reason: str) -> Switch:
        terms, momentum = self._record.candidates.terms, self._record.memory.momentum
        self._state.subsampling = AllRows(self._state.clock.step)
        length = None if momentum is None else momentum.norm().item()
        points = max(term.points for term in terms if term.role == LOSS)
        soft = 0 if self._record.penalty.firm else sum(t.rows for t in terms if t.role != LOSS)
        penalty = 2 * self._model.traces[1] / soft if soft else None  # of ρ/2 ‖c‖², on unit rows
        return Switch(reason, length, None if self._problem.sampler is None else points, penalty)

    def advance(self, assessment: Assessment) -> Move:
        state, record, model = self._state, self._record, self._model
        move, unmet = Move(None, None, None, model.violations), model.violations
        if (longest := self._iteration.longest_step) > 0:
            record = record.pulled_back(self._parameters.position)
            memory = record.memory.started(self._options.radius, model.length, state.share)
            dimensions = record.size_rule.most_dimensions(len(model.sample.values))
            bounds = longest, dimensions, self._iteration.schedule.remaining or 1.0
            trial, memory = descend(model.sample, memory, model.length, *bounds)
            record = replace(learn(record, model, trial.proposal), memory=memory)
            # A sample gives no loss that the next step could compare.
            how = trial.proposal.radius, "stabilized", trial.accepted, trial.corrected
            move = Move(trial.step if trial.accepted else None, None, None, unmet, *how)
            if record.penalty.firm:  # they are met, so λ is what the model left of them
                unmet, reached = map(model.violations_with, (trial.proposal.linear, trial.values))
                move = move._replace(constraints=reached if trial.accepted else model.violations)
        same_layout = state.constraints.slots == assessment.slots
        state.announce(Change.BATCH if same_layout else Change.LAYOUT)
        state.scales = state.scales.including(model.loss, model.length, 0.0)
        state.subsampling = record
        multipliers, soft = model.multipliers(unmet), record.penalty.tilt < 1
        return move._replace(multipliers=multipliers, method="stabilized", soft=soft)
