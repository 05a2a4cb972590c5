"""The factors by which the units should change. None stands for units that will do."""

from torch import Tensor

from ..linalg.host import MANY_ROUNDINGS, largest
from ..linalg.transfer import to_host
from ..problem.point import Point
from .aims import Aim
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
    measure = Lengths(point, point.loss, point.gradient.abs(), point.hessian(None))
    sizes, lengths = point.position.abs(), measure.for_function(measure.for_constraints())
    lengths = lengths.where(lengths.isfinite(), sizes.where(sizes > 0, 1))
    # One of many unknowns must move far to matter, though all together need not.
    blind = (sizes == 0) & (lengths > BLIND_BAND * len(sizes) ** 0.5)
    if not (free & ((sizes > BAND) | (lengths < 1 / BAND) | blind)).any():
        return None
    return lengths.where(free, 1)


def on_the_way(point: Point, aim: Aim, free: Tensor, least: Tensor | None) -> Tensor | None:
    """Units grow where a long move is seen to pay. They shrink by at most the `least` factors.

    A length alone is no reason to grow: it is also long where a function has saturated.
    """
    measure = Lengths(point, aim.value, aim.slope, aim.hessian)
    lengths = measure.for_function()
    long = lengths.nan_to_num(posinf=0.0) * (free & (lengths > BAND))
    if (move := _long_move(point, aim, long, measure.size)) is not None:
        return (move.abs() / max(TRIED_SHARES)).where(free & (move.abs() > 1), 1)
    if least is None:
        return None
    factors = lengths.minimum(measure.for_constraints()).maximum(least).clamp(max=1)
    return factors.where(free, 1) if (free & (factors < 1 / BAND)).any() else None


def _long_move(point: Point, aim: Aim, lengths: Tensor, size: Tensor) -> Tensor | None:
    """One of more than `BAND` units, that lowers a function of this `size` as its model says."""
    pulls = lengths * aim.gradient
    if not pulls.any():
        return None
    direction = aim.allowed(-lengths * (pulls / largest(pulls)))
    slope, bend, reach = to_host(
        aim.gradient @ direction, direction @ aim.hessian(direction), largest(direction)
    )
    for share in TRIED_SHARES:
        share = min(share, -slope / bend) if bend > 0 else share
        if not (slope < 0 and share * reach > BAND):
            return None
        predicted = share * slope + share**2 * max(bend, 0.0) / 2
        needed = AGREEMENT * predicted - MANY_ROUNDINGS * point.precision * size
        if aim.change(point.values_at(share * direction)) < needed:
            return share * direction
    return None
