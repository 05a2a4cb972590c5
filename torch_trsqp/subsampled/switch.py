"""When steps are subsampled, and the passage to and from steps on all rows.

Only a step on all rows can judge convergence, escape a saddle or give a final status. So a run
goes over to those once the sample would have to be all the rows.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..batches.batch import Piece, population
from ..linalg.host import largest, to_host
from ..report import Status, StepReport
from ..state import Context, State
from . import adoption, violations
from .drawing import NoModelError, UnsuitableError, draw_rows
from .iteration import Estimate, advance, estimate
from .pace import MOST_ROWS, Pace
from .penalty import Penalty
from .pool import POOL_POINTS, Pool
from .reader import OtherTermsError, Reader
from .record import Subsampling
from .step import Damping, Outcome
from .terms import LOSS

ENDLESS_ROWS = 8 * MOST_ROWS  # what counts as all the rows, where the points keep changing

Result = tuple[Tensor, StepReport]


def iterate(context: Context, on_all_rows: Callable[[Context], Result]) -> Result:
    """A subsampled step if that suits the closure, and otherwise `on_all_rows`."""
    state, problem = context.state, context.problem
    earlier, state.subsampling = state.subsampling, None
    if isinstance(earlier, Subsampling):
        with suppress(OtherTermsError):
            return _subsampled(context, earlier) or on_all_rows(context)
    elif earlier is not None and not _new_problem_since(earlier, state):
        state.subsampling = earlier
        return on_all_rows(context)

    if many := adoption.many_points(context.options, problem):
        problem.scout = partial(adoption.scout, problem, many, context.options.method == "auto")
    try:
        return on_all_rows(context)
    except adoption.ManyPointsError as error:
        findings = error.findings
    state.subsampling = state.step
    if findings is not None:
        record = Subsampling(
            Pool.empty(findings.terms, problem.parameters.position),
            Penalty((0.0,) * len(findings.terms), findings.firm),
            Pace(),
            Damping(radius=context.options.radius),
            findings.precision,
        )
        if isinstance(earlier, Subsampling):
            record = replace(record, pace=earlier.pace, damping=earlier.damping)
        with suppress(OtherTermsError):
            if result := _subsampled(context, record):
                adoption.warn_of_slow(findings.slow if earlier is None else [])
                return result
    return on_all_rows(context)


def _new_problem_since(step: int, state: State) -> bool:
    """Whether the problem has changed and then stayed put, as a stream of batches does not."""
    return step < state.last_change < state.step - 1 and state.step >= state.noisy_until


def _piece(context: Context, record: Subsampling) -> Piece:
    """A sampler gives all its points if a sweep can take them, or else enough to choose among."""
    options, total = context.options, population(context.problem.sampler)
    limits = options.max_batch_size, options.chunk_size, context.state.chunk_size
    most = min(filter(None, (*limits, POOL_POINTS)))
    if total and total <= most:
        return context.problem.batch(total, None).pieces[0]
    wanted = max(part.to_choose_among(record.pace.rows) for part in record.pool.candidates)
    # Powers of two, because a change in the number of points costs a call of the closure.
    return context.problem.batch(min(2 ** math.ceil(math.log2(wanted)), most), None).pieces[0]


def _estimate(context: Context, record: Subsampling) -> tuple[Subsampling, Estimate]:
    problem, parameters = context.problem, context.problem.parameters
    reader_of = partial(Reader, problem, _piece(context, record))

    def attempt(record: Subsampling) -> tuple[Subsampling, Estimate]:
        rows, firm, step = record.pace.rows, record.penalty.firm, context.state.step
        drawn = draw_rows(reader_of, record.pool, rows, firm, step, context.generator)
        found = estimate(drawn, record.penalty, record.precision, parameters.position)
        anchor = record.anchor if drawn.swept is None else parameters.position
        return replace(record, pool=drawn.pool, penalty=found.penalty, anchor=anchor), found

    try:
        return attempt(record)
    except NoModelError:
        if record.anchor is None:
            raise
    # The steps since the last sweep left the domain of a row that they did not draw.
    parameters.stand_at(record.anchor)
    return attempt(replace(record, pool=record.pool.expired(), damping=record.damping.retreated()))


def _subsampled(context: Context, record: Subsampling) -> Result | None:
    """None if this step must be on all rows, which also explains any fault of the closure."""
    state, parameters = context.state, context.problem.parameters
    state.subsampling = state.step
    if state.position is None or not torch.equal(state.position, parameters.position):
        record = replace(record, damping=record.damping.at_rest(), anchor=None)
        state.constraints = None
    try:
        record, found = _estimate(context, record)
    except UnsuitableError:
        warnings.warn(adoption.NEEDS_ALL_POINTS, stacklevel=2)
        return None
    except NoModelError:
        return None
    known = violations.latest(found.drawn, state.violations)
    violation, violation_norm = to_host(largest(known), known.norm())
    kkt = math.hypot(found.gradient, violation_norm)
    due = kkt <= (context.options.tolerance or 0) or _needs_all_rows(record, found)
    # Only a sweep shows that all the rows are finite here.
    if found.drawn.swept is not None and (due or _from_the_batch(record, known, state.constraints)):
        _hand_over(context, record, found)
        return None

    outcome = None
    if context.longest_step > 0:
        record, outcome = advance(record, found, context.longest_step)
    _conclude(context, record, found, known, outcome)
    terms, heights = record.pool.terms, found.drawn.draw.heights
    return known.new_full((), found.loss, dtype=found.drawn.reading.dtype), StepReport(
        step=state.step,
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


def _conclude(
    context: Context, record: Subsampling, found: Estimate, known: Tensor, outcome: Outcome | None
) -> None:
    """Move the weights, and leave the next step what it needs, whichever kind that is."""
    state, parameters, drawn = context.state, context.problem.parameters, found.drawn
    if state.slots != drawn.reading.slots:
        state.forget("constraints")
    state.forget("progress")
    context.cache.clear()
    pulling, state.constraints = known, None
    if outcome and record.penalty.firm:  # they are met, so their force is what the model left
        pulling, reached = (
            violations.with_drawn(drawn, known, values.split(drawn.draw.heights))
            for values in (outcome.proposal.linear, outcome.trial.values)
        )
        state.constraints = reached if outcome.accepted else known
    if outcome and outcome.accepted:
        parameters.commit(parameters.position + outcome.trial.step)
    state.step, state.slots, state.subsampling = state.step + 1, drawn.reading.slots, record
    state.violations = known
    state.multipliers = violations.multipliers(record.pool.terms, found.weights, pulling)
    state.start = state.start or (abs(found.loss), max(1.0, found.length))
    state.position, state.last_step, state.loss = parameters.read(), None, None


def _needs_all_rows(record: Subsampling, found: Estimate) -> bool:
    total = max(sum(term.rows for term in record.pool.terms), ENDLESS_ROWS * record.pool.moving)
    collapsed = (record.damping.shift or 0) * record.precision**0.5 > sum(found.traces)
    return record.pace.wants_all(total) or found.at_rounding(record.precision) or collapsed


def _from_the_batch(record: Subsampling, known: Tensor, left: Tensor | None) -> bool:
    """Whether firm constraints came with the new points. Meeting those would chase their noise."""
    if left is None or left.shape != known.shape or not record.pool.moving:
        return False
    return not torch.allclose(known, left, record.precision**0.5, record.precision**0.5)


def _hand_over(context: Context, record: Subsampling, found: Estimate) -> None:
    """Let the steps on all rows go on with the last one's length and penalty."""
    state, terms = context.state, record.pool.terms
    if record.damping.momentum is not None:
        state.radius = record.damping.momentum.norm().item() or None
    if context.problem.sampler is not None:
        state.batch_size = max(term.points for term in terms if term.role == LOSS)
    rows = sum(term.rows for term in terms if term.role != LOSS)
    if rows and not record.penalty.firm:
        state.penalty = 2 * found.traces[1] / rows  # there it is ρ/2 ‖c‖² of unit rows
