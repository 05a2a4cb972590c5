"""The penalty on rows that belong to single samples.

No multiplier can follow a sample that never returns, and meeting a batch's rows exactly would undo
the last batch's. A batch is new to the weights, though, so the share of its rows that are violated
estimates that in all the data. Each block's ρ is steered to make this share small.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from ..problem import layout
from ..problem.layout import Layout, excess
from ..problem.pooling import Block, Tally

FIRST = 10.0  # times the loss: what rows would cost at first if all were violated by their size
VIOLATED = 0.03  # of the rows, or else two. With fewer, holding their largest is enough.
RATE = 0.25  # the log of ρ's factor, at most. An average of gradients can follow that.
RELEASE = 0.25  # of that rate, for a fall: a batch without violations is weak evidence
FIRM = 30.0  # times the first ρ. Under that, the violations may be why the loss is small.
COSTLY = 0.2  # of the loss. From there on, a larger ρ buys the last of the violation with the fit.
WIDEST = 1e8  # times the first ρ, at which the loss is under float32's rounding of the penalty
MOSTLY_SHORT = 16  # more batches with a row missing than with all, which is no longer chance


@dataclass(frozen=True)
class SamplePenalty:
    """All by the blocks' names. A block is set apart if it has a ρ in `weights`.

    by_sample: whether the graph has a row for each sample, for blocks that have changed.
    firsts: the first ρ. It is zero until the block's size is known.
    short: by how many the batches that lacked some of a block's rows outnumber the others.
    rows: the last batch's values, with their layout.
    steered: the last step changed ρ, so a change in the loss says nothing of the batch.
    """

    by_sample: dict[str, bool] = field(default_factory=dict)
    weights: dict[str, float] = field(default_factory=dict)
    firsts: dict[str, float] = field(default_factory=dict)
    short: dict[str, int] = field(default_factory=dict)
    rows: dict[str, tuple[Layout, Tensor]] = field(default_factory=dict)
    steered: bool = False

    @property
    def one_sided(self) -> bool:
        return any(map(layout.is_inequality, self.weights))

    @property
    def leaves_samples(self) -> bool:
        """Whether rows of single samples remain among the constraints."""
        return any(own and name not in self.weights for name, own in self.by_sample.items())

    def knowing(self, by_sample: Mapping[str, bool]) -> "SamplePenalty":
        return replace(self, by_sample={**self.by_sample, **by_sample}) if by_sample else self

    def after_short(self, names: Collection[str]) -> "SamplePenalty":
        if not (names or self.short):
            return self
        moves = {n: self.short.get(n, 0) + (1 if n in names else -1) for n in [*self.short, *names]}
        return replace(self, short={name: count for name, count in moves.items() if count})

    def mostly_short(self) -> list[str]:
        return [name for name, count in self.short.items() if count >= MOSTLY_SHORT]

    def setting_apart(self, sizes: Mapping[str, float], loss: float) -> "SamplePenalty":
        """`sizes` are the blocks' mean squares, or zero if unknown, and `loss` the loss's size."""
        firsts = {name: size and FIRST * (loss or 1.0) / size for name, size in sizes.items()}
        return replace(self, weights=self.weights | firsts, firsts=self.firsts | firsts, short={})

    def unweighted(self, tally: Tally) -> dict[str, float]:
        """The sizes of the blocks that have only now shown theirs."""
        return {n: own.size for n, own in tally.blocks.items() if own.size and not self.weights[n]}

    def after_step(self, tally: Tally, steer: bool) -> "SamplePenalty":
        blocks = tally.blocks if steer else {}
        new = {name: self._steered(name, own, abs(tally.loss)) for name, own in blocks.items()}
        return replace(self, weights=self.weights | new, rows=tally.rows, steered=steer)

    def _steered(self, name: str, block: Block, loss: float) -> float:
        weight, first = self.weights[name], self.firsts[name]
        allowed = max(VIOLATED, 2 / block.rows if layout.is_inequality(name) else 0)
        drive = min(1.0, max(block.share / allowed - 1, -RELEASE))
        if loss and weight > FIRM * first:
            drive = min(drive, max(1 - weight * block.violation / 2 / (COSTLY * loss), -1.0))
        return min(max(weight * math.exp(RATE * drive), first / FIRST), WIDEST * first)

    def multipliers(self, name: str, on_largest: Tensor) -> Any:
        """The force on each of the last batch's rows. `on_largest` is empty for equalities."""
        if name not in self.rows:
            return None
        shape, values = self.rows[name]
        forces = self.weights[name] / len(values) * excess(name, values)
        forces[values.argmax()] += on_largest.sum()
        return layout.rebuild(shape, forces, self.multipliers)
