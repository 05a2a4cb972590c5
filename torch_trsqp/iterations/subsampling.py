"""When steps are subsampled, and the passage to and from steps on all rows.

Only a step on all rows can judge convergence, escape a saddle or give a final status. So a run
goes over to those once the sample would have to be all the rows.
"""

import math
import warnings
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from ..problem.history import Endpoint, Rows
from ..report import Status, StepReport
from ..subsampling import adoption, drawing
from ..subsampling.candidates import POOL_POINTS
from ..subsampling.drawing import NoModelError, UnsuitableError
from ..subsampling.model import Estimate, advance, estimate
from ..subsampling.reader import OtherTermsError, Reader
from ..subsampling.record import AllRows, Subsampling
from ..subsampling.step import Outcome
from ..subsampling.terms import LOSS
from .base import Result
from .narrowing import Narrowing


class Subsampled(Narrowing):
    """The adaptive rules, on a sample of the rows wherever that suits the closure."""

    def iterate(self) -> Result:
        own, problem, clock = self.state.adaptive, self.problem, self.state.clock
        earlier = own.subsampling
        if isinstance(earlier, Subsampling):
            with suppress(OtherTermsError):
                return self._on_a_sample(earlier) or super().iterate()
        elif earlier and not earlier.outdated(clock):
            return super().iterate()

        own.subsampling = None
        if many := adoption.many_points(self.options, problem):
            problem.scout = partial(adoption.scout, problem, many, self.options.method == "auto")
        try:
            return super().iterate()
        except adoption.ManyPointsError as error:
            findings = error.findings
        own.subsampling = AllRows.from_now(clock)
        if findings is not None:
            record = Subsampling.of(findings, problem.parameters.position, earlier)
            with suppress(OtherTermsError):
                if result := self._on_a_sample(record):
                    adoption.warn_of_slow(findings.slow if earlier is None else [])
                    return result
        return super().iterate()

    def _on_a_sample(self, record: Subsampling) -> Result | None:
        """None if this step must be on all rows, which also explains any fault of the closure."""
        state, options, left = self.state, self.options, self.state.rows.values
        state.adaptive.subsampling, end = AllRows.from_now(state.clock), state.endpoint.position
        if end is None or not torch.equal(end, self.problem.parameters.position):
            record, left = record.at_other_weights(), None
        try:
            record, found = self._estimate(record)
        except UnsuitableError:
            warnings.warn(adoption.NEEDS_ALL_POINTS, stacklevel=2)
            return None
        except NoModelError:
            return None
        known, (violation, violation_norm) = found.violations, found.violation_sizes
        kkt = math.hypot(found.gradient, violation_norm)
        sizes = sum(found.squares), sum(found.traces), found.length, found.sample.jacobian.width
        due = kkt <= (options.tolerance or 0) or record.needs_all_rows(*sizes)
        # Only a sweep shows that all the rows are finite here.
        if found.drawn.swept is not None and (due or record.from_the_batch(known, left)):
            self._hand_over(record, found)
            return None

        outcome = None
        if self.longest_step > 0:
            radius = state.radius.for_sample(options.radius, found.length)
            record, state.radius, outcome = advance(record, found, radius, self.longest_step)
        self._conclude_sample(record, found, known, outcome)
        terms, heights = record.pool.terms, found.drawn.draw.heights
        return known.new_full((), found.loss, dtype=found.drawn.reading.dtype), StepReport(
            step=state.clock.step,
            loss=found.loss,
            violation=violation,
            kkt=kkt,
            curvature=None,
            radius=outcome.radius if outcome else 0.0,
            batch_size=sum(n for term, n in zip(terms, heights, strict=True) if term.role == LOSS),
            kind="stabilized" if outcome else "none",
            accepted=outcome is not None and outcome.accepted,
            corrected=outcome is not None and outcome.trial.corrected,
            status=Status.RUNNING,
            method="stabilized",
            hessian="gauss-newton",
            rows=sum(heights),
        )

    def _estimate(self, record: Subsampling) -> tuple[Subsampling, Estimate]:
        problem, parameters, step = self.problem, self.problem.parameters, self.state.clock.step
        wanted = record.pool.to_choose_among(record.pace.rows)
        size = self.state.batch.to_choose_among(self.limits, wanted, POOL_POINTS)
        reader_of = partial(Reader, problem, problem.batch(size, None).pieces[0])
        earlier = self.state.rows.violations
        try:
            return estimate(record, reader_of, parameters, earlier, step, self.generator)
        except Exception as error:
            if record.anchor is None or not (
                isinstance(error, NoModelError) or problem.is_outside(error)
            ):
                raise
        # The steps since the last sweep left the domain of a row that they did not draw.
        parameters.stand_at(record.anchor)
        return estimate(record.retreated(), reader_of, parameters, earlier, step, self.generator)

    def _conclude_sample(
        self, record: Subsampling, found: Estimate, known: Tensor, outcome: Outcome | None
    ) -> None:
        """Move the weights, and leave the next step what it needs, whichever kind that is."""
        state, parameters, drawn = self.state, self.problem.parameters, found.drawn
        if state.rows.slots != drawn.reading.slots:
            state.forget_constraints()
        state.forget_progress()
        self.cache.clear()
        pulling, values = known, None
        if outcome and record.penalty.firm:  # they are met, so their force is what the model left
            pulling, reached = (
                drawing.with_drawn(drawn, known, rows.split(drawn.draw.heights))
                for rows in (outcome.proposal.linear, outcome.trial.values)
            )
            values = reached if outcome.accepted else known
        if outcome and outcome.accepted:
            parameters.commit(outcome.trial.step)
        multipliers = drawing.multipliers(record.pool.terms, found.weights, pulling)
        state.rows = Rows.after_sample(drawn.reading.slots, known, values, multipliers)
        state.clock, state.endpoint = state.clock.ticked(), Endpoint.after_sample(parameters.read())
        state.units = state.units.including(found.loss, found.length, 0.0)
        state.adaptive.subsampling = record

    def _hand_over(self, record: Subsampling, found: Estimate) -> None:
        """Let the steps on all rows go on with the last one's length and penalty."""
        state, own, terms = self.state, self.state.adaptive, record.pool.terms
        if record.damping.momentum is not None:
            state.radius = state.radius.set_to(record.damping.momentum.norm().item())
        if self.problem.sampler is not None:
            state.batch = state.batch.set_to(max(t.points for t in terms if t.role == LOSS))
        rows = sum(term.rows for term in terms if term.role != LOSS)
        if rows and not record.penalty.firm:  # there it is ρ/2 ‖c‖² of unit rows
            own.stabilized = own.stabilized.starting_at(2 * found.traces[1] / rows)
