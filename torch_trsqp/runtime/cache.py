"""Work that does not depend on the radius, and so can serve again after a rejected step."""

from typing import Any, TypeVar

Entry = TypeVar("Entry")


class Cache:
    """One entry for each class that a part declares for its own use.

    It reaches the next step only if that finds the same weights and the same problem. It holds no
    autograd graph and never changes a result, so a checkpoint can do without it.
    """

    def __init__(self) -> None:
        self._entries: dict[type, Any] = {}

    def of(self, kind: type[Entry]) -> Entry:
        if kind not in self._entries:
            self._entries[kind] = kind()
        return self._entries[kind]

    def clear(self) -> None:
        self._entries.clear()
