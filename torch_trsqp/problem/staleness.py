"""Finding results that were computed from the weights before the closure was called."""

from collections.abc import Callable, Iterable

from ..autodiff.survey import Survey
from ..closure.replay import Habits

STALE = (
    "The closure returned stale tensors, computed from the parameters before it was "
    "called. Move the whole forward pass into the closure: it runs at several points."
)


class Staleness:
    """It lasts one step, and believes the closure's `habits` unless it is to `verify` them.

    A node with a low number is only a suspect, because each thread numbers its own, and a device
    has a thread for the backward passes that a PINN's closure makes. A stale node is one that a
    second call returns too.
    """

    def __init__(self, habits: Habits, verify: bool) -> None:
        self._habits, self._excused = habits, habits.other_threads and not verify

    def is_in(self, facts: Iterable[Survey], clock: int, again: Callable[[], Survey]) -> bool:
        """`facts` are of a call that began at `clock`, and `again` surveys another."""
        suspects = {node for own in facts for node in own.readers_before(clock)}
        if self._excused or not suspects:
            return False
        self._excused = self._habits.other_threads = suspects.isdisjoint(again().nodes)
        return not self._excused
