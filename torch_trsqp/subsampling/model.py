"""The Gauss-Newton model of the merit function on the drawn rows."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..autodiff.parameters import Parameters
from ..linalg.rounding import largest
from ..runtime.transfer import to_host
from . import drawing
from .drawing import Drawn, Obstacle, repeats
from .penalty import Penalty
from .record import Subsampling
from .step import DampedStep, Damping, Sample, counted, mobilities
from .terms import INEQUALITY, LOSS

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
    drawn: Drawn, record: Subsampling, parameters: Parameters, earlier: Tensor | None
) -> Estimate | Obstacle:
    """`earlier` has the last step's violations."""
    penalty, precision = record.penalty, record.precision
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
        return Obstacle.NO_MODEL
    sizes = values.abs() + kernel.diagonal().sqrt() * max(1.0, length)
    if not repeats(drawn, precision**REPEATABLE * sizes):
        return Obstacle.NOT_POINTWISE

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
        lambda step: torch.cat(drawn.reader.values(draw.picks, step)),
    )
    errors, height = sample.errors(values), sum(draw.heights[:losses])
    known = drawing.latest(drawn, earlier)
    loss, penalised, gradient, *norms = to_host(
        errors[:height].square().sum(),
        errors[height:].square().sum(),
        2 * jacobian.apply_transpose(sample.weights * errors).norm(),
        largest(known),
        known.norm(),
    )
    traces = [weight * trace for weight, trace in zip(weights, traces, strict=True)]
    split = sum(traces[:losses]), sum(traces[losses:])
    return Estimate(
        drawn, sample, penalty, weights, (loss, penalised), split, gradient, length, known, norms
    )


def learn(
    record: Subsampling, model: Estimate, proposal: DampedStep, damping: Damping
) -> Subsampling:
    """What the candidates, the penalty and the sample size take from a step."""
    sample, stalled, unexplained = (
        model.sample,
        record.pace.stalled,
        proposal.factorisation.unexplained,
    )
    pool = record.pool.after_step(sample.draw, unexplained, proposal.dimensions)
    distance = math.sqrt(model.squares[1] / (model.traces[1] or 1)) / max(1.0, model.length)
    penalty = record.penalty.after_step(*model.squares, distance, stalled, record.precision)
    pace = record.pace.after_step(
        sum(part.dimension for part in pool.candidates),
        proposal.carried_over,
        sample.jacobian.nbytes / len(sample.values),
        hold=stalled and penalty.boost > record.penalty.boost,
    )
    return replace(record, pool=pool, penalty=penalty, pace=pace, damping=damping)
