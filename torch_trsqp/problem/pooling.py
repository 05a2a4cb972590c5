"""Joining the pieces of a batch, across chunks and ranks, into one problem.

Losses and constraints are averaged by weight. Residuals are stacked, each scaled by the root
of its weight.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from hashlib import sha256
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..linalg.operators import Operator, Support, within
from ..runtime.device import from_array
from ..runtime.internals import tree_map_only
from ..runtime.ranks import Ranks
from .layout import Slots, moved, size
from .outputs import Outputs, constraint_blocks, freed, join

Placed = Callable[[], Iterator[tuple[Operator, float, int]]]


@dataclass(frozen=True)
class Values:
    loss: Tensor
    constraints: Tensor  # the equalities first
    slots: Slots
    residuals: Tensor | None = None  # those of a `MeanSquare`
    samples: Tensor | None = None  # the losses of single samples
    starts: tuple[int, ...] = (0,)  # the first residual of each local piece

    def laid_out(self, slots: Slots) -> "Values":
        if slots == self.slots:
            return self
        return replace(self, constraints=moved(self.slots, slots, self.constraints), slots=slots)

    def undefined(self) -> "Values":
        """NaN in the same shapes."""
        return Values(**tree_map_only(Tensor, lambda tensor: tensor * torch.nan, vars(self)))


def values_of(outputs: Outputs, like: Tensor) -> Values:
    scaled = [scale * block.detach() for scale, block in outputs.squares]
    constraints = join(constraint_blocks(outputs), like)
    if len(outputs.slots) > 1 and outputs.constraints:
        freed(inequalities := constraints[size(outputs.slots[0]) :], out=inequalities)
    loss = outputs.loss.detach().to(like, copy=True)
    samples = None if outputs.samples is None else join([outputs.samples], like)
    return Values(loss, constraints, outputs.slots, join(scaled, like) if scaled else None, samples)


class LayoutsDifferError(ValueError):
    def __init__(self, layouts: list[Slots]) -> None:
        super().__init__(layouts)
        self.layouts = layouts

    def __str__(self) -> str:
        return (
            "The constraints differ in shape between the ranks or the chunks of one batch, so "
            "they cannot be averaged. Return a dict with a key for each row, or put zero in the "
            "place of a missing one."
        )


class Pooled(NamedTuple):
    """The constraints are `common` if all pieces and ranks agree on them to the last bit."""

    values: Values
    common: bool
    notes: list[Any]  # each rank's


class _Summary(NamedTuple):
    """What a rank tells the others of its pieces."""

    layouts: list[Slots]
    loss: float
    digest: bytes | None  # of the constraints, if its pieces agree on them
    heights: list[int]  # of the pieces' residuals
    samples: np.ndarray | None
    note: Any


def pool(parts: list[Values], weights: list[float], ranks: Ranks, note: Any = None) -> Pooled:
    """One exchange serves for common constraints, a loss, and a `note` for the other ranks."""
    if len(parts) == ranks.size == 1:
        return Pooled(parts[0], True, [note])
    pairs, first = list(zip(weights, parts, strict=True)), parts[0]
    loss = torch.stack([weight * part.loss for weight, part in pairs]).sum()
    residuals = [w**0.5 * part.residuals for w, part in pairs if part.residuals is not None]
    samples = [part.samples for part in parts if part.samples is not None]
    layouts = [first.slots, *(part.slots for part in parts if part.slots != first.slots)]
    common = len(layouts) == 1 and _agree([part.constraints for part in parts])
    heights, notes = [[*map(len, residuals)]], [note]
    if ranks.size > 1:
        digest = sha256(first.constraints.cpu().numpy().tobytes()).digest() if common else None
        own = torch.cat(samples).cpu().numpy() if samples else None
        shared = ranks.share(_Summary(layouts, loss.item(), digest, heights[0], own, note))
        layouts = [slots for other in shared for slots in other.layouts]
        loss = from_array(np.array(sum(other.loss for other in shared)), loss)
        common = common and all(other.digest == digest for other in shared)
        samples = [from_array(other.samples, loss) for other in shared if other.samples is not None]
        heights, notes = [other.heights for other in shared], [other.note for other in shared]
    if any(slots != first.slots for slots in layouts):
        raise LayoutsDifferError(layouts)
    constraints, stacked = first.constraints, None
    if not common:
        constraints = ranks.total(torch.stack([w * part.constraints for w, part in pairs]).sum(0))
    if any(heights):
        spaces = [loss.new_zeros(sum(counts)) for counts in heights]
        spaces[ranks.index] = torch.cat(residuals) if residuals else spaces[ranks.index]
        stacked = ranks.total(torch.cat(spaces))
    starts = accumulate(heights[ranks.index], initial=sum(map(sum, heights[: ranks.index])))
    rows = stacked, torch.cat(samples) if samples else None, tuple(starts)
    return Pooled(Values(loss, constraints, first.slots, *rows), common, notes)


def _agree(vectors: list[Tensor]) -> bool:
    trivial = len(vectors) == 1 or not len(vectors[0])
    return trivial or bool(torch.stack(vectors[1:]).eq(vectors[0]).all())


class PooledJacobian(Operator):
    """The sum of the pieces' Jacobians, each times its weight and placed at its first row."""

    def __init__(self, parts: Placed, height: int, like: Tensor, ranks: Ranks, costly: int) -> None:
        super().__init__(height, Support.full(len(like)), like, costly)
        self._parts, self._ranks = parts, ranks

    def apply(self, vector: Tensor) -> Tensor:
        image = vector.new_zeros(self.height)
        for part, weight, start in self._parts():
            image[start : start + part.height] += weight * part.apply(vector)
        return self._ranks.total(image)

    def apply_transpose(self, vector: Tensor) -> Tensor:
        image = torch.zeros_like(self.like)
        for part, weight, start in self._parts():
            image += weight * part.apply_transpose(vector[start : start + part.height])
        return self._ranks.total(image)

    def rows(self, index: Tensor | None = None) -> Tensor:
        index = self.row_numbers() if index is None else index
        rows = self.like.new_zeros(len(index), len(self.like))
        for part, weight, start in self._parts():
            local = within(index, start, part.height)
            places = torch.searchsorted(index, local + start)
            rows[places] += weight * part.support.spread(part.rows(local))
        return self._ranks.total(rows)
