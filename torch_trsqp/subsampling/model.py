"""A step's model: rows drawn from the candidates, their Jacobian, and their merit function."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import Enum
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..autodiff.parameters import Parameters
from ..linalg.outer_rows import OuterRows
from ..linalg.rounding import largest
from ..linalg.row_system import RowSystem
from ..problem.batch import Piece
from ..problem.problem import Problem
from ..runtime.device import to_host
from .candidates import CandidateSet, Draw
from .metric import Metric
from .reader import Reading, RowSource
from .record import CARRY_OVER, PenaltyParameters, Subsampling
from .step import DampedStep, Sample, counted
from .terms import EQUALITY, INEQUALITY, LOSS, Picks, Term

READINGS = 3  # the points may be others, and then others in number
MEASURED_POINTS = 1024  # constraints at no more points are measured whole at every step
REPEATABLE = 0.6  # the power of ε within which a row agrees with itself among other points


class Obstacle(Enum):
    """Why a sample of the rows cannot serve for this step."""

    OTHER_TERMS = "the closure returns other terms than it did"
    NOT_POINTWISE = "the function given to per_point gives other rows on a part of its points"
    NO_MODEL = "the rows are not finite at these weights, or the loss has no gradient"


class Drawn(NamedTuple):
    """`refreshed` has the values of all the candidates, if this step measured them."""

    candidates: CandidateSet
    draw: Draw
    source: RowSource
    reading: Reading
    refreshed: list[Tensor] | None


def draw_rows(
    problem: Problem, piece: Piece, record: Subsampling, step: int, generator: torch.Generator
) -> Drawn | Obstacle:
    """Refresh the candidates' residuals first if that is due, or if the points prove to be new."""
    candidates, rows, refreshed = record.candidates, record.size_rule.rows, None
    source_of = partial(RowSource, problem, piece)
    for _ in range(READINGS):
        if step >= candidates.due:
            points = candidates.points_to_refresh(rows, generator)
            reading = source_of(candidates.terms).read(list(map(Picks, points)), derive=False)
            if not all(table.isfinite().all() for table in reading.values):
                return Obstacle.NO_MODEL
            if reading.values:
                refreshed = reading.values
                candidates = candidates.refreshed(points, reading, step, rows)
        if step < candidates.due:
            always = [record.penalty.firm and term.role != LOSS for term in candidates.terms]
            draw, source = candidates.draw(rows, always, generator), source_of(candidates.terms)
            reading = source.read(draw.picks, derive=True)
            if reading.values and reading.terms == candidates.terms:
                return Drawn(candidates, draw, source, reading, refreshed)
        forms = [[term.form for term in terms] for terms in (reading.terms, candidates.terms)]
        if reading.terms == candidates.terms or forms[0] != forms[1]:
            return Obstacle.OTHER_TERMS
        candidates = candidates.with_terms(reading.terms)
    return Obstacle.NOT_POINTWISE


def latest(drawn: Drawn, earlier: Tensor | None) -> Tensor:
    """Each violation as it was last seen since the last refresh, and zero if it was not."""
    terms, values = drawn.candidates.terms, drawn.reading.values
    tables, points = drawn.refreshed, [part.points for part in drawn.candidates.by_term]
    if tables is not None or earlier is None:
        earlier = values[0].new_zeros(sum(_sizes(terms)))
    if tables is None:
        few = [term.role != LOSS and term.points <= MEASURED_POINTS for term in terms]
        points = [chosen if kept else chosen[:0] for kept, chosen in zip(few, points, strict=True)]
        if any(map(len, points)):
            tables = drawn.source.values(list(map(Picks, points)))
    known = earlier.clone()
    if tables is not None:
        for number, table in _tables(terms, known):
            table[points[number]] = tables[number]
    return with_drawn(drawn, known, values)


def with_drawn(drawn: Drawn, violations: Tensor, values: Sequence[Tensor]) -> Tensor:
    """`violations`, with each term's `values` in the drawn rows."""
    terms, violations = drawn.candidates.terms, violations.clone()
    for number, table in _tables(terms, violations):
        table[tuple(drawn.draw.picks[number])] = values[number]
        if terms[number].role == INEQUALITY:
            table.relu_()
    return violations


def _sizes(terms: Sequence[Term]) -> list[int]:
    return [0 if term.role == LOSS else term.rows for term in terms]


def _tables(terms: Sequence[Term], rows: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each constraint's number among the terms, and a view of its rows by point and column."""
    for number, (term, part) in enumerate(zip(terms, rows.split(_sizes(terms)), strict=True)):
        if term.role != LOSS:
            yield number, part.view(-1, term.columns)


class SampledModel(NamedTuple):
    """The merit function, from the drawn rows."""

    drawn: Drawn
    sample: Sample
    penalty: PenaltyParameters
    squares: tuple[float, float]  # the loss's part of the merit function, and the constraints'
    traces: tuple[float, float]  # the same, of its Gauss-Newton matrix
    length: float  # the weights' norm
    violations: Tensor  # each as it was last seen
    violation: float
    kkt: float
    term_traces: list[float]  # before they are weighted

    @property
    def loss(self) -> float:
        return self.squares[0] + self.drawn.reading.constant

    def violations_with(self, values: Tensor) -> Tensor:
        return with_drawn(self.drawn, self.violations, values.split(self.drawn.draw.heights))

    def norms(self) -> Tensor:
        """For each constraint, the norm of a typical gradient in its term."""
        terms, norms = self.drawn.candidates.terms, torch.empty_like(self.violations)
        for number, table in _tables(terms, norms):
            table.fill_((self.term_traces[number] / terms[number].rows) ** 0.5)
        return norms

    def multipliers(self, violations: Tensor) -> Tensor:
        """The λ with which f + λᵀc has the gradient of f + Σ weight ‖c‖²."""
        terms, multipliers = self.drawn.candidates.terms, violations.clone()
        for number, table in _tables(terms, multipliers):
            table *= 2 * self.penalty.weights(terms)[number]
        return multipliers


def estimate(
    drawn: Drawn, record: Subsampling, parameters: Parameters, earlier: Tensor | None
) -> SampledModel | Obstacle:
    """`earlier` has the last step's violations."""
    penalty, precision = record.penalty, record.precision
    draw, terms = drawn.draw, drawn.candidates.terms
    runs = [run for part in drawn.reading.parts for run in part.factors]
    jacobian = OuterRows(runs, parameters.spans, parameters.position)
    metric = Metric.of(jacobian, parameters.tensors, parameters.spans)
    scaled = metric.rows(jacobian)
    row_traces, values = scaled.squares(), torch.cat(drawn.reading.values)
    roles = [term.role for term in terms]

    def by_row(items: list[float] | list[bool]) -> Tensor:
        return torch.cat(list(map(values.new_full, zip(draw.heights), items)))

    def by_term(rows: Tensor) -> list[Tensor]:
        return [piece.sum() for piece in (rows * draw.scales.square()).split(draw.heights)]

    one_sided = by_row([r == INEQUALITY for r in roles]).bool() if INEQUALITY in roles else None
    sums = by_term(row_traces) + by_term(counted(values, one_sided).square())
    *found, length = to_host(*sums, parameters.position.norm())
    traces, squares, losses = found[: len(terms)], found[len(terms) :], roles.count(LOSS)
    if not (math.isfinite(sum(found)) and any(traces[:losses])):
        return Obstacle.NO_MODEL
    if drawn.refreshed is not None:  # these rows were just read among others, a free check
        pairs = zip(drawn.refreshed, draw.places, strict=True)
        gaps = (torch.cat([table.flatten()[places] for table, places in pairs]) - values).abs()
        sizes = values.abs() + row_traces.sqrt() * max(1.0, length)
        if (gaps > precision**REPEATABLE * sizes).any():
            return Obstacle.NOT_POINTWISE

    is_first, penalty = not any(penalty.balance), penalty.balanced(terms, traces)
    if is_first and not penalty.firm and EQUALITY in roles:
        at_zero = counted(torch.cat(drawn.source.at_zero(draw.picks)), one_sided)
        penalty = penalty.tilted(terms, squares, to_host(*by_term(at_zero.square())))
    penalty = penalty.stiffened(terms, squares, precision)
    weights, binding = penalty.weights(terms), penalty.is_binding(precision)
    firm = by_row([role != LOSS for role in roles]).bool() if binding else None
    row_weights = draw.scales * by_row(weights).sqrt()
    weighted = [weight * trace for weight, trace in zip(weights, traces, strict=True)]
    damping = record.memory.damping or math.inf
    system = RowSystem.of(scaled, row_weights, metric.step, damping, sum(weighted))
    sample = Sample(draw, drawn.source, jacobian, system, values, one_sided, firm, penalty.factor)
    errors, height = sample.errors(values), sum(draw.heights[:losses])
    known = latest(drawn, earlier)
    parts = errors[:height].square().sum(), errors[height:].square().sum()
    gradient = 2 * jacobian.apply_transpose(system.weights * errors).norm()
    loss, penalised, violation, *norms = to_host(*parts, largest(known), gradient, known.norm())
    split = sum(weighted[:losses]), sum(weighted[losses:])
    optimality = length, known, violation, math.hypot(norms[0] / parameters.loss_scale, norms[1])
    return SampledModel(drawn, sample, penalty, (loss, penalised), split, *optimality, traces)


def learn(record: Subsampling, model: SampledModel, proposal: DampedStep) -> Subsampling:
    """What the candidates, the penalty and the sample size take from a step."""
    sample, stalled = model.sample, record.size_rule.stalled
    leverages = proposal.unexplained, proposal.dimensions
    candidates = record.candidates.after_step(sample.draw, *leverages)
    distance = math.sqrt(model.squares[1] / (model.traces[1] or 1)) / max(1.0, model.length)
    penalty = record.penalty.after_step(*model.squares, distance, stalled, record.precision)
    penalty = penalty.levelled(candidates.terms, *model.squares)
    row_bytes = sample.jacobian.nbytes / len(sample.values)
    hold = stalled and penalty.factor > record.penalty.factor
    dimension = sum(proposal.dimensions)
    # All the rows show no noise, but it would come back with fewer, and the run would never settle.
    carried_over = min(proposal.carried_over, CARRY_OVER if record.wants_all_rows else math.inf)
    free = record.free_rows(sample.values.device)
    size_rule = record.size_rule.after_step(dimension, carried_over, row_bytes, hold, free)
    return replace(record, candidates=candidates, penalty=penalty, size_rule=size_rule)
