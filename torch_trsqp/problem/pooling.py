"""Joining the pieces of a batch, across chunks and ranks, into one problem.

Losses and constraints are averaged by weight. Residuals are stacked, each scaled by the root
of its weight.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..autodiff.parameters import as_real
from ..linalg.operators import Operator, Support, within
from ..linalg.rounding import largest
from ..runtime.device import to_host
from ..runtime.ranks import Ranks
from .layout import Layout, moved, size, violations
from .outputs import Outputs, constraint_blocks, freed, join


@dataclass(frozen=True)
class Values:
    """The loss, the constraints (equalities first) and, for a `MeanSquare`, its residuals.

    `samples` holds per-sample losses, and `starts` the first residual of each local piece.
    """

    loss: Tensor
    constraints: Tensor
    slots: tuple[Layout, ...]
    residuals: Tensor | None = None
    samples: Tensor | None = None
    starts: tuple[int, ...] = (0,)

    def laid_out(self, slots: tuple[Layout, ...]) -> "Values":
        if slots == self.slots:
            return self
        return replace(self, constraints=moved(self.slots, slots, self.constraints), slots=slots)

    def undefined(self) -> "Values":
        """NaN in the same shapes."""
        numbers: dict[str, Any] = {
            name: own * torch.nan for name, own in vars(self).items() if isinstance(own, Tensor)
        }
        return replace(self, **numbers)


def values_of(outputs: Outputs, like: Tensor) -> Values:
    scaled = [scale * block.detach() for scale, block in outputs.squares]
    constraints = join(constraint_blocks(outputs), like)
    if len(outputs.slots) > 1:
        first = size(outputs.slots[0])
        constraints[first:] = freed(constraints[first:])
    return Values(
        outputs.loss.detach().to(like, copy=True),
        constraints,
        outputs.slots,
        join(scaled, like) if scaled else None,
        None if outputs.samples is None else join([outputs.samples], like),
    )


class LayoutsDifferError(ValueError):
    def __init__(self, layouts: list[tuple[Layout, ...]]) -> None:
        super().__init__(layouts)
        self.layouts = layouts

    def __str__(self) -> str:
        return (
            "The constraints differ in shape between the ranks or the chunks of one batch, so "
            "they cannot be averaged. Return a dict with a key for each row, or put zero in the "
            "place of a missing one."
        )


def pool(parts: list[Values], weights: list[float], ranks: Ranks) -> Values:
    if len(parts) == ranks.size == 1:
        return parts[0]
    pairs, like = list(zip(weights, parts, strict=True)), parts[0].loss
    residuals = [w**0.5 * part.residuals for w, part in pairs if part.residuals is not None]
    samples = [part.samples for part in parts if part.samples is not None]
    shared = ranks.share(([p.slots for p in parts], [*map(len, residuals)], [*map(len, samples)]))
    layouts = [slots for local, _, _ in shared for slots in local]
    if any(slots != layouts[0] for slots in layouts):
        raise LayoutsDifferError(layouts)
    means = ranks.total(
        torch.stack([w * torch.cat([part.loss[None], part.constraints]) for w, part in pairs]).sum(
            0
        )
    )

    def gather(local: list[Tensor], lengths: list[list[int]]) -> Tensor | None:
        spaces = [like.new_zeros(sum(counts)) for counts in lengths]
        if local:
            spaces[ranks.index] = torch.cat(local)
        return ranks.total(torch.cat(spaces)) if any(lengths) else None

    heights = [entry[1] for entry in shared]
    starts = accumulate(heights[ranks.index], initial=sum(map(sum, heights[: ranks.index])))
    return Values(
        means[0],
        means[1:],
        parts[0].slots,
        gather(residuals, heights),
        gather(samples, [entry[2] for entry in shared]),
        tuple(starts),
    )


class PooledJacobian(Operator):
    """The sum of the pieces' Jacobians, each times its weight and placed at its first row."""

    def __init__(
        self,
        parts: Callable[[], Iterator[tuple[Operator, float, int]]],
        height: int,
        like: Tensor,
        ranks: Ranks,
        costly_rows: int,
    ) -> None:
        super().__init__(height, Support.full(len(like)), like, costly_rows)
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


class BlockSummary(NamedTuple):
    """The `share` of its `rows` that are violated, the mean squares of the violations and of the
    rows' values, and the `worst` violation.
    """

    rows: int
    share: float
    violation: float
    size: float
    worst: float


class Tally:
    """`loss` is the closure's own. `rows` has this rank's values, flat, with their layout."""

    def __init__(self) -> None:
        self.loss = 0.0
        self.blocks: dict[str, BlockSummary] = {}
        self.rows: dict[str, tuple[Layout, Tensor]] = {}

    def add(self, outputs: Outputs, weight: float, like: Tensor) -> None:
        own = outputs.loss if outputs.own_loss is None else outputs.own_loss
        self.loss += weight * own.item()
        for name, (shape, block) in outputs.apart.items():
            values = as_real(block.detach()).flatten().to(like, copy=True)
            violated, finite = (
                violations(name, values),
                values.nan_to_num(torch.nan, torch.inf, 0.0),
            )
            means = ((violated != 0).to(like), violated.square(), finite.square())
            *found, worst = to_host(*(weight * own.mean() for own in means), largest(violated))
            self._include(name, BlockSummary(len(values), found[0], found[1], found[2], worst))
            if name in self.rows:
                values = torch.cat([self.rows[name][1], values])
                shape = "real", tuple(values.shape)
            self.rows[name] = shape, values

    def _include(self, name: str, new: BlockSummary) -> None:
        old = self.blocks.get(name, BlockSummary(0, 0.0, 0.0, 0.0, 0.0))
        sums = old.share + new.share, old.violation + new.violation, old.size + new.size
        self.blocks[name] = BlockSummary(old.rows + new.rows, *sums, max(new.worst, old.worst))

    def pool(self, ranks: Ranks) -> None:
        shared, self.blocks = ranks.share((self.loss, self.blocks)), {}
        self.loss = sum(loss for loss, _ in shared)
        for _, blocks in shared:
            for name, block in blocks.items():
                self._include(name, block)

    @property
    def worst(self) -> float:
        return max((block.worst for block in self.blocks.values()), default=0.0)
