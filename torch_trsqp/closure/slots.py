"""Functions in the constraint slots, which can be called without the closure."""

from collections.abc import Iterator, Mapping
from typing import Any


def leaves(slot: object) -> Iterator[object]:
    if isinstance(slot, (Mapping, list, tuple)):
        for child in slot.values() if isinstance(slot, Mapping) else slot:
            yield from leaves(child)
    elif slot is not None:
        yield slot


def only_functions(slots: object) -> bool:
    found = list(leaves(slots))
    return bool(found) and all(map(callable, found))


def called(slot: Any) -> Any:
    """`slot` with each function in it replaced by its result."""
    if isinstance(slot, Mapping):
        return {key: called(child) for key, child in slot.items()}
    if isinstance(slot, (list, tuple)):
        children = map(called, slot)
        return list(children) if isinstance(slot, list) else tuple(children)
    return called(slot()) if callable(slot) else slot
