"""One subsampled iteration: the model of the drawn rows, the step, and what each part learns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..acceptance.radius import Radius
from ..autodiff.parameters import Parameters
from ..linalg.rounding import largest
from ..problem.iterate import CHANGED_SHAPE
from ..runtime.transfer import to_host
from . import drawing
from .drawing import Drawn, NoModelError, draw_rows, verify
from .penalty import Penalty
from .reader import OtherTermsError, Reader
from .record import Subsampling
from .step import Outcome, Sample, counted, descend, mobilities
from .terms import INEQUALITY, LOSS, Term

REPEATABLE = 0.6  # the power of ε within which a row agrees with itself among other points


@dataclass(frozen=True)
class Estimate:
    """The merit function at weights of norm `length`, from the drawn rows.

    weights: of each term in the merit.
    squares, traces: the loss's part and the constraints', of the merit and of its curvature.
    gradient: the norm of the merit's, which is the Lagrangian's.
    violations: each as it was last seen. Their sizes are the largest and the norm.
    """

    drawn: Drawn
    sample: Sample
    penalty: Penalty
    weights: list[float]
    squares: tuple[float, float]
    traces: tuple[float, float]
    gradient: float
    length: float
    violations: Tensor
    violation_sizes: list[float]

    @property
    def loss(self) -> float:
        return self.squares[0] + self.drawn.reading.constant


def estimate(
    record: Subsampling,
    reader_of: Callable[[Sequence[Term]], Reader],
    parameters: Parameters,
    earlier: Tensor | None,
    step: int,
    generator: torch.Generator,
) -> tuple[Subsampling, Estimate]:
    """Draw rows, and model them. `earlier` has the last step's violations."""
    drawn = draw_rows(
        reader_of, record.pool, record.pace.rows, record.penalty.firm, step, generator
    )
    found = _model(drawn, record.penalty, record.precision, parameters, earlier)
    return record.after_drawing(drawn, found.penalty, parameters.position), found


def _model(
    drawn: Drawn, penalty: Penalty, precision: float, parameters: Parameters, earlier: Tensor | None
) -> Estimate:
    draw, jacobian, terms = drawn.draw, drawn.reading.jacobian, drawn.pool.terms
    assert jacobian is not None
    mobility = mobilities(jacobian, [tensor.shape for tensor in parameters.tensors])
    kernel, values = jacobian.gram(mobility), torch.cat(drawn.reading.values)
    roles = [term.role for term in terms]

    def by_row(items: list[float] | list[bool]) -> Tensor:
        return torch.cat(
            [values.new_full([n], item) for item, n in zip(items, draw.heights, strict=True)]
        )

    def by_term(rows: Tensor) -> list[Tensor]:
        return [piece.sum() for piece in (rows * draw.scales.square()).split(draw.heights)]

    one_sided = by_row([r == INEQUALITY for r in roles]).bool() if INEQUALITY in roles else None
    sums = by_term(kernel.diagonal()) + by_term(counted(values, one_sided).square())
    *found, length = to_host(*sums, parameters.position.norm())
    traces, squares, losses = found[: len(terms)], found[len(terms) :], roles.count(LOSS)
    if not (math.isfinite(sum(found)) and any(traces[:losses])):
        raise NoModelError
    verify(
        drawn, precision**REPEATABLE * (values.abs() + kernel.diagonal().sqrt() * max(1.0, length))
    )

    penalty = penalty.balanced(terms, traces).stiffened(terms, squares, precision)
    weights, binding = penalty.weights(terms), penalty.is_binding(precision)
    sample = Sample(
        draw,
        jacobian,
        jacobian.diagonal(mobility),
        kernel,
        values,
        draw.scales * by_row(weights).sqrt(),
        one_sided,
        by_row([role != LOSS for role in roles]).bool() if binding else None,
        partial(_measure, drawn),
    )
    errors, height = sample.errors(values), sum(draw.heights[:losses])
    known = drawing.latest(drawn, earlier)
    loss, penalised, gradient, *sizes = to_host(
        errors[:height].square().sum(),
        errors[height:].square().sum(),
        2 * jacobian.apply_transpose(sample.weights * errors).norm(),
        largest(known),
        known.norm(),
    )
    traces = [weight * trace for weight, trace in zip(weights, traces, strict=True)]
    split = sum(traces[:losses]), sum(traces[losses:])
    return Estimate(
        drawn, sample, penalty, weights, (loss, penalised), split, gradient, length, known, sizes
    )


def _measure(drawn: Drawn, step: Tensor) -> Tensor:
    try:
        return torch.cat(drawn.reader.values(drawn.draw.picks, step))
    except OtherTermsError:
        raise ValueError(CHANGED_SHAPE) from None


def advance(
    record: Subsampling, found: Estimate, radius: Radius, longest: float
) -> tuple[Subsampling, Radius, Outcome]:
    """Propose, measure and judge a step no longer than `longest`."""
    sample, draw, stalled = found.sample, found.drawn.draw, record.pace.stalled
    most_dimensions = record.pace.most_dimensions(len(sample.values))
    outcome, damping, radius = descend(
        sample, record.damping, radius, found.length, longest, most_dimensions
    )

    proposal = outcome.proposal
    unexplained = proposal.factorisation.unexplained
    pool = record.pool.after(draw, unexplained, proposal.dimensions)
    distance = math.sqrt(found.squares[1] / (found.traces[1] or 1)) / max(1.0, found.length)
    penalty = record.penalty.after(*found.squares, distance, stalled, record.precision)
    pace = record.pace.after(
        sum(part.dimension for part in pool.candidates),
        proposal.carried_over,
        sample.jacobian.nbytes / len(sample.values),
        hold=stalled and penalty.boost > record.penalty.boost,
    )
    return record.after_step(pool, penalty, pace, damping), radius, outcome
