"""Giving the constraints one layout from batch to batch.

A row that this batch leaves out stays in its place, as a constant zero. Rows that mean something
else in every batch have no place, and are set apart as a penalty in the loss. The largest of such
inequalities does keep its meaning, and stays a row.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import zip_longest

import torch
from torch import Tensor

from ..autodiff.parameters import as_real
from ..problem import layout
from ..problem.layout import NONE, Layout, excess
from ..problem.outputs import Apart, Outputs


class Arrangement:
    """The `kept` blocks of the `known` layout are held open. `weights` has each ρ by name."""

    def __init__(
        self,
        known: tuple[Layout, ...] = (),
        kept: Callable[[], Collection[str]] = tuple,
        weights: Mapping[str, float] | None = None,
    ) -> None:
        self._known, self._find_kept, self._weights = known, kept, weights or {}

    @cached_property
    def _kept(self) -> Collection[str]:
        return self._find_kept()

    def of(self, outputs: Outputs, like: Tensor) -> Outputs:
        if not self._weights and (outputs.slots == self._known or not self._kept):
            return outputs
        blocks = dict(zip(layout.spans(outputs.slots), outputs.constraints, strict=True))
        walk = _Walk(blocks, self._kept, self._weights, like)
        pairs = zip_longest(self._known, outputs.slots, fillvalue=NONE)
        slots = [
            walk.merged(*pair, name) for pair, name in zip(pairs, layout.SLOT_NAMES, strict=False)
        ]
        while len(slots) > len(outputs.slots) and slots[-1] == NONE:
            slots.pop()
        arranged = replace(outputs, constraints=walk.found, slots=tuple(slots), short=walk.short)
        return _penalised(arranged, walk.apart, self._weights) if walk.apart else arranged


class _Walk:
    """Down two layouts at once, gathering the blocks of their union."""

    def __init__(
        self,
        blocks: dict[str, tuple[str, Tensor]],
        kept: Collection[str],
        penalised: Collection[str],
        like: Tensor,
    ) -> None:
        self._blocks, self._kept, self._penalised, self._like = blocks, kept, penalised, like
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
        ((weights[name] / own.values.numel()) ** 0.5, excess(name, own.values))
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
