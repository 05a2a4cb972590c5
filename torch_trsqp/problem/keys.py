"""The user's dict keys, and the plain labels that stand for them in a layout."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from torch import Tensor

_PLAIN = str, int, float, bool
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")  # which differs between processes


class Keys:
    """A key keeps the label that it first got in its container, though others print alike."""

    def __init__(self) -> None:
        self._labels: dict[str, dict[Hashable, Hashable]] = defaultdict(dict)
        self._given: dict[str, dict[Hashable, Hashable]] = defaultdict(dict)

    def labels(self, name: str, keys: Sequence[Hashable]) -> tuple[Hashable, ...]:
        """For the container with this `name`."""
        if all(type(key) in _PLAIN for key in keys):
            self._given.pop(name, None)
            return tuple(keys)
        known, given = self._labels[name], self._given[name]
        plain = {key for key in keys if type(key) in _PLAIN}
        for place, key in enumerate(keys):
            if type(key) not in _PLAIN and _by_value(key) not in known:
                known[_by_value(key)] = label = _unused(_label(key), place, plain, given)
                given[label] = key
        labels = distinct(key if type(key) in _PLAIN else known[_by_value(key)] for key in keys)
        given.update(zip(labels, keys, strict=True))
        return labels

    def as_given(self, name: str, by_label: dict[Hashable, Any]) -> dict[Hashable, Any]:
        given = self._given.get(name, {})
        found = {given.get(label, label): own for label, own in by_label.items()}
        return _ByValue(found) if any(map(_has_data, found)) else found


class _ByValue(dict[Hashable, Any]):
    """A tensor hashes by its identity, but each loop over `groups.unique()` makes new ones."""

    def __missing__(self, key: Hashable) -> Any:
        return {_by_value(own): value for own, value in self.items()}[_by_value(key)]

    def __contains__(self, key: object) -> bool:
        return _by_value(key) in map(_by_value, self)

    def get(self, key: Hashable, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401


def _is_data(key: object) -> bool:
    return type(key) is Tensor and not key.requires_grad


def _has_data(key: object) -> bool:
    return any(map(_has_data, key)) if type(key) is tuple else _is_data(key)


def _by_value(key: Any) -> Hashable:
    """What two keys share if they name the same constraint."""
    if type(key) is tuple:
        return tuple(map(_by_value, key))
    if _is_data(key):
        return key.item() if key.numel() == 1 else (Tensor, *key.flatten().tolist())
    return (Tensor, id(key)) if isinstance(key, Tensor) else key


def _label(key: Any) -> Hashable:
    """Released checkpoints hold these labels, and another would make a new constraint."""
    if type(key) is tuple:
        return tuple(map(_label, key))
    if _is_data(key) and key.numel() == 1:
        return key.item()
    if isinstance(key, Tensor) and not _is_data(key):  # its values change
        return f"parameter {list(key.shape)}"
    return key if type(key) in _PLAIN else _ADDRESS.sub("", str(key))


def _unused(label: Hashable, place: int, *taken: Any) -> Hashable:
    free, number = label, place
    while any(free in own for own in taken):
        free, number = f"{label} #{number}", number + 1
    return free


def distinct(labels: Iterable[Any]) -> tuple[Any, ...]:
    seen: dict[Hashable, None] = {}
    for place, label in enumerate(labels):
        seen[_unused(label, place, seen)] = None
    return tuple(seen)


def canonical(label: object) -> object:
    """Labels that are equal, as 1, 1.0 and True are, must print alike: layouts are cached."""
    if isinstance(label, tuple):
        return tuple(map(canonical, label))
    return int(label) if isinstance(label, (bool, float)) and label % 1 == 0 else label
