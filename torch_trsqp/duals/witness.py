"""Comparing two steps' closures at the same weights, and after the same nudges of them.

A changed target leaves a constraint's response to a nudge as it was, and a new batch seldom does.
Rows that keep their meaning still respond alike in two batches, and rows of samples do not.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..autodiff.parameters import as_real
from ..linalg.rounding import FEW_ROUNDINGS, fixed_generator, nonzero
from ..problem.iterate import Iterate
from ..runtime.device import to_host
from ..steps.linearization import FEASIBLE
from .slopes import random_signs

NUDGES = 4  # so that two batches cannot respond alike by chance
FEWEST = 8  # rows, below which two batches cannot show whether rows keep their meaning
RELATED = 0.5  # a correlation: that of samples' rows is about 0, and that of means about 0.9
ALIKE = 3.0  # times √ε: rounding leaves less of a response, and two batches differ by far more


class Testimony(NamedTuple):
    """A block `before` and `now`, each first without a nudge and then after each."""

    before: Tensor
    now: Tensor
    precision: float

    @property
    def shift(self) -> Tensor:
        return (self.now[0] - self.before[0]).flatten()

    def changed(self) -> Tensor:
        """Marks the rows."""
        return self.shift.abs() > self.precision**FEASIBLE * self.before[0].abs().max()

    def is_mixed(self) -> bool:
        """Whether some rows that are present have not changed."""
        return bool((~self.changed() & (self.now[0].flatten() != 0)).any())

    def has_same_jacobian(self) -> bool:
        """Up to one factor, as a target that divides the constraint gives."""
        one, other = self._responses()
        factor = (one * other).sum() / nonzero(one.square().sum())
        rounding = FEW_ROUNDINGS * self.precision * self.now.norm()
        allowed = ALIKE * self.precision**0.5 * other.norm() + rounding
        return bool((other - factor * one).norm() <= allowed)

    def unrelated_axes(self) -> list[int] | None:
        return unrelated_axes(*self._responses(), self.precision)

    def _responses(self) -> tuple[Tensor, Tensor]:
        return self.before[1:] - self.before[0], self.now[1:] - self.now[0]


@dataclass(frozen=True)
class Witness:
    """This rank's blocks by name, at some weights and after nudges, unless their `size` is zero."""

    values: dict[str, Tensor]
    size: float

    @classmethod
    def of(cls, point: Iterate, names: Collection[str], position: Tensor, size: float) -> "Witness":
        """On the batch of `point`."""
        problem, generator = point.problem, fixed_generator(position)

        def blocks() -> dict[str, Tensor]:
            given = problem.call(point.batch.pieces[0]).constraints
            wanted = ((name, as_real(block.detach())) for name, block in given if name in names)
            return {name: block.to(position).nan_to_num(0.0, 0.0, 0.0) for name, block in wanted}

        seen = []
        for number in range(1 + NUDGES * (size > 0)):
            place = position + size * random_signs(position, generator) if number else position
            seen.append(problem.probed(blocks, problem.parameters.standing_at(place))[0])
        alike = [n for n, first in seen[0].items() if all(fits(own.get(n), first) for own in seen)]
        return cls({name: torch.stack([own[name] for own in seen]) for name in alike}, size)

    def heard(self, point: Iterate, position: Tensor) -> dict[str, Testimony]:
        """Of the blocks that both closures have."""
        now = Witness.of(point, self.values, position, self.size).values
        pairs = (
            (name, old, now[name]) for name, old in self.values.items() if fits(now.get(name), old)
        )
        return {
            n: Testimony(old, new, point.precision)
            for n, old, new in pairs
            if old.any() and new.any()
        }


def unrelated_axes(first: Tensor, second: Tensor, precision: float) -> list[int] | None:
    """Those along which two stacks of a block do not vary alike. None if all are too short."""
    axes = [axis for axis, length in enumerate(first.shape[1:]) if length >= FEWEST]
    if not axes:
        return None
    floor, correlations = precision * first.square().sum(), []
    for axis in axes:
        one, other = (own - own.mean(axis + 1, keepdim=True) for own in (first, second))
        correlations.append(
            (one * other).sum() / nonzero((one.norm() * other.norm()).maximum(floor))
        )
    return [axis for axis, own in zip(axes, to_host(*correlations), strict=True) if own < RELATED]


def fits(one: Tensor | None, other: Tensor | None) -> bool:
    return one is not None and other is not None and one.shape == other.shape
