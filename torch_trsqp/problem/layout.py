"""The shapes, names and containers of the constraints, as plain data that a checkpoint can hold."""

import math
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import compress, zip_longest
from typing import Any

import torch
from torch import Tensor

from ..autodiff.kinks import Kink
from ..runtime import shards
from ..runtime.device import to_host
from .declarations import Computed, Declaration
from .keys import Keys, canonical, distinct

# ("none",), ("real" or "complex", shape), or ("list", "tuple" or "dict", keys, children).
# Two more stand for constraints that are terms of the loss, and so have no rows here:
# ("mean", layout) for an expectation, and ("apart", name) for the rows of single samples.
# ("worst", layout) is a tensor of which only the worst row is kept.
Layout = tuple[Any, ...]
Slots = tuple[Layout, ...]  # of the equalities and the inequalities, if the closure returns them
NONE: Layout = ("none",)
UNUSED: Layout = ("unused",)  # a slot that the closure did not return, before a third one
SLOT_NAMES = ("equalities", "inequalities")
_LEAVES, _CONTAINERS = ("real", "complex"), ("list", "tuple", "dict")
_remembered = lru_cache(maxsize=64)  # a run has few layouts, and asks of them at every step


@dataclass
class Contents:
    """The tensors in the slots, their declarations, and the names of those that a function gave."""

    blocks: list[tuple[str, Tensor]] = field(default_factory=list)
    declared: dict[str, Declaration] = field(default_factory=dict)
    computed: set[str] = field(default_factory=set)
    keys: Keys = field(default_factory=Keys)
    kinks: list[Kink] = field(default_factory=list)  # the kinks that the call has split


def describe(slot: object, name: str, contents: Contents) -> Layout:
    """The layout of one constraint slot. What it holds is added to `contents`."""
    blocks = contents.blocks
    if slot is None:
        return NONE
    if isinstance(slot, Computed):
        first, described = len(blocks), describe(slot.result, name, contents)
        contents.computed.update(own for own, _ in blocks[first:])
        return described
    if isinstance(slot, Declaration):
        contents.declared[name] = slot = slot.checked(name)
        slot = slot.value
    if isinstance(slot, Tensor):
        if slot.numel() and not (slot.is_floating_point() or slot.is_complex()):
            raise TypeError(
                f"{name} has dtype {slot.dtype}. Return the floating-point quantity that must be "
                "zero (or at most zero), such as `norm - 1` rather than `norm == 1`."
            )
        slot = shards.whole(slot)
        blocks.append((name, slot if slot.layout == torch.strided else slot.to_dense()))
        return ("complex" if slot.is_complex() else "real", tuple(slot.shape))
    if isinstance(slot, Mapping):
        kind, items = "dict", list(slot.items())
    elif isinstance(slot, (list, tuple)):
        kind, items = "list" if isinstance(slot, list) else "tuple", list(enumerate(slot))
    else:
        raise TypeError(
            f"{name} is a {type(slot).__name__}. Constraints must be None, a tensor, an "
            "Expectation, a PerSample, a list, tuple or dict of those, or a function of no "
            "argument that returns one."
        )
    keys = contents.keys.labels(name, [key for key, _ in items])
    pairs = zip(keys, items, strict=True)
    return kind, keys, tuple(describe(own, within(name, key), contents) for key, (_, own) in pairs)


def size(layout: Layout) -> int:
    """How many real rows the layout holds."""
    if layout[0] == "worst":
        return 1
    if layout[0] in _LEAVES:
        return math.prod(layout[1]) * (2 if layout[0] == "complex" else 1)
    return sum(map(size, children(layout).values()))


def with_added_rows(slots: Slots, count: int) -> Slots:
    """Inequalities that are not the user's have a third slot, and no name."""
    return *slots, *[UNUSED] * (len(SLOT_NAMES) - len(slots)), ("real", (count,))


def as_returned(slots: Slots) -> Slots:
    return tuple(slot for slot in slots[: len(SLOT_NAMES)] if slot != UNUSED)


def is_leaf(layout: Layout) -> bool:
    return layout[0] in (*_LEAVES, "worst")


def is_inequality(name: str) -> bool:
    return name.startswith(SLOT_NAMES[1])


def violations(name: str, values: Tensor) -> Tensor:
    """What is violated of the constraints under this name."""
    return values.relu() if is_inequality(name) else values


def within(name: str, key: object) -> str:
    return f"{name}[{canonical(key)!r}]"


def children(layout: Layout) -> dict[Any, Layout]:
    return dict(zip(*layout[1:], strict=True)) if layout[0] in _CONTAINERS else {}


def leaves(layout: Layout, name: str) -> Iterator[tuple[str, Layout]]:
    """The tensors that have rows, by name."""
    if is_leaf(layout) and size(layout):
        yield name, layout
    for key, child in children(layout).items():
        yield from leaves(child, within(name, key))


@_remembered
def spans(slots: Slots) -> dict[str, tuple[slice, Layout]]:
    """Where each of those tensors stands among the rows."""
    blocks, start = {}, 0
    for slot, slot_name in zip(slots, SLOT_NAMES, strict=False):
        for name, leaf in leaves(slot, slot_name):
            blocks[name] = slice(start, start := start + size(leaf)), leaf
    return blocks


def marked(slots: Slots, marks: Tensor) -> list[str]:
    """The names of the tensors that have a marked row."""
    places = spans(slots)
    return list(compress(places, to_host(*(marks[span].any() for span, _ in places.values()))))


def moved(old: Slots, new: Slots, rows: Tensor, dim: int = -1) -> Tensor:
    """`rows` in a new layout. A tensor with a new name or shape gets zeros."""
    if old == new:
        return rows
    rows, before = rows.movedim(dim, 0), spans(old)
    result = rows.new_zeros(sum(map(size, new)), *rows.shape[1:])
    for name, (span, leaf) in spans(new).items():
        if name in before and before[name][1] == leaf:
            result[span] = rows[before[name][0]]
    return result.movedim(0, dim)


def added(old: Slots, new: Slots, like: Tensor) -> Tensor:
    """Marks the rows that `moved` fills with zeros."""
    return ~moved(old, new, like.new_ones(sum(map(size, old)), dtype=torch.bool))


def resized(layouts: list[Slots]) -> list[str]:
    """The names of the tensors that differ in shape between these."""
    shapes: dict[str, set[Layout]] = {}
    for slots in layouts:
        for name, (_, leaf) in spans(slots).items():
            shapes.setdefault(name, set()).add(leaf)
    return [name for name, seen in shapes.items() if len(seen) > 1]


def selected(slots: Slots, names: Container[str], like: Tensor) -> Tensor:
    """Marks the rows of the tensors with these `names`."""
    marks = like.new_zeros(sum(map(size, slots)), dtype=torch.bool)
    for name, (span, _) in spans(slots).items():
        if name in names:
            marks[span] = True
    return marks


def summarised(slots: Slots, names: Container[str]) -> Slots:
    """With only the worst row of the tensors with these `names`, and all rows of the others."""

    def descend(layout: Layout, name: str) -> Layout:
        if layout[0] in _CONTAINERS:
            parts = (descend(own, within(name, key)) for key, own in children(layout).items())
            return *layout[:2], tuple(parts)
        leaf = layout[1] if layout[0] == "worst" else layout
        return ("worst", leaf) if name in names else leaf

    return (*map(descend, slots, SLOT_NAMES), *slots[len(SLOT_NAMES) :])


def in_full(slots: Slots) -> Slots:
    return summarised(slots, ())


@_remembered
def full_spans(slots: Slots) -> dict[str, tuple[slice, Layout]]:
    return spans(in_full(slots))


@_remembered
def summaries(slots: Slots) -> list[str]:
    """The names of the tensors of which only the worst row is kept."""
    return [name for name, (_, leaf) in spans(slots).items() if leaf[0] == "worst"]


def _unwrapped(layout: Layout, others: bool) -> Layout:
    if layout[0] in _CONTAINERS:
        return *layout[:2], tuple(_unwrapped(child, others) for child in layout[2])
    return layout[1] if layout[0] == "mean" else layout if others else NONE


@_remembered
def of_means(slots: Slots) -> Slots:
    """The layout of the relaxed expectations alone."""
    return tuple(_unwrapped(slot, others=False) for slot in slots)


@_remembered
def with_means(slots: Slots) -> Slots:
    """As if no expectation were relaxed, and no tensor summarised."""
    return tuple(_unwrapped(slot, others=True) for slot in in_full(slots))


def union(layouts: list[Slots]) -> Slots:
    """With every name that any of them has."""

    def joined(*alike: Layout) -> Layout:
        fullest = max(alike, key=lambda own: (size(_unwrapped(own, others=True)), own != NONE))
        if fullest[0] not in _CONTAINERS:
            return fullest
        parts = [children(own) for own in alike if own[0] == fullest[0]]
        keys = tuple(dict.fromkeys(key for part in parts for key in part))
        return fullest[0], keys, tuple(joined(*(p.get(key, NONE) for p in parts)) for key in keys)

    return tuple(joined(*slots) for slots in zip_longest(*layouts, fillvalue=NONE))


def rebuild(
    layout: Layout, name: str, rows: Tensor, relaxed: Mapping[str, Tensor], keys: Keys
) -> Any:
    """Give one number a row the containers, keys and shapes of the constraints."""
    kind = layout[0]
    if name in relaxed or kind not in _LEAVES + _CONTAINERS:
        return relaxed[name].clone() if name in relaxed else None
    if kind in _LEAVES:
        return shaped(layout, rows).clone()
    pairs = zip(layout[1], by_slot(layout[2], rows), strict=True)
    parts = {k: rebuild(own, within(name, k), piece, relaxed, keys) for k, (own, piece) in pairs}
    if kind == "dict":
        return keys.as_given(name, parts)
    return (list if kind == "list" else tuple)(parts.values())


def shaped(leaf: Layout, rows: Tensor) -> Tensor:
    return (rows if leaf[0] == "real" else torch.complex(rows[0::2], rows[1::2])).reshape(leaf[1])


@_remembered
def tags(slots: Slots) -> dict[str, str]:
    """For each tensor's name, the one that reports use, such as `equalities/unit rows`."""

    def descend(layout: Layout, name: str, tag: str) -> Iterator[tuple[str, str]]:
        if layout[0] in ("mean", "apart") or is_leaf(layout) and size(layout):
            yield name, tag
        for key, child in children(layout).items():
            yield from descend(child, within(name, key), f"{tag}/{key}")

    pairs = zip(slots, SLOT_NAMES, strict=False)
    found = dict(pair for slot, name in pairs for pair in descend(slot, name, name))
    return dict(zip(found, distinct(found.values()), strict=True))  # "a/b" and "a": {"b"} are two


@_remembered
def apart(slots: Slots) -> set[str]:
    """The names of the rows of samples."""
    return tags(slots).keys() - spans(with_means(slots)).keys()


def named(slots: Slots, rows: Tensor) -> Iterator[tuple[str, Tensor]]:
    """The rows of each non-empty tensor, under its tag."""
    return ((tags(slots)[name], rows[span]) for name, (span, _) in spans(slots).items())


def by_slot(slots: Slots, rows: Tensor) -> list[tuple[Layout, Tensor]]:
    """Pair each slot that the closure returned with its rows."""
    return list(zip(slots, rows.split(list(map(size, slots))), strict=True)) if slots else []
