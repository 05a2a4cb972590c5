"""Levenberg-Marquardt on a quadratic penalty, with a new sample of the rows at each step.

It has no termination test and escapes no saddle point. So it declines a step once its sample
would have to be all the rows, unless it was asked for by name.
"""

import math
import warnings
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..problem.batch import Piece
from ..runtime.change import Change
from ..subsampling.adoption import NEEDS_ALL_POINTS
from ..subsampling.candidates import MOST_CANDIDATES
from ..subsampling.model import Obstacle, draw_rows, estimate, learn, multipliers, with_drawn
from ..subsampling.reader import RowSource
from ..subsampling.record import AllRows, Subsampling
from ..subsampling.step import descend
from ..subsampling.terms import LOSS
from .base import Assessment, Choice, Iteration, Move, Switch


class Subsampled:
    def __init__(self, iteration: Iteration) -> None:
        self._iteration, self._state, self._problem = iteration, iteration.state, iteration.problem
        self._piece: Piece | None = None

    def retreat(self, error: Exception | None) -> bool:
        """The steps since the last sweep may have left the domain of a row that none drew."""
        record = self._state.subsampling
        if not isinstance(record, Subsampling) or record.anchor is None:
            return False
        if error is not None and not self._problem.is_outside(error):
            return False
        self._iteration.events.append(
            "A row has left its domain, so the last steps are taken back."
        )
        self._problem.parameters.stand_at(record.anchor)
        self._state.subsampling = record.retreated()
        return True

    def assess(self, choice: Choice) -> Assessment | Switch:
        iteration, state, parameters = self._iteration, self._state, self._problem.parameters
        record, end, left = state.subsampling, state.endpoint.position, state.constraints.values
        assert isinstance(record, Subsampling)
        if end is None or not torch.equal(end, parameters.position):
            state.subsampling, left = (record := record.at_other_weights()), None
        if self._piece is None:
            wanted = record.candidates.to_choose_among(record.size_rule.rows)
            size = state.batch.to_choose_among(iteration.limits, wanted, MOST_CANDIDATES)
            self._piece = self._problem.batch(size, None).pieces[0]
        source = partial(RowSource, self._problem, self._piece)
        drawn = draw_rows(
            source,
            record.candidates,
            record.size_rule.rows,
            record.penalty.firm,
            state.clock.step,
            iteration.generator,
        )
        model = (
            drawn
            if isinstance(drawn, Obstacle)
            else estimate(drawn, record, parameters, state.constraints.violations)
        )
        if model is Obstacle.NO_MODEL and self.retreat(None):
            return self.assess(choice)
        if isinstance(model, Obstacle):
            return self._decline(model)
        anchor = record.anchor if model.drawn.refreshed is None else parameters.position
        record = replace(
            record, candidates=model.drawn.candidates, penalty=model.penalty, anchor=anchor
        )
        self._model, self._record = model, record
        violation, violation_norm = model.violation_sizes
        kkt = math.hypot(model.gradient, violation_norm)
        # Only a sweep shows that all the rows are finite here.
        if model.drawn.refreshed is not None and (reason := self._needs_all_rows(kkt, left)):
            return self._hand_over(reason)
        reading, heights = model.drawn.reading, model.drawn.draw.heights
        samples = sum(
            n for term, n in zip(record.candidates.terms, heights, strict=True) if term.role == LOSS
        )
        loss = model.violations.new_full((), model.loss, dtype=reading.dtype)
        return Assessment(
            loss, model.loss, reading.slots, model.violations, violation, kkt, samples, sum(heights)
        )

    def _decline(self, obstacle: Obstacle) -> Switch:
        """Other terms are worth a new look. Any fault of the closure shows on all the rows."""
        if obstacle is Obstacle.NOT_POINTWISE:
            warnings.warn(NEEDS_ALL_POINTS, stacklevel=2)
        afresh = obstacle is Obstacle.OTHER_TERMS
        self._state.subsampling, self._piece = (
            None if afresh else AllRows(self._state.clock.step),
            None,
        )
        return Switch(obstacle.value)

    def _needs_all_rows(self, kkt: float, left: Tensor | None) -> str | None:
        record, model, options = self._record, self._model, self._iteration.options
        if record.from_the_batch(model.violations, left):
            return "some constraints change with the batch"
        if options.solver != "auto":
            return None
        if kkt <= (options.tolerance or 0):
            return "the tolerance may be met"
        return record.needs_all_rows(
            sum(model.squares), sum(model.traces), model.length, len(model.sample.scaling)
        )

    def _hand_over(self, reason: str) -> Switch:
        record, terms, momentum = (
            self._record,
            self._record.candidates.terms,
            self._record.memory.momentum,
        )
        self._state.subsampling = AllRows(self._state.clock.step)
        points = max(term.points for term in terms if term.role == LOSS)
        constraints = sum(term.rows for term in terms if term.role != LOSS)
        soft = constraints and not record.penalty.firm
        return Switch(
            reason,
            length=None if momentum is None else momentum.norm().item(),
            batch_size=None if self._problem.sampler is None else points,
            penalty=2 * self._model.traces[1] / constraints
            if soft
            else None,  # of ρ/2 ‖c‖², on unit rows
        )

    def advance(self, assessment: Assessment) -> Move:
        iteration, state, record, model = self._iteration, self._state, self._record, self._model
        outcome, unmet, values = None, model.violations, None
        if iteration.longest_step > 0:
            memory = record.memory.started(iteration.options.radius, model.length, state.share)
            dimensions = record.size_rule.most_dimensions(len(model.sample.values))
            outcome, memory = descend(
                model.sample, memory, model.length, iteration.longest_step, dimensions
            )
            record = learn(record, model, outcome.proposal, memory)
        if outcome and record.penalty.firm:  # they are met, so λ is what the model left of them
            unmet, reached = (
                with_drawn(model.drawn, model.violations, rows.split(model.drawn.draw.heights))
                for rows in (outcome.proposal.linear, outcome.trial.values)
            )
            values = reached if outcome.accepted else model.violations
        state.announce(
            Change.BATCH if state.constraints.slots == assessment.slots else Change.LAYOUT
        )
        state.scales, state.subsampling = (
            state.scales.including(model.loss, model.length, 0.0),
            record,
        )
        return Move(
            step=outcome.trial.step if outcome and outcome.accepted else None,
            loss=None,  # a sample gives none that the next step could compare
            constraints=values,
            multipliers=multipliers(record.candidates.terms, model.weights, unmet),
            accepted=outcome is not None and outcome.accepted,
            kind="stabilized" if outcome else "none",
            radius=outcome.radius if outcome else 0.0,
            corrected=outcome is not None and outcome.trial.corrected,
            method="stabilized",
        )
