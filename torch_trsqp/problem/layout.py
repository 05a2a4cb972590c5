"""The shapes, names and containers of the constraints, as plain data that a checkpoint can hold."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import compress, zip_longest
from typing import Any

import torch
from torch import Tensor

from ..runtime.device import to_host

# ("none",), ("real" or "complex", shape), or ("list", "tuple" or "dict", keys, children).
# ("apart", name) stands for rows that are a penalty in the loss, and ("largest", (), name) for such
# inequalities, whose largest is a row too.
Layout = tuple[Any, ...]
Slots = tuple[Layout, ...]  # of the equalities and the inequalities, if the closure returns them
Expand = Callable[[str, Tensor], Any]  # from those, by their name and their rows, to the closure's
NONE: Layout = ("none",)
SLOT_NAMES = ("equalities", "inequalities")
_LEAVES, _CONTAINERS = ("real", "complex", "largest"), ("list", "tuple", "dict")


def describe(slot: object, name: str, blocks: list[tuple[str, Tensor]]) -> Layout:
    """The layout of one constraint slot. Its tensors are appended to `blocks` with their names."""
    if slot is None:
        return NONE
    if isinstance(slot, Tensor):
        if slot.numel() and not (slot.is_floating_point() or slot.is_complex()):
            raise TypeError(
                f"{name} has dtype {slot.dtype}. Return the floating-point quantity that must be "
                "zero (or at most zero), such as `norm - 1` rather than `norm == 1`."
            )
        blocks.append((name, slot if slot.layout == torch.strided else slot.to_dense()))
        return ("complex" if slot.is_complex() else "real", tuple(slot.shape))
    if isinstance(slot, Mapping):
        kind, items = "dict", list(slot.items())
    elif isinstance(slot, (list, tuple)):
        kind, items = "list" if isinstance(slot, list) else "tuple", list(enumerate(slot))
    else:
        raise TypeError(
            f"{name} is a {type(slot).__name__}. Constraints must be None, a tensor, or a list, "
            "tuple or dict of those, or a function that returns one."
        )
    keys = tuple(_plain(key) for key, _ in items)
    if len(set(keys)) < len(keys):  # they print alike, as two layers may
        keys = tuple(f"{key} #{n}" if key in keys[:n] else key for n, key in enumerate(keys))
    pairs = zip(keys, items, strict=True)
    return kind, keys, tuple(describe(own, within(name, key), blocks) for key, (_, own) in pairs)


def _plain(key: object) -> object:
    if isinstance(key, Tensor) and key.numel() == 1:  # as a loop over `groups.unique()` gives
        return key.item()
    if type(key) is tuple:
        return tuple(map(_plain, key))
    return key if type(key) in (str, int, float, bool) else str(key)


def size(layout: Layout) -> int:
    """How many real rows the layout holds."""
    if layout[0] in _LEAVES:
        return math.prod(layout[1]) * (2 if layout[0] == "complex" else 1)
    return sum(map(size, children(layout).values()))


def is_leaf(layout: Layout) -> bool:
    return layout[0] in _LEAVES


def is_inequality(name: str) -> bool:
    return name.startswith(SLOT_NAMES[1])


def violations(name: str, values: Tensor) -> Tensor:
    """What is violated of the constraints under this name."""
    return values.relu() if is_inequality(name) else values


def within(name: str, key: object) -> str:
    return f"{name}[{key!r}]"


def children(layout: Layout) -> dict[Any, Layout]:
    return dict(zip(*layout[1:], strict=True)) if layout[0] in _CONTAINERS else {}


def leaves(layout: Layout, name: str) -> Iterator[tuple[str, Layout]]:
    """The tensors that have rows, by name."""
    if is_leaf(layout) and size(layout):
        yield name, layout
    for key, child in children(layout).items():
        yield from leaves(child, within(name, key))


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
    before, height, index = spans(old), rows.shape[dim], list[int]()
    for name, (_, leaf) in spans(new).items():
        span, earlier = before.get(name, (slice(0), None))
        index += range(height)[span] if earlier == leaf else [height] * size(leaf)
    rows = rows.movedim(dim, 0)
    padded = torch.cat([rows, rows.new_zeros(1, *rows.shape[1:])])
    return padded[rows.new_tensor(index, dtype=torch.long)].movedim(0, dim)


def added(old: Slots, new: Slots, like: Tensor) -> Tensor:
    """Marks the rows that `moved` fills with zeros."""
    return ~moved(old, new, like.new_ones(sum(map(size, old)), dtype=torch.bool))


def stand_ins(slots: Slots, like: Tensor) -> Tensor:
    """Marks the rows that are the largest of some inequalities."""
    marks = like.new_zeros(sum(map(size, slots)), dtype=torch.bool)
    for span, leaf in spans(slots).values():
        marks[span] = leaf[0] == "largest"
    return marks


def union(layouts: list[Slots]) -> Slots:
    """With every name that any of them has."""

    def joined(*alike: Layout) -> Layout:
        fullest = max(alike, key=size)
        if fullest[0] not in _CONTAINERS:
            return fullest
        parts = [children(own) for own in alike if own[0] == fullest[0]]
        keys = tuple(dict.fromkeys(key for part in parts for key in part))
        return fullest[0], keys, tuple(joined(*(p.get(key, NONE) for p in parts)) for key in keys)

    return tuple(joined(*slots) for slots in zip_longest(*layouts, fillvalue=NONE))


def rebuild(layout: Layout, rows: Tensor, apart: Expand) -> Any:
    """Give one number a row the containers and shapes of the constraints."""
    kind = layout[0]
    if kind == "none":
        return None
    if kind in ("apart", "largest"):
        return apart(layout[-1], rows)
    if kind == "real":
        return rows.reshape(layout[1]).clone()
    if kind == "complex":
        return torch.complex(rows[0::2], rows[1::2]).reshape(layout[1])
    parts = [rebuild(child, piece, apart) for child, piece in by_slot(layout[2], rows)]
    if kind == "dict":
        return dict(zip(layout[1], parts, strict=True))
    return parts if kind == "list" else tuple(parts)


def named(slots: Slots, rows: Tensor) -> Iterator[tuple[str, Tensor]]:
    """The rows of each non-empty tensor, under a name like `equalities/unit rows`."""

    def descend(layout: Layout, rows: Tensor, name: str) -> Iterator[tuple[str, Tensor]]:
        if layout[0] in _LEAVES and len(rows):
            yield name, rows
        elif len(rows):
            for key, child in zip(layout[1], by_slot(layout[2], rows), strict=True):
                yield from descend(*child, f"{name}/{key}")

    for name, slot in zip(SLOT_NAMES, by_slot(slots, rows), strict=False):
        yield from descend(*slot, name)


def by_slot(slots: Slots, rows: Tensor) -> list[tuple[Layout, Tensor]]:
    """Pair each slot that the closure returned with its rows."""
    return list(zip(slots, rows.split(list(map(size, slots))), strict=True)) if slots else []
