"""Beginning a step again, once it has shown that the problem should be posed in another way."""

from collections.abc import Callable

from ..state import State


class RestartError(Exception):
    """Nothing of the step is kept, except what `amend` does to the state that it began with."""

    def __init__(self, amend: Callable[[State], None]) -> None:
        self._amend = amend

    def amended(self, start: State) -> State:
        state = start.copy()
        self._amend(state)
        return state
