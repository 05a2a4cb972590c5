"""The factors by which the units should change. None stands for units that will do."""

from torch import Tensor

from ..linalg.host import MANY_ROUNDINGS, largest, to_host
from ..problem.point import Point
from ..steps.model import Model
from .lengths import Lengths

BAND = 100.0  # a trust region copes with units that are off by this factor, either way
BLIND_BAND = 1e3  # the same for an unknown at zero, whose size only its length suggests
TRIED_SHARES = 0.1, 1e-3  # of the lengths. The second is for a function that soon flattens out.
AGREEMENT = 0.5  # the share of a predicted gain that shows the model to hold over a long move


def for_sizes(position: Tensor, free: Tensor) -> Tensor | None:
    """An unknown that has outgrown its unit becomes its own."""
    large = free & (position.abs() > BAND)
    return position.abs().where(large, 1) if large.any() else None


def at_start(point: Point, free: Tensor) -> Tensor | None:
    """If any unit is far off, all are chosen afresh. Their errors are then alike."""
    sizes, measure = point.position.abs(), Lengths(point, None)
    rows = measure.for_constraints()
    lengths = measure.for_loss(point.gradient, rows)
    lengths = lengths.where(lengths.isfinite(), sizes.where(sizes > 0, 1))
    # One of many unknowns must move far to matter, though all together need not.
    blind = (sizes == 0) & (lengths > BLIND_BAND * len(sizes) ** 0.5)
    if not (free & ((sizes > BAND) | (lengths < 1 / BAND) | blind)).any():
        return None
    return lengths.where(free, 1)


def on_the_way(model: Model, free: Tensor, least: Tensor | None) -> Tensor | None:
    """Units grow where a long move is seen to pay. They shrink by no more than the `least` factors.

    A length alone is no reason to grow: it is also long where a function has saturated.
    """
    point = model.point
    measure = Lengths(point, model.user_multipliers)
    slope = point.gradient.abs().maximum(model.lagrangian_gradient.abs())
    lengths = measure.for_loss(slope)
    move = _long_move(model, measure, lengths.nan_to_num(posinf=0.0) * (free & (lengths > BAND)))
    if move is not None:
        return move.abs().where(free & (move.abs() > 1), 1)
    if least is None:
        return None
    factors = lengths.minimum(measure.for_constraints()).maximum(least).clamp(max=1)
    return factors.where(free, 1) if (free & (factors < 1 / BAND)).any() else None


def _long_move(model: Model, measure: Lengths, lengths: Tensor) -> Tensor | None:
    """A move along the constraints, of more than `BAND` units, that lowers the Lagrangian."""
    point, gradient, multipliers = model.point, model.lagrangian_gradient, model.user_multipliers
    pulls = lengths * gradient
    if not pulls.any():
        return None
    binding = model.constraints.polyhedron.working_set(model.multipliers > 0)
    direction = binding.nearest(-lengths * (pulls / largest(pulls)), None).step
    slope, bend, reach = to_host(
        gradient @ direction, direction @ measure.hessian(direction), largest(direction)
    )
    for share in TRIED_SHARES:
        share = min(share, -slope / bend) if bend > 0 else share
        if not (slope < 0 and share * reach > BAND):
            return None
        end, start = point.values_at(share * direction), point.values
        change = end.loss - start.loss + multipliers @ (end.constraints - start.constraints)
        predicted = share * slope + share**2 * max(bend, 0.0) / 2
        rounding = MANY_ROUNDINGS * point.precision * measure.loss_size
        if change < AGREEMENT * predicted - rounding:
            return share * direction
    return None
