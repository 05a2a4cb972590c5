"""The penalty on rows that belong to single samples, and the layout of rows that come and go.

No multiplier can follow a sample that never returns, and meeting a batch's rows exactly would undo
the last batch's. A batch is new to the weights, though, so the share of its rows that are violated
estimates that in all the data. Each block's ρ is steered to make this share small.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from ..autodiff.parameters import as_real
from ..problem import layout
from ..problem.layout import NONE, Layout, Slots, violations
from ..problem.outputs import Apart, Outputs
from ..problem.pooling import BlockSummary, Tally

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
    """All by the blocks' names. A block is a penalty in the loss if it has a ρ in `weights`."""

    by_sample: dict[str, bool] = field(default_factory=dict)  # known of blocks that have changed
    weights: dict[str, float] = field(default_factory=dict)
    firsts: dict[str, float] = field(default_factory=dict)  # zero until the block's size is known
    short: dict[str, int] = field(default_factory=dict)  # batches that lacked rows, less the others
    rows: dict[str, tuple[Layout, Tensor]] = field(default_factory=dict)  # the last batch's
    steered: bool = False  # the last step changed ρ, and so the loss, whatever the batch did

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

    def _steered(self, name: str, block: BlockSummary, loss: float) -> float:
        weight, first = self.weights[name], self.firsts[name]
        allowed = max(VIOLATED, 2 / block.rows if layout.is_inequality(name) else 0)
        drive = min(1.0, max(block.share / allowed - 1, -RELEASE))
        if loss and weight > FIRM * first:
            drive = min(drive, max(1 - weight * block.violation / 2 / (COSTLY * loss), -1.0))
        return min(max(weight * math.exp(RATE * drive), first / FIRST), WIDEST * first)

    def multipliers(self, name: str, on_largest: Tensor) -> Any:
        """That of each of the last batch's rows. `on_largest` is empty for equalities."""
        if name not in self.rows:
            return None
        shape, values = self.rows[name]
        estimates = self.weights[name] / len(values) * violations(name, values)
        estimates[values.argmax()] += on_largest.sum()
        return layout.rebuild(shape, estimates, self.multipliers)


def arranged(
    outputs: Outputs, known: Slots, kept: set[str], penalty: SamplePenalty, like: Tensor
) -> Outputs:
    """With the `kept` blocks of the `known` layout held open, and the `penalty` in the loss."""
    walk = _Walk(outputs, kept, penalty.weights, like)
    pairs = zip(zip_longest(known, outputs.slots, fillvalue=NONE), layout.SLOT_NAMES, strict=False)
    slots = [walk.merged(*pair, name) for pair, name in pairs]
    while len(slots) > len(outputs.slots) and slots[-1] == NONE:
        slots.pop()
    outputs = replace(outputs, constraints=walk.found, slots=tuple(slots), short=walk.short)
    return _penalised(outputs, walk.apart, penalty.weights) if walk.apart else outputs


class _Walk:
    """Down two layouts at once, gathering the blocks of their union."""

    def __init__(
        self, outputs: Outputs, kept: Collection[str], penalised: Collection[str], like: Tensor
    ) -> None:
        self._blocks = dict(zip(layout.spans(outputs.slots), outputs.constraints, strict=True))
        self._kept, self._penalised, self._like = kept, penalised, like
        self.found: list[tuple[str, Tensor]] = []
        self.apart: dict[str, Apart] = {}
        self.short: tuple[str, ...] = ()

    def merged(self, known: Layout, given: Layout, name: str) -> Layout:
        if name in self._penalised:
            return self._set_apart(given, name)
        kept = any(leaf in self._kept for leaf, _ in layout.leaves(known, name))
        if known[0] == "largest" or not kept:
            known = NONE
        elif not layout.size(given):
            given = NONE
        elif _is_short(given, known):  # nothing tells which rows are missing, so none can be used
            given, self.short = NONE, (*self.short, name)
        if given == NONE and layout.is_leaf(known):
            dtype = self._like.dtype.to_complex() if known[0] == "complex" else self._like.dtype
            self.found.append((name, self._like.new_zeros(known[1], dtype=dtype)))
            return known
        if layout.is_leaf(given):
            self.found += [self._blocks[name]] if layout.size(given) else []
            return given
        return NONE if known == given == NONE else self._container(known, given, name)

    def _container(self, known: Layout, given: Layout, name: str) -> Layout:
        kind = known[0] if given == NONE else given[0]
        old, new = layout.children(known if known[0] == kind else NONE), layout.children(given)
        children = {
            key: self.merged(old.get(key, NONE), new.get(key, NONE), layout.within(name, key))
            for key in old | new
        }
        if kind == "dict":
            children = {k: own for k, own in children.items() if k in new or layout.size(own)}
        return kind, tuple(children), tuple(children.values())

    def _set_apart(self, given: Layout, name: str) -> Layout:
        blocks = [self._blocks[leaf][1] for leaf, _ in layout.leaves(given, name)]
        if blocks:
            flat = [as_real(block).flatten() for block in blocks]
            self.apart[name] = Apart(given, blocks[0] if len(blocks) == 1 else torch.cat(flat))
        if not layout.is_inequality(name):
            return "apart", name
        largest = self.apart[name].values.max() if blocks else self._like.new_zeros(())
        self.found.append((name, largest))
        return "largest", (), name


def _is_short(given: Layout, known: Layout) -> bool:
    if given[0] != known[0] or given[0] == "dict":
        return False
    length = layout.size if layout.is_leaf(given) else lambda own: len(own[1])
    return length(given) < length(known)


def _penalised(outputs: Outputs, apart: dict[str, Apart], weights: Mapping[str, float]) -> Outputs:
    """Add ρ/2 times the mean square of each block's violations."""
    squares = [
        ((weights[name] / own.values.numel()) ** 0.5, violations(name, own.values))
        for name, own in apart.items()
    ]
    dtype = torch.promote_types(outputs.loss.dtype, torch.float32)
    terms = (scale**2 / 2 * as_real(part).to(dtype).square().sum() for scale, part in squares)
    return replace(
        outputs,
        loss=sum(terms, outputs.loss),
        squares=outputs.squares and outputs.squares + squares,
        apart=apart,
        own_loss=outputs.loss.detach(),
    )
