"""The shapes, names and containers of the constraints, as plain data that a checkpoint can hold."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

# ("none",), ("real" or "complex", shape), or ("list", "tuple" or "dict", keys, children)
Layout = tuple[Any, ...]
SLOT_NAMES = ("equalities", "inequalities")
_LEAVES = ("real", "complex")


def describe(slot: object, name: str, found: list[tuple[str, Tensor]]) -> Layout:
    """The layout of one constraint slot. Its tensors are appended to `found` with their names."""
    if slot is None:
        return ("none",)
    if isinstance(slot, Tensor):
        if slot.numel() and not (slot.is_floating_point() or slot.is_complex()):
            raise TypeError(
                f"{name} has dtype {slot.dtype}. Return the floating-point quantity that must be "
                "zero (or at most zero), such as `norm - 1` rather than `norm == 1`."
            )
        found.append((name, slot if slot.layout == torch.strided else slot.to_dense()))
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
    return (kind, keys, tuple(describe(child, f"{name}[{key!r}]", found) for key, child in items))


def _plain(key: object) -> object:
    if type(key) is tuple:
        return tuple(map(_plain, key))
    return key if type(key) in (str, int, float, bool) else str(key)


def size(layout: Layout) -> int:
    """How many real rows the layout holds."""
    if layout[0] in _LEAVES:
        return math.prod(layout[1]) * (2 if layout[0] == "complex" else 1)
    return 0 if layout[0] == "none" else sum(map(size, layout[2]))


def rebuild(layout: Layout, rows: Tensor) -> Any:
    """Give one number a row the containers and shapes of the constraints."""
    kind = layout[0]
    if kind == "none":
        return None
    if kind == "real":
        return rows.reshape(layout[1]).clone()
    if kind == "complex":
        return torch.complex(rows[0::2], rows[1::2]).reshape(layout[1])
    children = [rebuild(child, piece) for child, piece in _children(layout, rows)]
    if kind == "dict":
        return dict(zip(layout[1], children, strict=True))
    return children if kind == "list" else tuple(children)


def named(slots: tuple[Layout, ...], rows: Tensor) -> Iterator[tuple[str, Tensor]]:
    """The rows of each non-empty tensor, under a name like `equalities/unit rows`."""

    def descend(layout: Layout, rows: Tensor, name: str) -> Iterator[tuple[str, Tensor]]:
        if layout[0] in _LEAVES and len(rows):
            yield name, rows
        elif len(rows):
            for key, child in zip(layout[1], _children(layout, rows), strict=True):
                yield from descend(*child, f"{name}/{key}")

    for name, slot in zip(SLOT_NAMES, by_slot(slots, rows), strict=False):
        yield from descend(*slot, name)


def by_slot(slots: tuple[Layout, ...], rows: Tensor) -> list[tuple[Layout, Tensor]]:
    """Pair each slot that the closure returned with its rows."""
    return list(zip(slots, rows.split(list(map(size, slots))), strict=True)) if slots else []


def _children(layout: Layout, rows: Tensor) -> list[tuple[Layout, Tensor]]:
    return by_slot(layout[2], rows)
