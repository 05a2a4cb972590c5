"""The units in use, and when they are reviewed."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..autodiff.parameters import Parameters
from ..curvature.kronecker import is_network
from ..linalg.rounding import MANY_ROUNDINGS, largest
from ..problem.iterate import Point
from ..runtime.transfer import to_host
from .lengths import Aim, Lengths

FIRST_REVIEW = 8  # steps, by which a small problem in good units is nearly solved
MOST_CHANGES = 16  # each starts the run afresh, so they must not go on for ever
WIDEST = 2.0**50  # a unit and its inverse, so that a gradient in either can be squared in float32
BAND = 100.0  # a trust region copes with units that are off by this factor, either way
BLIND_BAND = 1e3  # the same for an unknown at zero, whose size only its length suggests
TRIED_SHARES = 0.1, 1e-3  # of the lengths. The second is for a function that soon flattens out.
AGREEMENT = 0.5  # the share of a predicted gain that shows the model to hold over a long move


def is_layered(parameters: Parameters) -> bool:
    return sum(tensor.dim() > 1 for tensor in parameters.tensors) > 1 or is_network(parameters)


def free_entries(parameters: Parameters) -> Tensor | None:
    """Those that may get units. A network's layers share theirs, and None says that all do."""
    layered = is_layered(parameters)
    widths = {n for tensor in parameters.tensors if tensor.dim() > 1 for n in tensor.shape[:2]}
    free, follows = [], False
    for tensor in parameters.tensors:
        matrix = tensor.dim() > 1
        # A vector of a layer's width is a bias or a norm's weight. One number is so only once.
        vector = tensor.dim() == 1 and len(tensor) in widths and (follows or len(tensor) > 1)
        free.append(not (layered and (matrix or vector)))
        follows = matrix and len(tensor) == 1
    if not any(free):
        return None
    like = parameters.position
    pairs = zip(free, parameters.split(like), strict=True)
    return torch.cat([torch.full_like(piece, own, dtype=torch.bool) for own, piece in pairs])


@dataclass(frozen=True)
class Scaling:
    """`units` has powers of two, which scale exactly, for the parameters of these numbers.

    They have had so many `changes`, the last at the step `changed`.
    """

    units: dict[int, Tensor] = field(default_factory=dict)
    largest: float = 1.0
    changes: int = 0
    changed: int = -1

    def may_change(self, step: int) -> bool:
        return self.changes < MOST_CHANGES and step != self.changed

    def is_due(self, step: int) -> bool:
        """At the start, and then at ever longer intervals."""
        regular = step == 0 or (step >= FIRST_REVIEW and step.bit_count() == 1)
        return regular and self.may_change(step)

    def times(self, factors: Tensor, parameters: Parameters, step: int) -> "Scaling":
        wanted = parameters.scaled_(factors.clone()).clamp(1 / WIDEST, WIDEST)
        pieces = zip(parameters.signature, parameters.split(wanted.log2().round()), strict=True)
        frozen = {n: own for n, own in self.units.items() if n not in parameters.signature}
        units = frozen | {number: powers.exp2() for number, powers in pieces if powers.any()}
        return Scaling(units, max(1.0, 2 * wanted.max().item()), self.changes + 1, step)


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
